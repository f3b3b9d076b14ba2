"""Where no set withstands the disturbance: how much of it one does."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.methods.polytope.bound import first_bound
from pwse_refine.methods.polytope.by_cutting import by_cutting
from pwse_refine.methods.polytope.by_gains import by_gains
from pwse_refine.methods.polytope.posed import PolytopeProblem
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.prepare.centring import centred
from pwse_refine.prepare.step_choice import reduction_for
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.sampling import gap_columns
from pwse_refine.problem.uncertainty import disturbed

_MOST_FACETS = 300
_SMALL_SCALE = 0.1  # if this has no set either, ...
_LONG_STRIDE = 8  # ... the scale is divided by this until it has one


def explained(
    problem: Problem,
    error: NoSetError,
    facets: int,
    has_window: bool = False,
    accuracy: float = 0.03,
    least_scale: float = 1e-9,
) -> NoSetError:
    """The same error, unless a smaller disturbance has a set. Its scale is found by bisection."""
    facets = min(facets, _MOST_FACETS)
    if not problem.is_plain or gap_columns(problem.disturbance.limits).all() or not _has_set(problem, 0.0, facets):
        return _qualified(problem, error, has_window)
    low = 0.0
    high = 1.0
    while high > least_scale and high - low > accuracy * high:
        is_far_off = not low and high <= _SMALL_SCALE
        scale = high / _LONG_STRIDE if is_far_off else (low + high) / 2
        scale = float(f"{scale:.3g}")
        if _has_set(problem, scale, facets):
            low = scale
        else:
            high = scale
    advice = f"the largest scale of it for which a set was found is {low:g}" if low else "one was found only without it"
    fields = ", ".join(key for key in ("disturbance", "noise") if key in problem.table) or "disturbance"
    if "changes" in problem.table.get("between_samples", ()):
        advice += " (it may change within a sample: a shorter sample_time, or held = true if that is so, costs less)"
    return NoSetError(f"{fields}: it is too large for any set that the search found; {advice}")


def _qualified(problem: Problem, error: NoSetError, has_window: bool) -> NoSetError:
    """The search has looked at a problem that asks for more than the user's. So the error says which that was."""
    remarks = []
    if problem.continuous:
        remarks.append("for the plant's Euler step")
    if problem.real_modes is not None:
        remarks.append("for discrete modes that cover the plants between the listed ones")
    if problem.between_samples:
        remarks.append("with the limits kept between the samples")
    if has_window:
        remarks.append("among bounded sets; the limits leave a side open, but no unbounded set was found either")
    return NoSetError(f"{error} ({', '.join(remarks)})") if remarks else error


def _scaled(problem: Problem, scale: float) -> Problem:
    """What the time between samples costs depends on the disturbance, so that is worked out again where it can be."""
    if problem.between_samples and "noise" not in problem.table and (reposed := problem.posed_again(scale=scale)):
        return reposed
    scales = np.where(gap_columns(problem.disturbance.limits), 1.0, scale)
    modes = tuple(disturbed(mode, scales) for mode in problem.system.modes)
    return problem.derived(replace(problem.system, modes=modes), center=problem.center)


def _has_set(problem: Problem, scale: float, facets: int) -> bool:
    with suppress(NoSetError, NumericalError, InputError):
        reduced = reduction_for(_scaled(problem, scale)).problem
        centre = centred(reduced)
        if centre.ellipsoid is not None:
            return True
        if reduced.n > MOST_HULL_STATES:
            return by_gains(reduced, centre, facets) is not None
        return bool(
            by_cutting(PolytopeProblem.of(reduced, centre), facets) or first_bound(reduced, centre, facets).maximal
        )
    return False
