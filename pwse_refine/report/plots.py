"""The figure of a run: its sets, its partition, and its progress."""

from __future__ import annotations

import io
import re
from itertools import combinations
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure, SubFigure

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.names import shortened
from pwse_refine.report.node_plots import draw_nodes
from pwse_refine.report.outlines import bar, outline
from pwse_refine.report.styles import outline_styles
from pwse_refine.search.state import State
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.polytope import Polytope
from pwse_refine.writing import require_replaceable, write_together

_PLAIN_TEXT: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
# How a PNG, an SVG and a PDF from Matplotlib begin. Any other may be a photograph, a drawing or a whole document.
_FIGURE = re.compile(rb"(\x89PNG|<\?xml).*Matplotlib|%PDF-1\.\d\n%\xac\xdc \xab\xba", re.DOTALL)
_DOTS_PER_INCH = 110
_INCHES_PER_STATE = 2.3
_LEAST_INCHES = 6.0  # of the square in which the sets are drawn
_MOST_INCHES = 20.0
_PANEL_INCHES = 5.6  # the width of what the methods draw beside it
_TITLE_INCHES = 0.6
_LETTERS_PER_INCH = 11
_BORDER = 0.08  # around the sets, as a share of their width


def figure_path(name: str) -> Path:
    if Path(name).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"out: {name} must end in .png, .svg or .pdf")
    require_replaceable(Path(name), "out", "a figure", _holds_a_figure)
    return Path(name)


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_PLAIN_TEXT):
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    write_together({path: buffer.getvalue()})


def _holds_a_figure(path: Path) -> bool:
    with path.open("rb") as file:
        return _FIGURE.match(file.read(4096)) is not None


def run_figure(state: State, slices: bool = False, figure: Figure | None = None) -> Figure:
    if not state.sets:
        raise InputError("run: it has found no set yet; resume it")
    n = state.problem.n
    figure = figure or Figure()
    panels = [panel for method in state.methods for panel in method.panels(state)]
    side = float(np.clip(_INCHES_PER_STATE * (n - 1), _LEAST_INCHES, _MOST_INCHES))
    with matplotlib.rc_context(_PLAIN_TEXT):  # the user's names stay text
        figure.set_layout_engine("constrained")
        if not state.problem.is_plain:
            draw_nodes(figure, state, slices)
            return figure
        figure.set_size_inches(side + _PANEL_INCHES if panels else side, side + _TITLE_INCHES)
        if panels:
            columns = figure.add_gridspec(1, 2, width_ratios=[side, _PANEL_INCHES])
            left = figure.add_subfigure(columns[0])
            right = figure.add_subfigure(columns[1])
            for place, draw in enumerate(panels):
                draw(right.add_subplot(len(panels), 1, place + 1))
        else:
            left = figure.add_subfigure(figure.add_gridspec()[0])
        _draw_sets(left, state, slices, int(_LETTERS_PER_INCH * side / max(1, n - 1)) - 6)
    return figure


def _draw_sets(panel: SubFigure, state: State, slices: bool, room: int) -> None:
    """A label has `room` for that many letters."""
    problem = state.problem
    n = state.problem.n
    names = [shortened(name, max(6, room)) for name in problem.state.names]
    sets: dict[str, ConvexSet] = {kind: kept.load() for kind, kept in state.sets.items()}
    styles = outline_styles(state.methods)
    centre = next(sets[kind] for kind in styles if kind in sets).center
    if state.outline:
        sets["upper bound"] = Polytope(**state.outline)
    slices = slices or n == 2 or bool(state.volume_is)  # the shadows of an unbounded set say little
    low, high = _extent(state, list(sets.values()), centre)
    widths = high - low
    # Open or far sides of the limits are closed outside the picture.
    rows = np.vstack([problem.state.H, np.eye(n), -np.eye(n)])
    offsets = np.r_[problem.state.h, high + widths, widths - low]
    sets["limits"] = Polytope(rows, offsets, centre)
    labels = {
        kind: kind + (f" ({state.sets[kind].volume:.4g})" if kind in state.sets else "")
        for kind in styles
        if kind in sets
    }
    grid = panel.add_gridspec(max(1, n - 1), max(1, n - 1))
    for i, j in list(combinations(range(n), 2)) or [(0, 0)]:
        axes = panel.add_subplot(grid[max(0, j - 1), i])
        for rank, (kind, label) in enumerate(labels.items()):
            if n == 1:
                points = bar(sets[kind], rank, low[0] - widths[0], high[0] + widths[0])
            else:
                points = outline(sets[kind], (i, j), widths, centre if slices else None, _outline_points(n))
            axes.fill(*points.T, label=label, **styles[kind])
        axes.set_xlim(low[i] - _BORDER * widths[i], high[i] + _BORDER * widths[i])
        axes.tick_params(labelsize=8, labelbottom=j == n - 1, labelleft=i == 0)
        axes.set_xlabel(names[i] if j == n - 1 else "")
        if n == 1:
            axes.set_yticks([])
        else:
            axes.set_ylim(low[j] - _BORDER * widths[j], high[j] + _BORDER * widths[j])
            axes.set_ylabel(names[j] if i == 0 else "")
    title = shortened(problem.name, 40)
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": 3}
    if n > 2:
        title += ": slices through the centre" if slices else ": projections"
        where = {"loc": "upper right", "bbox_to_anchor": (0.97, 0.93)}
    panel.suptitle(title)
    panel.legend(*axes.get_legend_handles_labels(), title="set (volume)", frameon=False, **where)


def _outline_points(states: int) -> int:
    """With more states there are more pairs to draw, and each point costs more."""
    for most_states, points in ((2, 720), (4, 240), (8, 120)):
        if states <= most_states:
            return points
    return 32


def _extent(
    state: State, sets: list[ConvexSet], centre: Array, zoom_out: float = 1.5, most_lopsided: float = 4.0
) -> tuple[Array, Array]:
    """The box to draw. Where a set is unbounded, it goes by the slice through the centre, or the set's own scale."""
    axes = np.vstack([-np.eye(len(centre)), np.eye(len(centre))])
    reach = np.max([shape.support(axes) for shape in sets], axis=0) - axes @ centre
    if state.volume_is:
        with np.errstate(divide="ignore"):
            reach = zoom_out / np.min([shape.gauge(shape.center + axes) for shape in sets], axis=0)
        nearer = np.tile(np.minimum(*reach.reshape(2, -1)), 2)
        reach = np.minimum(reach, most_lopsided * np.where(np.isfinite(nearer), nearer, 1))
    return centre - reach[: len(centre)], centre + reach[len(centre) :]
