"""A polytope for a plant whose states leave the window and come back, as an oscillator's do."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NoSetError, NumericalError
from pwse_refine.methods.polytope.by_cutting import by_cutting
from pwse_refine.methods.polytope.posed import PolytopeProblem
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.prepare.centring import Centred, centred
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.prepare.reduction.restoring import restored, volume_in_window

_WIDENINGS = (4.0, 8.0, 16.0, 32.0, 64.0)
_WORTH = 1.05  # the gain in volume for which a wider window is taken, and the next one tried


def by_wider_window(reduction: Reduction, centre: Centred, facets: int, best: VerifiedSet | None) -> VerifiedSet | None:
    """`best`, or a larger polytope that is found in a wider window and measured in the run's own."""
    if not reduction.has_window or centre.model.n > MOST_HULL_STATES:
        return best
    for widening in _WIDENINGS:
        polytope = _in_wider_window(reduction, centre, facets, widening)
        if polytope is None or (best is not None and polytope.volume < _WORTH * best.volume):
            break
        best = polytope
    return best


def _in_wider_window(reduction: Reduction, centre: Centred, facets: int, widening: float) -> VerifiedSet | None:
    middle = centre.model.center
    wider = replace(reduction, window=middle + widening * (reduction.window - middle))
    with suppress(NoSetError, NumericalError):
        polytope = by_cutting(PolytopeProblem.of(wider.problem, centred(wider.problem)), facets)
        if kept := restored(wider, polytope, facets):
            return replace(kept, volume=volume_in_window(reduction, kept), whole=False)
    return None
