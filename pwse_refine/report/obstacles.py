"""The result of mining, as plain text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pwse_refine.report.tables import table

_SHOWN = 5
_LIMITS_SHOWN = 24


def obstacles_text(mined: Mapping[str, Any]) -> str:
    measure = mined["measure"]
    sections = []
    for key, title in (("state_limits", "state limit"), ("input_limits", "input limit")):
        limits = mined[key][:_LIMITS_SHOWN]
        if rows := [[row["label"], f"{row['elasticity']:.3f}%", f"{row['sensitivity']:.2%}"] for row in limits]:
            sections.append(table([title, f"{measure} for 1% more room", "for one unit"], rows))
    if mined["mirrored"]:
        sections.append(
            "The problem is symmetric: each figure holds if the opposite limit moves too, and counts once for each."
        )
    if "disturbance" in mined:
        sections.append(f"A disturbance 1% larger changes the {measure} by {mined['disturbance']['elasticity']:.3f}%.")
    modes = mined["modes"] if len(mined["modes"]) > 1 else []
    for title, entries, label in (
        ("edge", mined.get("edges", []), "{from} to {to} in mode {mode}"),
        ("mode", modes, "{mode}"),
        ("cone, around the direction", mined["cones"], "{cone}: {label}"),
        ("wall, around the direction", mined["walls"], "{cones[0]}|{cones[1]}: {label}"),
    ):
        if rows := [[label.format(**entry), f"{entry['weight']:.1%}"] for entry in entries[:_SHOWN]]:
            sections.append(table([title, "share of the duals"], rows))
    return "\n\n".join(sections)


def suggestion_text(suggestion: Mapping[str, Any], path: str) -> str:
    if not suggestion["written"]:
        return "There is no partition to suggest, so none was written: on each, solve would do worse than the run."
    volume = f"solve gives a volume of {suggestion['volume']:.6g} on it"
    if suggestion["better"]:
        return f"Wrote a better partition to {path}: {volume}."
    return f"There is no better partition to suggest. {path} holds the run's own: {volume}."
