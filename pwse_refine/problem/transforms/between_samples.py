"""The key `between_samples`: the limits and the disturbance at the samples that keep a plant safe at all times.

What is added passes through its table even when it is new. So a stored problem is the same to the last digit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pwse_refine.problem.between.added import AddedLimits
from pwse_refine.problem.between.gusts import Changes, changes_of
from pwse_refine.problem.between.limits import Setting, added_limits
from pwse_refine.problem.ends import variable_ends
from pwse_refine.problem.limits import Limits, NodeLimits
from pwse_refine.problem.loops import no_limits
from pwse_refine.problem.transforms.draft import Draft


def at_all_times(draft: Draft) -> Draft:
    statement = draft.statement
    if statement.hold_period is not None and statement.between_samples:
        return _with_additions(draft, _additions(draft, statement.hold_period))
    if statement.stored and statement.stored.between_samples is not None:
        return _with_additions(draft, statement.stored.between_samples)
    return draft


def _additions(draft: Draft, period: float) -> dict[str, Any]:
    statement = draft.statement
    setting = Setting(
        period=period,
        is_mixed=statement.is_mixed,
        is_held=statement.is_held,
        is_mode_known=statement.mode_known,
        has_delay=statement.delay > 0,
        has_gain=statement.gain is not None,
        is_precise=statement.is_precise,
    )
    graph = statement.graph
    if graph is not None and graph.count == 1 and not draft.node_limits:
        graph = None
    table = added_limits(statement.plant, draft.system, graph, draft.node_limits, setting).table
    if not statement.is_held:
        lower, upper = variable_ends(draft.system.state)
        changes = changes_of(statement.plant, draft.sampled, period, statement.is_mixed, (upper - lower) / 2)
        table["changes"] = changes.table
    return table


def _with_additions(draft: Draft, table: dict[str, Any]) -> Draft:
    plant = draft.sampled
    if "changes" in table:
        plant = Changes.from_table(table["changes"]).applied_to(plant)
    added = AddedLimits.from_table(table, draft.system)
    return replace(
        draft,
        system=added.applied_to(replace(draft.system, modes=plant.modes)),
        disturbance_range=plant.disturbance,
        node_limits=_with_rows_at_nodes(draft, added.at_nodes),
        between_samples=table,
    )


def _with_rows_at_nodes(draft: Draft, added: tuple[Limits, ...]) -> tuple[NodeLimits, ...]:
    if not any(len(rows.h) for rows in added):
        return draft.node_limits
    system = draft.system
    unlimited = NodeLimits(no_limits(system.state.names), no_limits(system.input.names), no_limits(system.joint.names))
    before = draft.node_limits or (unlimited,) * len(added)
    return tuple(replace(at, joint=rows.only_inner()) for at, rows in zip(before, added, strict=True))
