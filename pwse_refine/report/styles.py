"""How each kind of set is drawn."""

from __future__ import annotations

from typing import Any

STYLES: dict[str, dict[str, Any]] = {
    "limits": {"facecolor": "0.94", "edgecolor": "0.45", "zorder": 0},
    "kernel bound": {"facecolor": "none", "edgecolor": "black", "linestyle": ":", "linewidth": 1.4, "zorder": 4},
    "polytope": {"facecolor": "none", "edgecolor": "#d55e00", "linewidth": 1.3, "zorder": 3},
    "hull": {"facecolor": "none", "edgecolor": "tab:brown", "linewidth": 1.4},
    "piecewise": {"facecolor": "#a6cee8", "edgecolor": "#0072b2", "linewidth": 1.3, "zorder": 1},
    "implicit": {"facecolor": "none", "edgecolor": "#a23b8f", "linestyle": "-.", "linewidth": 1.3, "zorder": 3},
    "ellipsoid": {"facecolor": "none", "edgecolor": "#007a58", "linestyle": "--", "linewidth": 1.3, "zorder": 2},
}
