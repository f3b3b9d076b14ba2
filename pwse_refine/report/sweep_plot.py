"""Volume against the value of a key."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

Curve = Sequence[float | None]


def sweep_figure(
    key: str, values: Sequence[float], curves: Mapping[str, Curve], bounds: Curve, by_pyplot: bool
) -> Figure:
    if by_pyplot:
        from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained") if by_pyplot else Figure(layout="constrained")
    axes = figure.subplots()
    order = np.argsort(values)
    along = np.array(values)[order]
    for kind, volumes in curves.items():
        if any(volumes):
            axes.plot(along, np.array(volumes, float)[order], marker="o", markersize=4, label=kind)
    axes.plot(along, np.array(bounds, float)[order], color="black", linestyle=":", label="upper bound")
    axes.set(xlabel=key, ylabel="volume", ylim=(0, None))
    axes.legend()
    return figure
