"""The file of a set for each node. Each entry is a whole set in another form."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping

from pwse_refine.check.problem.statement import MOST_NODES
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import values
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.file_form import Entries, FileForm, Table, listed
from pwse_refine.sets.kinds import form_of
from pwse_refine.sets.matrices import table_of_arrays
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.tables import set_from_table, set_table


class NodesForm(FileForm):
    keys = ("nodes",)
    format = 3

    def table(self, safe: NodeSets) -> Table:
        return {"nodes": [set_table(node_set) for node_set in safe.nodes]}

    def read(self, entries: Entries) -> NodeSets:
        if "center" in entries:
            raise InputError("center: each of the nodes has its own")
        tables = listed(entries, "nodes")
        values.check_count(len(tables), MOST_NODES, "nodes", "nodes")
        return NodeSets([_node(table, prefix) for prefix, table in tables])

    def arrays(self, safe: NodeSets) -> dict[str, Array]:
        return {
            f"node{k}_{name}": array
            for k, node_set in enumerate(safe.nodes)
            for name, array in form_of(node_set).arrays(node_set).items()
        }

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        names = defaultdict(list)
        for name in unread:
            if prefix := re.match(r"node\d+_", name):
                names[prefix[0]].append(name)
        hints = embedded.get("nodes")
        nodes: list[Table] = []
        while (start := f"node{len(nodes)}_") in names:
            of_node = {name.removeprefix(start): unread.pop(name) for name in names[start]}
            hint = hints[len(nodes)] if isinstance(hints, list) and len(nodes) < len(hints) else {}
            nodes.append(table_of_arrays(of_node, hint, matlab, start))
        return {"nodes": nodes} if nodes else None

    def parts(self, safe: NodeSets) -> list[tuple[str, object]]:
        return [
            (f"node{k}_{prefix}", part)
            for k, node_set in enumerate(safe.nodes)
            for prefix, part in form_of(node_set).parts(node_set)
        ]


def _node(table: object, prefix: str) -> ConvexSet:
    if not isinstance(table, Mapping) or "nodes" in table:
        raise InputError(f"{prefix.rstrip('.')}: expected a table with one set, which has no nodes of its own")
    try:
        return set_from_table(table)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
