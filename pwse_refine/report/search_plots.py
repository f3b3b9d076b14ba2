"""The two panels that show the search: the partition by dual weight, and volume against time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm

from pwse_refine.arrays import Array
from pwse_refine.mining.advice import best_solved, cell_weights
from pwse_refine.refinement.fitting import Outcome
from pwse_refine.search.state import State


def draw_partition(axes: Axes, state: State) -> None:
    """In a plane, wedges. Above that, a map of the directions in the three states where the duals lie most."""
    setting, solved = best_solved(state)
    fan, n, W, names = solved.partition, state.problem.n, setting.model.W, state.problem.state.names
    weights = cell_weights(setting, solved)
    weights = 100 * weights / (weights.sum() or 1)
    colours = ScalarMappable(PowerNorm(0.5, 0, weights.max() or 1), "YlOrRd")
    axis_normals = W[:n] / np.linalg.norm(W[:n], axis=1, keepdims=True)  # each state, in units of the set's size
    if n <= 2:
        first, second = np.meshgrid(*[np.linspace(-1, 1, 500)] * 2)
        Y = np.stack([first, second], axis=2)[..., :n] @ axis_normals
        axes.set(xlabel=f"normal along {names[0]}", ylabel=f"normal along {names[1]}" if n == 2 else "", aspect=1)
        axes.set_title("Partition of the normals", fontsize=10)
    else:
        along = np.abs(solved.duals.directions @ np.linalg.pinv(axis_normals))
        i, j, k = np.sort(np.argsort(-solved.duals.weights @ along)[:3])
        first, second = np.meshgrid(np.linspace(-180, 180, 720), np.linspace(-90, 90, 360))
        turn, rise = np.radians(first), np.radians(second)
        sphere = np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], axis=2)
        Y = sphere @ axis_normals[[i, j, k]]
        axes.set(xlabel=f"degrees from {names[i]} towards {names[j]}", ylabel=f"degrees towards {names[k]}")
        axes.set_title("Partition of the normals" + ", in a section" * (n > 3), fontsize=10)
    # A fixed nudge keeps a section that runs along a wall on one side of it.
    cell = fan.locate(Y.reshape(-1, fan.n) + 1e-7 * np.sqrt(np.arange(2, fan.n + 2)))[0].reshape(first.shape)
    picture: Array = colours.to_rgba(weights[cell])
    picture[(cell != np.roll(cell, 1, axis=0)) | (cell != np.roll(cell, 1, axis=1))] = (0.2, 0.2, 0.2, 1)
    extent = first.min(), first.max(), second.min(), second.max()
    axes.imshow(picture, origin="lower", extent=extent, aspect="equal" if n <= 2 else "auto")
    axes.figure.colorbar(colours, ax=axes, label="share of the invariance duals (%)")


def draw_progress(axes: Axes, state: State) -> None:
    seconds, kept = state.history["seconds"], state.candidates[state.candidates["outcome"] == Outcome.KEPT]
    axes.step(seconds, state.history["volume"], where="post", color="0.3", linewidth=1, label="best so far")
    names = list(state.tallies)
    for rank, rule in enumerate(np.unique(kept["rule"])):
        own = kept[kept["rule"] == rule]
        style: dict[str, Any] = {
            "color": colormaps["tab10"](rank % 10),
            "marker": "os^Dv"[rank // 3 % 5],
            "markersize": 4,
        }
        axes.plot(seconds[own["round"]], own["volume"], linestyle="", label=names[rule], **style)
    if state.upper_bound:
        axes.axhline(state.upper_bound, color="black", linestyle=":", linewidth=1, label="upper bound")
    axes.set(xlabel="seconds", ylabel="volume", xlim=(0, None))
    axes.set_title("Kept candidates, by rule", fontsize=10)
    axes.legend(fontsize=7, ncols=2, loc="best")
