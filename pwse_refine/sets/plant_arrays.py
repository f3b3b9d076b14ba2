"""The model and the limits, as arrays that go beside a set in a `.mat` or `.npz` file."""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem


def plant_arrays(problem: Problem) -> dict[str, Array]:
    """Of the plant that a filter acts on. Its matrices are stacked by mode."""
    plant = problem.open_loop
    arrays = {
        "A": np.array([A for A, _ in plant.modes]),
        "B": np.array([B for _, B in plant.modes]),
        "offset": plant.offsets[..., None],
        "E": plant.disturbance.E,
        "sample_time": np.array(plant.sample_time or 0.0),
        "mode_known": np.array(float(plant.mode_known)),
        "measured": np.array(float(plant.disturbance.measured)),
    }
    if plant.continuous:
        arrays["continuous"] = np.array(1.0)
    if plant.stated_graph:
        arrays["graph"] = plant.stated_graph.edges.astype(float)
    limits = {"state": plant.state, "input": plant.input, "joint": plant.joint, "disturbance": plant.disturbance.limits}
    for node, at in enumerate(plant.node_limits):
        limits |= {f"node{node}_{name}": rows for name, rows in vars(at).items() if len(rows.h)}
    for name, rows in limits.items():
        arrays |= {f"{name}_H": rows.H, f"{name}_h": rows.h}
    return {f"plant_{name}": array for name, array in arrays.items()}


def labels_of(problem: Problem) -> dict[str, Any]:
    """What a set's file says of the problem that it was proved for."""
    return {"names": list(problem.state.names), "problem_digest": problem.source.digest}
