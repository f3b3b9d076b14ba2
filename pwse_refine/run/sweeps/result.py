"""What a sweep has found."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from pwse_refine.methods.registry import METHODS
from pwse_refine.run.result import Result
from pwse_refine.run.stops import Stop
from pwse_refine.search.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep:
    """What a sweep has found. `sweep` returns it.

    Attributes:
        key: The key that was swept.
        values: Its values. After an interrupt, only those that were reached.
        results: For each value, the `Result` of its run, or None if it has no set.
        volumes: For each value, the volume of its largest set, or 0.

    Examples:
        >>> study = pwse_refine.sweep(problem, "state.upper[1]", [0.5, 1], rounds=0, workers=0, sets="polytope")
        >>> [round(volume, 2) for volume in study.volumes]
        [2.69, 3.5]
    """

    def __init__(
        self, key: str, values: list[float], states: list[State], notes: dict[int, str], stop: Stop | None
    ) -> None:
        self.key = key
        self.values = values[: len(states)]
        self.results = [Result(state) if state.sets else None for state in states]
        self.volumes = [max(_volumes(state).values(), default=0.0) for state in states]
        self._states = states
        self._notes = notes
        self._stop = stop

    def report(self) -> str:
        """Describe the sweep.

        Returns:
            The table that the command line prints.
        """
        lines = [f"{self.key:>12}  {'volume':>12}  {'upper bound':>12}  largest set"]
        for index, (value, state) in enumerate(zip(self.values, self._states, strict=True)):
            volumes = _volumes(state)
            largest = max(volumes, key=volumes.__getitem__, default=f"none. {self._notes.get(index, '')}".strip())
            bound = f"{state.upper_bound:.6g}" if state.upper_bound else "-"
            lines.append(f"{value:>{max(12, len(self.key))}g}  {self.volumes[index]:>12.6g}  {bound:>12}  {largest}")
        if self._stop is not None:
            lines.append(str(self._stop))
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the volume of each kind of set against the value.

        Args:
            path: A .png, .svg or .pdf file to write. Without it, the figure is made by pyplot.

        Returns:
            The Matplotlib figure.
        """
        from pwse_refine.report.plots import figure_path, save_figure
        from pwse_refine.report.sweep_plot import sweep_figure

        target = None if path is None else figure_path(os.fspath(path))
        curves = {method.name: [_volumes(state).get(method.name) for state in self._states] for method in METHODS}
        figure = sweep_figure(self.key, self.values, curves, [state.upper_bound for state in self._states], not target)
        if target is not None:
            save_figure(figure, target)
        return figure

    def __repr__(self) -> str:
        return self.report()


def _volumes(state: State) -> dict[str, float]:
    """A run lowers a sampled volume to its sampled upper bound. That would make equal sets differ between values."""
    sets = state.sets if state.is_split else state.sets | state.blocks[0].sets
    return {kind: kept.volume for kind, kept in sets.items()}
