"""A run's status as plain text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the others to the right."""
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))])
        for row in (header, *rows)
    )


def share(volume: float, bound: float | None) -> str:
    return f"{volume / bound:.1%}" if bound else "-"


def sets_text(status: Mapping[str, Any], costs: Mapping[str, Any] | None = None) -> str:
    bound = status["upper_bound"]
    rows = []
    for kind, facts in status["sets"].items():
        if facts:
            error = f" +- {facts['volume_error']:.2g}" if facts.get("volume_error") else ""
            name = kind if facts.get("proved") else f"{kind} (not proved)"
            rows.append([name, f"{facts['volume']:.6g}{error}", str(facts["pieces"]), share(facts["volume"], bound)])
            if costs:
                rows[-1] += costs[kind].cells()
        elif kind in (status["options"].get("sets") or ()):
            rows.append([kind, "none"])
    rows.append(["upper bound", f"{bound:.6g}" if bound else "unknown"])
    header = ["set", "volume", "pieces", "share of bound"]
    if costs:
        header += ["numbers", "filter step"]
    progress = (
        f"{status['rounds']} rounds, {status['candidates']} candidates" if status["seeded"] else "round 0 is unfinished"
    )
    lines = [
        f"{status['name']}: {progress}",
        table(header, [row + ["-"] * (len(header) - len(row)) for row in rows]),
        *status["notes"],
        status["claim"],
    ]
    return "\n".join(filter(None, lines))


def rules_text(status: Mapping[str, Any]) -> str:
    rows = [
        [
            rule["name"],
            str(rule["tried"]),
            str(rule["kept"]),
            f"{rule['seconds']:.1f}",
            f"{rule['gain']:.4g}",
            share(rule["gain"], status["upper_bound"]),
        ]
        for rule in sorted(status["rules"], key=lambda rule: -rule["gain"])
    ]
    return table(["rule", "tried", "kept", "seconds", "volume gained", "share of bound"], rows) if rows else ""
