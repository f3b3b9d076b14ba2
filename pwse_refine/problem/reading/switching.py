"""The keys `graph`, `dwell`, `periodic` and `nodes`, read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.check.problem.limits import LIMIT_KEYS
from pwse_refine.check.problem.statement import MOST_EDGES, MOST_NODES, switching_rule
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError
from pwse_refine.problem import values
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.reading.limits import plain_limits


def plain_rule(system: Mapping[str, Any], modes: int) -> tuple[dict[str, Any], int]:
    """The key `graph` or `dwell` if there is one, and the number of nodes."""
    rule = switching_rule(Entries(system, "system."))
    if "nodes" in system and rule is None:
        raise InputError("system.nodes: it needs a graph, a dwell time or periodic = true")
    if rule == "dwell":
        dwell = _dwell_time(system["dwell"], modes)
        return {"dwell": dwell}, modes * dwell + 1
    if rule == "graph":
        graph = _of_edges(system["graph"], modes)
        return {"graph": graph.edges}, graph.count
    return {}, modes


def _dwell_time(given: object, modes: int) -> int:
    dwell = values.sample_count(given, "system.dwell", least=1)
    values.check_count(modes * dwell + 1, MOST_NODES, "system.dwell", "nodes (1 + modes times dwell)")
    values.check_count(modes * (modes + dwell), MOST_EDGES, "system.dwell", "edges")
    return dwell


def _of_edges(given: object, modes: int) -> Graph:
    rows = values.numbers_in(given, "system.graph") if isinstance(given, str) else given
    rows = values.as_lists(rows, "system.graph")
    if not isinstance(rows, list | tuple) or not rows:
        raise InputError("system.graph: expected a list of edges, each as [from, to, mode]")
    if not any(isinstance(row, list | tuple | np.ndarray) for row in rows):  # MATLAB writes one edge with no brackets
        rows = [rows]
    values.check_count(len(rows), MOST_EDGES, "system.graph", "edges")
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
    if entries.max() >= MOST_NODES:
        raise InputError(f"{field}: node {entries.max():g} is past the limit of {MOST_NODES} nodes")
    return [int(entry) for entry in entries]


def plain_nodes(given: object, count: int, n: int, m: int) -> list[dict[str, Any]]:
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(f"system.nodes: expected a list of {count} tables, one for each node; a table may be empty")
    by_node = []
    for node, table in enumerate(given):
        entries = values.table(table or {}, f"system.nodes[{node}]", ("state", "input"))
        if entries.get("input") and not m:
            raise InputError(f"system.nodes[{node}].input: there are limits on the input, but the system has no B")
        sizes = {"state": n, "input": m}
        by_node.append({field: _at(node, limits, field, sizes[field]) for field, limits in entries.items() if limits})
    return by_node


def _at(node: int, given: object, field: str, size: int) -> dict[str, Any]:
    """The common limits give the names."""
    try:
        table = plain_limits(values.table(given, field, LIMIT_KEYS) | {"names": None}, field, size)
    except InputError as error:
        raise InputError(f"system.nodes[{node}].{error}") from None
    return {key: entry for key, entry in table.items() if key != "names"}
