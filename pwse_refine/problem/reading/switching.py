"""The keys `graph`, `dwell`, `periodic` and `nodes`, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.problem import limits, values
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.limits import Limits, NodeLimits, read_limits
from pwse_refine.problem.loops import no_limits


def stated_rule(system: Mapping[str, Any]) -> str | None:
    """The key that says how the modes may follow each other, if one does."""
    keys = [key for key in ("graph", "dwell") if key in system]
    if values.flag(system.get("periodic", False), "system.periodic"):
        keys.append("periodic")
    if len(keys) > 1:
        raise InputError(f"system.{keys[1]}: {keys[0]} is given too; give one of graph, dwell and periodic")
    if "nodes" in system and not keys:
        raise InputError("system.nodes: it needs a graph, a dwell time or periodic = true")
    return keys[0] if keys else None


def read_graph(system: Mapping[str, Any], modes: int) -> Graph | None:
    rule = stated_rule(system)
    if rule == "periodic":
        return Graph.of_period(modes)
    if rule == "dwell":
        return _of_dwell_time(system["dwell"], modes)
    return None if rule is None else _of_edges(system["graph"], modes)


def _of_dwell_time(given: object, modes: int) -> Graph:
    dwell = values.sample_count(given, "system.dwell", least=1)
    values.check_count(modes * dwell + 1, values.MOST_NODES, "system.dwell", "nodes (1 + modes times dwell)")
    values.check_count(modes * (modes + dwell), values.MOST_EDGES, "system.dwell", "edges")
    return Graph.of_dwell_time(modes, dwell)


def _of_edges(given: object, modes: int) -> Graph:
    rows = values.numbers_in(given, "system.graph") if isinstance(given, str) else given
    rows = values.as_lists(rows, "system.graph")
    if not isinstance(rows, list | tuple) or not rows:
        raise InputError("system.graph: expected a list of edges, each as [from, to, mode]")
    if not any(isinstance(row, list | tuple | np.ndarray) for row in rows):  # MATLAB writes one edge with no brackets
        rows = [rows]
    values.check_count(len(rows), values.MOST_EDGES, "system.graph", "edges")
    graph = Graph(np.array([_edge(row, f"system.graph[{index}]", modes) for index, row in enumerate(rows)]))
    for node, leaving in enumerate(graph.leaving):
        if not leaving:
            hint = "" if graph.entering[node] else ", and none enters it; nodes are counted from 0"
            raise InputError(f"system.graph: node {node} is a dead end: no edge leaves it{hint}")
    return graph


def _edge(given: object, field: str, modes: int) -> list[int]:
    entries = values.numbers_in(given, field)
    if entries.shape != (3,) or not (np.isfinite(entries) & (entries >= 0) & (entries == entries.round())).all():
        raise InputError(f"{field}: expected [from, to, mode], as three whole numbers that are counted from 0")
    if entries[2] >= modes:
        known = "there is only mode 0" if modes == 1 else f"the modes are 0 to {modes - 1}"
        raise InputError(f"{field}: mode {entries[2]:g} does not exist; {known}")
    if entries.max() >= values.MOST_NODES:
        raise InputError(f"{field}: node {entries.max():g} is past the limit of {values.MOST_NODES} nodes")
    return [int(entry) for entry in entries]


def read_node_limits(given: object, count: int, state: Limits, inputs: Limits) -> tuple[NodeLimits, ...]:
    """`state` and `inputs` are the common limits, which give the names."""
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(f"system.nodes: expected a list of {count} tables, one for each node; a table may be empty")
    by_node = []
    for node, table in enumerate(given):
        entries = values.table(table or {}, f"system.nodes[{node}]", ("state", "input"))
        if entries.get("input") and not inputs.names:
            raise InputError(f"system.nodes[{node}].input: there are limits on the input, but the system has no B")
        on_state = _at(node, entries, "state", state.names)
        on_input = _at(node, entries, "input", inputs.names)
        by_node.append(NodeLimits(on_state, on_input, no_limits(state.names + inputs.names)))
    return tuple(by_node)


def _at(node: int, entries: Mapping[str, Any], field: str, names: tuple[str, ...]) -> Limits:
    try:
        table = values.table(entries.get(field) or {}, field, limits.KEYS)
        node_limits = read_limits({**table, "names": names}, field, len(names))
    except InputError as error:
        raise InputError(f"system.nodes[{node}].{error}") from None
    return replace(node_limits, labels=tuple(f"{label} at node {node}" for label in node_limits.labels))
