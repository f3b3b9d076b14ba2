"""How each outline is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pwse_refine.search.method import Method


def outline_styles(methods: Sequence[Method]) -> dict[str, dict[str, Any]]:
    """In the order of the legend."""
    return {
        "limits": {"facecolor": "0.94", "edgecolor": "0.45", "zorder": 0},
        "upper bound": {"facecolor": "none", "edgecolor": "black", "linestyle": ":", "linewidth": 1.4, "zorder": 4},
        **{method.name: {"facecolor": "none", "linewidth": 1.3, "zorder": 2, **method.style} for method in methods},
    }
