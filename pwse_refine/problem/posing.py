"""From plain keys, or from a store's table, through the checker's transforms to a problem's record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import Limits, limits_of
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.problem.statement import SYSTEM_KEYS, Statement
from pwse_refine.check.tables import Entries
from pwse_refine.check.transforms import Draft, closed_loop, open_loop, whole_gain
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import storing, values
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.planning.planner import Planner
from pwse_refine.problem.planning.unstable_lines import as_limit_table, bounds_on_unstable_lines
from pwse_refine.problem.reading import parser
from pwse_refine.problem.record import ProblemRecord, Source


def fresh_record(typed: dict[str, Any], keys: dict[str, Any], is_precise: bool = False) -> ProblemRecord:
    planner = Planner(is_precise)
    statement = Statement(Entries(keys), planner)
    draft = planner.in_discrete_time(statement)
    planner.kept_bounded = bounds_on_unstable_lines(draft)
    source = Source(_with_defaults(keys, statement), planner.answers)
    return _record_of(draft, planner, typed, keys, source, storing.additions_table(draft), is_kept=True)


def stored_record(table: Mapping[str, Any]) -> ProblemRecord:
    """The store has the results of sampling, so that no later release works them out anew."""
    typed = parser.typed_keys({**table, "system": values.table(table["system"], "system", SYSTEM_KEYS)})
    keys = parser.plain_keys(typed)
    planner = Planner()
    planner.kept_bounded = table.get("kept_bounded")
    draft = storing.restored_draft(Statement(Entries(keys), planner), table)
    if "source" in table:
        source = Source(**table["source"])
    else:
        source = Source(keys, planner.answers, is_as_stated="exact" not in table and "between_samples" not in table)
    return _record_of(draft, planner, typed, keys, source, table.get("between_samples"), is_kept="source" in table)


def _with_defaults(keys: dict[str, Any], statement: Statement) -> dict[str, Any]:
    """A proof's reader then sees what is claimed of a sampled plant, and no later release can mean something else."""
    if not statement.hold_period:
        return keys
    keys = keys | {"system": keys["system"] | {"between_samples": statement.between_samples}}
    if len(statement.plant.modes) > 1:
        keys["system"]["between_modes"] = statement.is_mixed
    if "disturbance" in keys:
        keys["disturbance"] = keys["disturbance"] | {"held": statement.is_held}
    return keys


def _record_of(
    draft: Draft,
    planner: Planner,
    typed: dict[str, Any],
    keys: dict[str, Any],
    source: Source,
    additions: dict[str, Any] | None,
    is_kept: bool,
) -> ProblemRecord:
    """If the source `is_kept`, the table has it."""
    statement = draft.statement
    posed = open_loop(draft, planner)
    names = statement.state.names
    kept_bounded = limits_of(Entries(as_limit_table(planner.kept_bounded, names)), "state", len(names))
    if statement.noise is not None:
        _require_room_for_noise(posed.state[np.arange(len(posed.state.h)) < len((draft.system.state & kept_bounded).h)])
    center = _whole_centre(posed, keys.get("center", [0.0] * len(names) if statement.contraction else None))
    declares_edge_known = statement.mode_known and keys["system"].get("mode_known", True)

    def record(posed: PosedProblem, source: Source, before_gain: ProblemRecord | None) -> ProblemRecord:
        gain = None if before_gain is None else statement.gain
        table = storing.table_of(draft, keys["name"], declares_edge_known, gain)
        optional = {"between_samples": additions, "kept_bounded": planner.kept_bounded}
        table |= {key: entry for key, entry in optional.items() if entry is not None}
        table["center"] = None if center is None else center.tolist()
        if is_kept:
            table["source"] = {"keys": source.keys, "transforms": source.transforms}
        entries: dict[str, Any] = {field.name: getattr(posed, field.name) for field in fields(posed)}
        entries |= {"center": center, "stated_graph": statement.graph and Graph(statement.graph.edges)}
        return ProblemRecord(
            **entries,
            name=keys["name"],
            stated=typed,
            source=source,
            table=table,
            declares_edge_known=declares_edge_known,
            sample_time=statement.sample_time,
            between_samples=additions is not None,
            real_modes=draft.sampled.real_modes,
            kept_bounded=kept_bounded,
            gain=None if gain is None else whole_gain(gain, posed.n),
            before_gain=before_gain,
        )

    if statement.gain is None:
        return record(posed, source, None)
    system = {key: entry for key, entry in source.keys["system"].items() if key != "gain"}
    if len(statement.plant.modes) > 1:
        system.setdefault("mode_known", statement.mode_known)
    before_gain = record(posed, replace(source, keys=source.keys | {"system": system}), None)
    return record(closed_loop(posed, statement.gain), source, before_gain)


def _whole_centre(posed: PosedProblem, given: list[float] | None) -> Array | None:
    """The past inputs of a centre that names only the plant's states are those that hold it still."""
    if given is None:
        return None
    center = np.array(given, float)
    mode = posed.system.modes[0]
    n = len(center)
    if n == mode.n:
        return center
    repeated = np.tile(np.eye(mode.m), ((mode.n - n) // mode.m, 1))
    drift = mode.offset[:n] + posed.disturbance.E[0, :n] @ posed.disturbance.middle
    effect = mode.A[:n, n:] @ repeated + mode.B[:n]
    resting_input = np.linalg.lstsq(effect, center - mode.A[:n, :n] @ center - drift)[0]
    return np.asarray(np.r_[center, repeated @ resting_input])


def _require_room_for_noise(state: Limits) -> None:
    """Between each limit and its opposite."""
    row_of: dict[tuple[float, ...], int] = {}
    for k, row in enumerate(state.H):
        opposite = row_of.get(tuple((-row).tolist()))
        if opposite is not None and state.h[k] + state.h[opposite] <= 0:
            raise InputError(
                f"noise: it is too large; no measurement shows that {state.labels[opposite]} and {state.labels[k]}"
            )
        row_of[tuple(row.tolist())] = k
