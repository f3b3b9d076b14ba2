"""A problem as the plain JSON that a run store keeps, the way back, and the fingerprint that a proof is filed under.

The table holds the discrete plant, so a stored run never depends on how a later release samples.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import rational, rounded
from pwse_refine.problem import values
from pwse_refine.problem.limits import NodeLimits
from pwse_refine.problem.loops import System, no_limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.reading import dynamics
from pwse_refine.problem.reading.parser import read_statement
from pwse_refine.problem.reading.statement import Statement, Stored
from pwse_refine.problem.record import ProblemRecord
from pwse_refine.problem.sampling import Plant
from pwse_refine.problem.transforms.draft import Draft

_PROOF_EDITION = 3  # raise it when a fault in the verifier is mended: stored sets are then proved again


def table_of(draft: Draft) -> dict[str, Any]:
    statement = draft.statement
    plant = draft.sampled
    table: dict[str, Any] = {
        "name": statement.name,
        "input": _input_table(statement),
        "system": _system_table(draft),
        "state": statement.state.table,
    }
    if plant.disturbance.names:
        table["disturbance"] = {**plant.disturbance.table, "measured": plant.measured}
    if exact := _beyond_floats(plant):
        table["exact"] = exact
    if output := statement.output:
        table["output"] = {"C": output.C.tolist(), "D": output.D.tolist(), **output.limits.table}
    if draft.between_samples is not None:
        table["between_samples"] = draft.between_samples
    if draft.kept_bounded is not None:
        table["kept_bounded"] = draft.kept_bounded
    if statement.noise is not None:
        table["noise"] = statement.noise.table
    if draft.contraction is not None:
        table["contraction"] = draft.contraction
    table["center"] = None if draft.center is None else draft.center.tolist()
    return table


def undisturbed_table(system: System, like: ProblemRecord, name: str) -> dict[str, Any]:
    """For a discrete system that no user has stated."""
    n = len(system.state.names)
    plant_table = {
        "modes": [_mode_table(mode) for mode in system.modes],
        "mode_known": like.mode_known,
        "continuous": False,
        "sample_time": like.sample_time,
    }
    table: dict[str, Any] = {"name": name, "system": plant_table, "state": system.state.table}
    if like.m:
        table["input"] = system.input.table
    if exact := _beyond_floats(Plant(system.modes, no_limits(()), False, system.continuous)):
        table["exact"] = exact
    if len(system.joint.h):
        table["output"] = {"C": system.joint.H[:, :n], "D": system.joint.H[:, n:], "upper": system.joint.h}
    return table


def stored_statement(table: Mapping[str, Any]) -> Statement:
    """The transforms take it to the problem whose table this is."""
    statement = read_statement({**table, "system": values.table(table["system"], "system", dynamics.KEYS)})
    plant = statement.plant
    if table.get("exact") is not None:
        plant = _restored(plant, table["exact"])
    return replace(statement, plant=plant, stored=Stored(table.get("between_samples"), table.get("kept_bounded")))


def fingerprint_of(problem: ProblemRecord) -> str:
    """Adding 0.0 turns a negative zero, which prints differently, into zero."""
    arrays = [array for mode in problem.system.modes for array in (mode.step.mid, mode.step.rad)]
    for limits in (problem.state, problem.input, problem.joint, problem.disturbance.limits):
        arrays += [limits.H + 0.0 if limits.unrounded is None else limits.unrounded, limits.h + 0.0]
    arrays += [A + 0.0 for A in problem.system.continuous]
    if not problem.is_plain:
        arrays.append(problem.graph.edges)
        arrays += [array for at in problem.node_limits for limits in at.parts for array in (limits.exact_H, limits.h)]
    facts: list[object] = [_PROOF_EDITION, problem.m, problem.mode_known, problem.disturbance.measured]
    if problem.contraction:
        facts.append(problem.contraction)
    if problem.continuous:
        facts.append("continuous")
    entries = [(array.shape, " ".join(map(str, array.ravel().tolist()))) for array in arrays]
    return hashlib.sha256(repr([tuple(facts), entries]).encode()).hexdigest()


def _system_table(draft: Draft) -> dict[str, Any]:
    statement = draft.statement
    table: dict[str, Any] = {
        "modes": [_mode_table(mode) for mode in draft.sampled.modes],
        "mode_known": statement.declares_edge_known if statement.graph else statement.mode_known,
    }
    if statement.sample_time:
        table |= {"continuous": False, "sample_time": statement.sample_time}
    if statement.stays_continuous:
        table["continuous"] = True
    if statement.graph:
        table["graph"] = statement.graph.edges.tolist()
    if statement.node_limits:
        table["nodes"] = [_node_table(at) for at in statement.node_limits]
    if draft.open_loop and statement.gain is not None:
        table["gain"] = statement.gain.tolist()
    return table


def _mode_table(mode: Mode) -> dict[str, Any]:
    table = {"A": mode.A.tolist(), "B": mode.B.tolist()}
    if mode.offset.any():
        table["offset"] = mode.offset.tolist()
    if mode.E.size:
        table["E"] = mode.E.tolist()
    return table


def _node_table(at: NodeLimits) -> dict[str, Any]:
    return {field: limits.table for field, limits in (("state", at.state), ("input", at.input)) if len(limits.h)}


def _input_table(statement: Statement) -> dict[str, Any] | None:
    if not statement.input.names:
        return None
    table = dict(statement.input.table)
    if statement.delay:
        table["delay"] = statement.delay
    if len(statement.change.h):
        table["change_lower"] = statement.change.table["lower"]
        table["change_upper"] = statement.change.table["upper"]
    return table


def _beyond_floats(plant: Plant) -> dict[str, Any]:
    """Empty if the floats are the plant. Radii are doubles, since sampling leaves them so."""
    if not plant.continuous and not any(mode.is_rounded for mode in plant.modes):
        return {}
    return {
        "midpoints": [mode.step.mid.astype(str).tolist() for mode in plant.modes],
        "radii": [rounded(mode.step.rad).tolist() for mode in plant.modes],
        "continuous": [A.tolist() for A in plant.continuous],
        "real_modes": plant.real_modes,
    }


def _restored(plant: Plant, table: Any) -> Plant:
    midpoints = np.frompyfunc(mpq, 1, 1)(np.array(table["midpoints"], object))
    steps = map(Enclosure, midpoints, rational(table["radii"]))
    modes = tuple(Mode(step, plant.modes[0].m) for step in steps)
    continuous = tuple(np.array(A) for A in table["continuous"])
    return replace(plant, modes=modes, continuous=continuous, real_modes=table["real_modes"])
