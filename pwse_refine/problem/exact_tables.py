"""What a run store keeps of a plant beyond its floats, as plain JSON."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.rationals import rational, rounded
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.sampling import Plant


def beyond_floats(plant: Plant) -> dict[str, Any]:
    """Empty if the floats are the plant. Radii are doubles, since sampling leaves them so."""
    if not plant.continuous and not any(mode.is_rounded for mode in plant.modes):
        return {}
    return {
        "midpoints": [mode.step.mid.astype(str).tolist() for mode in plant.modes],
        "radii": [rounded(mode.step.rad).tolist() for mode in plant.modes],
        "continuous": [A.tolist() for A in plant.continuous],
        "real_modes": plant.real_modes,
    }


def restored(plant: Plant, table: Any) -> Plant:
    midpoints = np.frompyfunc(mpq, 1, 1)(np.array(table["midpoints"], object))
    steps = map(Enclosure, midpoints, rational(table["radii"]))
    modes = tuple(Mode(step, plant.modes[0].m) for step in steps)
    continuous = tuple(np.array(A) for A in table["continuous"])
    return replace(plant, modes=modes, continuous=continuous, real_modes=table["real_modes"])
