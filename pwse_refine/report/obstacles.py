"""The result of mining, as plain text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pwse_refine.report.tables import table

_SHOWN = 5


def obstacles_text(mined: Mapping[str, Any]) -> str:
    measure, sections = mined["measure"], []
    for key, title in (("state_limits", "state limit"), ("input_limits", "input limit")):
        rows = [[row["label"], f"{row['elasticity']:.3f}%", f"{row['sensitivity']:.2%}"] for row in mined[key][:24]]
        sections += [table([title, f"{measure} for 1% more room", "for one unit"], rows)] * bool(rows)
    if mined["mirrored"]:
        sections.append(
            "The problem is symmetric: each figure holds if the opposite limit moves too, and counts once for each."
        )
    lists = (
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
