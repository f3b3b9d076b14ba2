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
    for kind, found in status["sets"].items():
        if found:
            error = f" +- {found['volume_error']:.2g}" if found.get("volume_error") else ""
            name = kind if found.get("proved") else f"{kind} (not proved)"
            rows.append([name, f"{found['volume']:.6g}{error}", str(found["pieces"]), share(found["volume"], bound)])
            rows[-1] += costs[kind].cells() if costs else []
        elif kind in (status["options"].get("sets") or ()):
            rows.append([kind, "none"])
    rows.append(["upper bound", f"{bound:.6g}" if bound else "unknown"])
    header = ["set", "volume", "pieces", "share of bound"] + ["numbers", "filter step"] * bool(costs)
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
