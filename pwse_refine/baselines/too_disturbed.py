"""Where no set withstands the disturbance: how much of it one does."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.baselines.bound import first_bound
from pwse_refine.baselines.by_cutting import by_cutting
from pwse_refine.baselines.by_gains import by_gains
from pwse_refine.baselines.centring import centred
from pwse_refine.baselines.euler_step import reduction_for
from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.systems.modes import Mode
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.sampling import gap_columns


def explained(problem: Problem, error: NoSetError, facets: int) -> NoSetError:
    """The same error, unless a smaller disturbance has a set."""
    if not problem.is_plain or gap_columns(problem.disturbance.limits).all() or not _has_set(problem, 0.0, facets):
        return NoSetError(f"{error} (for the plant's Euler step)") if problem.continuous else error
    low = 0.0
    high = 1.0
    while high > 1e-9 and high - low > 0.03 * high:
        scale = float(f"{(low + high) / 2 if low or high > 0.1 else high / 8:.3g}")
        low, high = (scale, high) if _has_set(problem, scale, facets) else (low, scale)
    found = f"the largest scale of it for which a set was found is {low:g}" if low else "one was found only without it"
    return NoSetError(f"disturbance: it is too large for any set that the search found; {found}")


def _has_set(problem: Problem, scale: float, facets: int) -> bool:
    scales = np.diag(np.where(gap_columns(problem.disturbance.limits), 1.0, scale))
    modes = tuple(
        Mode.of(mode.exact_A, mode.exact_B, mode.exact_offset, mode.exact_E @ scales) for mode in problem.system.modes
    )
    with suppress(NoSetError, NumericalError, InputError):
        reduced = reduction_for(problem.derived(replace(problem.system, modes=modes), center=problem.center)).problem
        centre = centred(reduced)
        facets = min(facets, 300)
        if centre.ellipsoid is not None:
            return True
        if reduced.n > MOST_HULL_STATES:
            return by_gains(reduced, centre, facets) is not None
        return bool(by_cutting(reduced, centre, facets) or first_bound(reduced, centre, facets).maximal)
    return False
