"""Small plants with every trait that a filter must cope with, and one shared run for each."""

from functools import cache

import numpy as np
from referee import disturbance_corners
from scipy.linalg import block_diag
from support import BOX, seeded

from pwse_refine import Problem

A, B = np.array([[1.1, 0.3], [0, 1.1]]), np.array([[0.05], [0.3]])
PLAIN = {"A": A, "B": B, "state": {"lower": [-1, -0.8], "upper": [2, 1]}, "input": BOX}
GUSTS = {"lower": -0.01, "upper": 0.02}
PLANTS = {
    "plain": PLAIN,
    "gusts": PLAIN | {"disturbance": GUSTS},
    "measured gusts": PLAIN | {"disturbance": GUSTS | {"measured": True}},
    "unknown modes": {"modes": [(A, B), (0.9 * A, 0.8 * B)], "mode_known": False, "state": BOX, "input": BOX},
    "known modes": {"modes": [(A, B), (A, -B)], "mode_known": True, "state": BOX, "input": BOX},
    "joint limits": PLAIN | {"output": {"C": [[1, 0]], "D": [[-1]], **BOX}},
    "delay": PLAIN | {"input": BOX | {"delay": 1}},
    "free input": PLAIN | {"input": None},
    "two inputs": PLAIN | {"B": [[0.05, 0.1], [0.3, 0]], "input": BOX | {"H": [[1, 0.7]], "h": [0.9]}},
    "blocks": {"A": block_diag(A, A, A), "B": block_diag(B, B, B), "state": BOX, "input": BOX},
    "line": {
        "A": [[1, 0.1, 0], [0, 1.1, 0.3], [0, 0, 1.1]],
        "B": [0, 0.05, 0.3],
        "state": {"lower": [-np.inf, -1, -1], "upper": [np.inf, 1, 1]},
        "input": BOX,
    },
}
EXPLICIT = "ellipsoid", "polytope", "piecewise", "hull"


@cache
def run_of(name, contraction=None):
    plant = Problem(**PLANTS[name], contraction=contraction)
    return seeded(plant, pieces=12, facets=60, steps=3, ellipsoids=13, sets=(*EXPLICIT, "implicit"))


def next_states(plant, x, u, mode=None):
    """For each mode that can act, and each corner of the disturbance."""
    corners = disturbance_corners(plant)
    modes = range(len(plant.modes)) if mode is None else [mode]
    steps = [(*plant.modes[k], plant.offsets[k] + corners @ plant.disturbance.E[k].T) for k in modes]
    return np.vstack([A @ x + B @ u + generators for A, B, generators in steps])
