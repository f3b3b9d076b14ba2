"""The sets on a graph: a panel for each of some nodes, in the first two states."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure

from pwse_refine.problem.names import shortened
from pwse_refine.report.outlines import bar, outline
from pwse_refine.report.styles import outline_styles
from pwse_refine.search.state import State
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.polytope import Polytope

_MOST_PANELS = 12
_PADDING = 0.08  # of the sets' width
_DIRECTIONS = 720  # over the states, that many make an outline


def draw_nodes(figure: Figure, state: State, slices: bool) -> None:
    problem = state.problem
    n = problem.n
    count = problem.graph.count
    nodes = np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int).tolist()
    loaded = {kind: kept.load() for kind, kept in state.sets.items()}
    sets = [{kind: at_nodes.nodes[node] for kind, at_nodes in loaded.items()} | _bound(state, node) for node in nodes]
    high = np.max([shown.support(np.eye(n)) for at_node in sets for shown in at_node.values()], axis=0)
    low = -np.max([shown.support(-np.eye(n)) for at_node in sets for shown in at_node.values()], axis=0)
    widths = high - low
    styles = outline_styles(state.methods)
    columns = math.ceil(math.sqrt(len(nodes)))
    rows = math.ceil(len(nodes) / columns)
    figure.set_size_inches(max(7, 3 * columns), 3 * rows + 1.4)
    for place, (node, at_node) in enumerate(zip(nodes, sets, strict=True)):
        axes = figure.add_subplot(rows, columns, place + 1)
        centre = at_node[next(iter(loaded))].center
        limits = problem.at_nodes[node].state
        H = np.vstack([limits.H, np.eye(n), -np.eye(n)])  # open sides are closed outside the picture
        at_node["limits"] = Polytope(H, np.r_[limits.h, high + widths, widths - low], centre)
        for rank, kind in enumerate(kind for kind in styles if kind in at_node):
            if n == 1:
                points = bar(at_node[kind], rank, low[0] - widths[0], high[0] + widths[0])
            else:
                points = outline(at_node[kind], (0, 1), widths, centre if slices or n == 2 else None, _DIRECTIONS // n)
            volume = f" ({state.sets[kind].volume:.4g})" if kind in loaded else ""
            axes.fill(*points.T, label=kind + volume, **styles[kind])
        axes.set_title(f"node {node}", fontsize=10)
        axes.tick_params(labelsize=8)
        axes.set_xlim(low[0] - _PADDING * widths[0], high[0] + _PADDING * widths[0])
        axes.set_xlabel(shortened(problem.state.names[0], 24))
        if n == 1:
            axes.set_yticks([])
        else:
            axes.set_ylim(low[1] - _PADDING * widths[1], high[1] + _PADDING * widths[1])
            axes.set_ylabel(shortened(problem.state.names[1], 24))
    view = "" if n <= 2 else ": slices through the centres" if slices else ": projections"
    figure.suptitle(shortened(problem.name, 40) + view)
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, title="set (mean volume)", frameon=False, loc="outside lower center", ncols=3)


def _bound(state: State, node: int) -> dict[str, ConvexSet]:
    results = state.blocks[0].graph
    if results is None or results.bound is None or not results.bound.is_whole:
        return {}
    rows = results.bound.rows[node]
    return {"upper bound": Polytope(rows.H, rows.h, rows.inner_point())}
