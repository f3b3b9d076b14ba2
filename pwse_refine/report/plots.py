"""The figure of a run: its sets, its partition, and its progress."""

from __future__ import annotations

import io
from itertools import combinations
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure, SubFigure

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.report.outlines import outline
from pwse_refine.report.search_plots import draw_partition, draw_progress
from pwse_refine.search.state import State
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.files import write_whole
from pwse_refine.sets.polytope import Polytope

_STYLES: dict[str, dict[str, Any]] = {
    "limits": {"facecolor": "0.94", "edgecolor": "0.45", "zorder": 0},
    "kernel bound": {"facecolor": "none", "edgecolor": "black", "linestyle": ":", "linewidth": 1.4, "zorder": 4},
    "polytope": {"facecolor": "none", "edgecolor": "#d55e00", "linewidth": 1.3, "zorder": 3},
    "piecewise": {"facecolor": "#a6cee8", "edgecolor": "#0072b2", "linewidth": 1.3, "zorder": 1},
    "ellipsoid": {"facecolor": "none", "edgecolor": "#007a58", "linestyle": "--", "linewidth": 1.3, "zorder": 2},
}
_PLAIN_TEXT: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}


def figure_path(name: str) -> Path:
    if Path(name).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"out: {name} must end in .png, .svg or .pdf")
    return Path(name)


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_PLAIN_TEXT):
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=110)
    write_whole(path, buffer.getvalue())


def run_figure(state: State, slices: bool = False, figure: Figure | None = None) -> Figure:
    if not state.sets:
        raise InputError("run: it has found no set yet; resume it")
    n, figure = state.problem.n, figure or Figure()
    side = float(np.clip(2.3 * (n - 1), 6.0, 20.0))
    with matplotlib.rc_context(_PLAIN_TEXT):  # the user's names stay text
        figure.set_layout_engine("constrained")
        figure.set_size_inches(side + 5.6 * bool(state.members), side + 0.6)
        if state.members:
            columns = figure.add_gridspec(1, 2, width_ratios=[side, 5.6])
            left, right = figure.add_subfigure(columns[0]), figure.add_subfigure(columns[1])
            top, bottom = right.subplots(2, 1)
            draw_partition(top, state)
            draw_progress(bottom, state)
        else:
            left = figure.add_subfigure(figure.add_gridspec()[0])
        _draw_sets(left, state, slices)
    return figure


def _draw_sets(panel: SubFigure, state: State, slices: bool) -> None:
    problem, n = state.problem, state.problem.n
    sets: dict[str, ConvexSet] = {kind: kept.load() for kind, kept in state.sets.items()}
    centre = sets.get("piecewise", sets[state.best_kind or ""]).center
    if state.outline:
        sets["kernel bound"] = Polytope(**state.outline)
    low = np.min([-found.support(-np.eye(n)) for found in sets.values()], axis=0)
    high = np.max([found.support(np.eye(n)) for found in sets.values()], axis=0)
    widths = high - low
    # Open or far sides of the limits are closed outside the picture.
    rows, offsets = (
        np.vstack([problem.state.H, np.eye(n), -np.eye(n)]),
        np.r_[problem.state.h, high + widths, widths - low],
    )
    sets["limits"] = Polytope(rows, offsets, centre)
    labels = {
        kind: kind + (f" ({state.sets[kind].volume:.4g})" if kind in state.sets else "")
        for kind in _STYLES
        if kind in sets
    }
    grid = panel.add_gridspec(max(1, n - 1), max(1, n - 1))
    for i, j in list(combinations(range(n), 2)) or [(0, 0)]:
        axes = panel.add_subplot(grid[max(0, j - 1), i])
        for rank, (kind, label) in enumerate(labels.items()):
            if n == 1:
                points = _bar(sets[kind], rank)
            else:
                points = outline(
                    sets[kind], (i, j), widths, centre if slices or n == 2 else None, 720 if n <= 4 else 120
                )
            axes.fill(*points.T, label=label, **_STYLES[kind])
        axes.set_xlim(low[i] - 0.08 * widths[i], high[i] + 0.08 * widths[i])
        axes.tick_params(labelsize=8, labelbottom=j == n - 1, labelleft=i == 0)
        axes.set_xlabel(problem.state.names[i] if j == n - 1 else "")
        if n == 1:
            axes.set_yticks([])
        else:
            axes.set_ylim(low[j] - 0.08 * widths[j], high[j] + 0.08 * widths[j])
            axes.set_ylabel(problem.state.names[j] if i == 0 else "")
    view = "" if n <= 2 else ": slices through the centre" if slices else ": projections"
    panel.suptitle(problem.name + view)
    where = (
        {"loc": "outside lower center", "ncols": 3}
        if n <= 2
        else {"loc": "upper right", "bbox_to_anchor": (0.97, 0.93)}
    )
    panel.legend(*axes.get_legend_handles_labels(), title="set (volume)", frameon=False, **where)


def _bar(found: ConvexSet, rank: int) -> Array:
    left, right = -found.support([-1.0]), found.support([1.0])
    return np.array([[left, rank], [right, rank], [right, rank + 0.7], [left, rank + 0.7]])
