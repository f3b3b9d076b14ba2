"""A problem as the plain JSON that a run store keeps, the way back, and the fingerprint that a proof is filed under.

The table holds the discrete plant, so a stored run never depends on how a later release samples. Its `source` has the
stated plant too, for a proof file.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.check.arithmetic.enclosures import Enclosure
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.problem.limits import Limits, NodeLimits, no_limits
from pwse_refine.check.problem.modes import Mode, System
from pwse_refine.check.problem.statement import MOST_NODES, Plant, Statement
from pwse_refine.check.sampling.between import AddedLimits, limits_of_rows
from pwse_refine.check.sampling.gusts import Changes
from pwse_refine.check.tables import Entries
from pwse_refine.check.transforms import Draft, with_additions, with_stated_limits
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.plain import plain
from pwse_refine.problem.record import ProblemRecord

_PROOF_EDITION = 3  # raise it when a fault in the verifier is mended: stored sets are then proved again


def table_of(draft: Draft, name: str, declares_edge_known: bool, gain: Array | None) -> dict[str, Any]:
    """The keys of a problem file for the sampled plant, and its further digits."""
    statement = draft.statement
    plant = draft.sampled
    table: dict[str, Any] = {
        "name": name,
        "input": _input_table(statement),
        "system": _system_table(draft, declares_edge_known, gain),
        "state": statement.state.table,
    }
    if plant.disturbance.names:
        table["disturbance"] = {**plant.disturbance.table, "measured": plant.measured}
    if exact := _beyond_floats(plant):
        table["exact"] = exact
    if statement.output:
        matrix, limits = statement.output
        C, D = np.hsplit(matrix, [len(statement.state.names)])
        table["output"] = {"C": C.tolist(), "D": D.tolist(), **limits.table}
    if statement.noise is not None:
        table["noise"] = statement.noise.table
    if statement.contraction is not None:
        table["contraction"] = statement.contraction
    return table


def additions_table(draft: Draft) -> dict[str, Any] | None:
    """What the time between samples adds."""
    added = draft.added
    if added is None:
        return None
    table = _rows_table(added.rows) | {"losses": added.losses.tolist(), "inputs": _rows_table(added.inputs)}
    table |= {"halfway": _rows_table(added.halfway), "nodes": [_rows_table(rows) for rows in added.at_nodes]}
    if draft.changes is not None:
        table["changes"] = plain(vars(draft.changes))
    return table


def _rows_table(limits: Limits) -> dict[str, Any]:
    return {"H": limits.exact_H.astype(str).tolist(), "h": limits.h.tolist(), "labels": list(limits.labels)}


def restored_draft(statement: Statement, table: Mapping[str, Any]) -> Draft:
    """`statement` is that of the table's own keys. Of the additions, format 3 has only the rows."""
    plant = statement.plant if table.get("exact") is None else _restored(statement.plant, table["exact"])
    draft = with_stated_limits(statement, plant)
    if table.get("between_samples") is None:
        return draft
    additions = Entries(table["between_samples"], "between_samples.")
    names = draft.system.joint.names
    added = AddedLimits(
        rows=limits_of_rows(additions, names),
        losses=additions.floats("losses", None, default=[]),
        inputs=limits_of_rows(additions.part("inputs"), draft.system.input.names),
        halfway=limits_of_rows(additions.part("halfway"), names),
        at_nodes=tuple(limits_of_rows(rows, names) for rows in additions.parts("nodes", 0, MOST_NODES)),
    )
    return with_additions(draft, added, _changes(additions.table["changes"]) if "changes" in additions else None)


def _changes(table: Any) -> Changes:
    arrays = {key: np.array(table[key], float) for key in ("widening", "trends", "directions", "radii", "pinned")}
    return Changes(trended=np.array(table["trended"], int), groups=table["groups"], **arrays)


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


def fingerprint_of(problem: ProblemRecord) -> str:
    arrays = problem.numbers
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


def _system_table(draft: Draft, declares_edge_known: bool, gain: Array | None) -> dict[str, Any]:
    statement = draft.statement
    table: dict[str, Any] = {
        "modes": [_mode_table(mode) for mode in draft.sampled.modes],
        "mode_known": declares_edge_known if statement.graph else statement.mode_known,
    }
    if statement.sample_time:
        table |= {"continuous": False, "sample_time": statement.sample_time}
    if statement.stays_continuous:
        table["continuous"] = True
    if statement.graph:
        table["graph"] = statement.graph.edges.tolist()
    if statement.node_limits:
        table["nodes"] = [_node_table(at) for at in statement.node_limits]
    if gain is not None:
        table["gain"] = gain.tolist()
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
    if not plant.continuous and not any(map(_is_rounded, plant.modes)):
        return {}
    return {
        "midpoints": [mode.step.mid.astype(str).tolist() for mode in plant.modes],
        "radii": [rounded(mode.step.rad).tolist() for mode in plant.modes],
        "continuous": [A.tolist() for A in plant.continuous],
        "real_modes": plant.real_modes,
    }


def _is_rounded(mode: Mode) -> bool:
    """Whether the floats differ from the true matrices."""
    floats = np.c_[mode.A, mode.B, mode.offset, mode.E]
    return not mode.step.is_exact or bool((mode.step.mid != floats).any())


def _restored(plant: Plant, table: Any) -> Plant:
    midpoints = np.frompyfunc(mpq, 1, 1)(np.array(table["midpoints"], object))
    steps = map(Enclosure, midpoints, rational(table["radii"]))
    modes = tuple(Mode(step, plant.modes[0].m) for step in steps)
    continuous = tuple(np.array(A) for A in table["continuous"])
    return replace(plant, modes=modes, continuous=continuous, real_modes=table["real_modes"])
