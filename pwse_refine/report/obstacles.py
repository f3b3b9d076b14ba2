"""The result of mining, as plain text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pwse_refine.report.tables import table

_SHOWN = 5


def obstacles_text(mined: Mapping[str, Any]) -> str:
    measure = mined["measure"]
    sections = []
    for key, title in (("state_limits", "state limit"), ("input_limits", "input limit")):
        rows = [[row["label"], f"{row['elasticity']:.3f}%", f"{row['sensitivity']:.2%}"] for row in mined[key][:24]]
        sections += [table([title, f"{measure} for 1% more room", "for one unit"], rows)] * bool(rows)
    if mined["mirrored"]:
        sections.append(
            "The problem is symmetric: each figure holds if the opposite limit moves too, and counts once for each."
        )
    if "disturbance" in mined:
        sections.append(f"A disturbance 1% larger changes the {measure} by {mined['disturbance']['elasticity']:.3f}%.")
    edges = [["{from} to {to} in mode {mode}".format(**row), f"{row['weight']:.1%}"] for row in mined.get("edges", ())]
    lists = (
        ("edge", edges),
        ("mode", [[str(row["mode"]), f"{row['weight']:.1%}"] for row in mined["modes"]] * (len(mined["modes"]) > 1)),
        (
            "cone, around the direction",
            [[f"{row['cone']}: {row['label']}", f"{row['weight']:.1%}"] for row in mined["cones"]],
        ),
        (
            "wall, around the direction",
            [["{}|{}: ".format(*row["cones"]) + row["label"], f"{row['weight']:.1%}"] for row in mined["walls"]],
        ),
    )
    sections += [table([title, "share of the duals"], rows[:_SHOWN]) for title, rows in lists if rows]
    return "\n\n".join(sections)


def suggestion_text(suggestion: Mapping[str, Any], path: str) -> str:
    if not suggestion["written"]:
        return "There is no partition to suggest, so none was written: on each, solve would do worse than the run."
    volume = f"solve gives a volume of {suggestion['volume']:.6g} on it"
    if suggestion["better"]:
        return f"Wrote a better partition to {path}: {volume}."
    return f"There is no better partition to suggest. {path} holds the run's own: {volume}."
