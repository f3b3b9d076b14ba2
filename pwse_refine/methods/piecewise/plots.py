"""The two panels that show the search: the partition by dual weight, and volume against time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm

from pwse_refine.methods.piecewise.mining.blocks import SolvedBlock
from pwse_refine.methods.piecewise.mining.prices import cell_weights
from pwse_refine.methods.piecewise.refinement.fitting import Outcome
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.problem.names import shortened

_SQUEEZED = 20  # the ratio of two states' sizes above which each gets a unit


def draw_partition(axes: Axes, block: SolvedBlock) -> None:
    """In a plane, wedges. Above that, a map of the three states where the duals lie most."""
    fan_problem = block.fan_problem
    solved = block.best
    fan = solved.partition
    n = fan_problem.states
    W = fan_problem.model.W
    # The user's own units, as `mine` prints directions, unless they would squeeze the whole fan into a line.
    sizes = np.linalg.norm(W[:n], axis=1)
    units = 10 ** np.round(np.log10(sizes / sizes.min())) if sizes.max() > _SQUEEZED * sizes.min() else np.ones(n)
    names = [
        shortened(name, 18) + ("" if size == 1 else f" / {size:g}")
        for name, size in zip(fan_problem.problem.state.names, units, strict=True)
    ]
    weights = cell_weights(fan_problem, solved)
    weights = 100 * weights / (weights.sum() or 1)
    colours = ScalarMappable(PowerNorm(0.5, 0, weights.max() or 1), "YlOrRd")
    axis_normals = W[:n] / (units * sizes.min())[:, None]
    if n <= 2:
        first, second = np.meshgrid(*[np.linspace(-1, 1, 500)] * 2)
        Y = np.stack([first, second], axis=2)[..., :n] @ axis_normals
        axes.set(xlabel=f"normal along {names[0]}", ylabel=f"normal along {names[1]}" if n == 2 else "", aspect=1)
        axes.set_title("Partition of the normals", fontsize=10)
    else:
        along = np.abs(solved.duals.directions @ np.linalg.pinv(unit(W[:n])))
        i, j, k = np.sort(np.argsort(-solved.duals.weights @ along)[:3])
        first, second = np.meshgrid(np.linspace(-180, 180, 720), np.linspace(-90, 90, 360))
        turn = np.radians(first)
        rise = np.radians(second)
        sphere = np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], axis=2)
        Y = sphere @ axis_normals[[i, j, k]]
        axes.set(xlabel=f"degrees from {names[i]} towards {names[j]}", ylabel=f"degrees towards {names[k]}")
        axes.set_title("Partition of the normals, in a section" if n > 3 else "Partition of the normals", fontsize=10)
    # A fixed nudge keeps a section that runs along a wall on one side of it.
    cell = fan.locate(Y.reshape(-1, fan.n) + 1e-7 * np.sqrt(np.arange(2, fan.n + 2)))[0].reshape(first.shape)
    picture: Array = colours.to_rgba(weights[cell])
    picture[(cell != np.roll(cell, 1, axis=0)) | (cell != np.roll(cell, 1, axis=1))] = (0.2, 0.2, 0.2, 1)
    extent = first.min(), first.max(), second.min(), second.max()
    axes.imshow(picture, origin="lower", extent=extent, aspect="equal" if n <= 2 else "auto")
    axes.figure.colorbar(colours, ax=axes, label="share of the invariance duals (%)")


def draw_progress(axes: Axes, block: SolvedBlock) -> None:
    part = block.part
    fans = block.fans
    seconds = fans.history["seconds"]
    kept = fans.candidates[(fans.candidates["outcome"] == Outcome.KEPT) & (fans.candidates["round"] < len(seconds))]
    axes.step(seconds, fans.history["volume"], where="post", color="0.3", linewidth=1, label="best so far")
    names = list(fans.tallies)
    for rank, rule in enumerate(np.unique(kept["rule"])):
        of_rule = kept[kept["rule"] == rule]
        style: dict[str, Any] = {
            "color": colormaps["tab10"](rank % 10),
            "marker": "os^Dv"[rank // 3 % 5],
            "markersize": 4,
        }
        axes.plot(seconds[of_rule["round"]], of_rule["volume"], linestyle="", label=shortened(names[rule], 24), **style)
    if part.upper_bound:
        axes.axhline(part.upper_bound, color="black", linestyle=":", linewidth=1, label="upper bound")
    axes.set(xlabel="seconds", ylabel="volume", xlim=(0, None))
    axes.set_title("Kept candidates, by rule", fontsize=10)
    axes.legend(fontsize=7, ncols=2, loc="best")
