"""The way back: from a set of the reduced problem to one that is verified for the original."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.equilibria import LIMIT_WEIGHT
from pwse_refine.prepare.reduction.chain import Restored, back
from pwse_refine.prepare.reduction.lines import unit_volume
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.model import Model
from pwse_refine.problem.scaling import balanced
from pwse_refine.sets.polytope import Polytope


def restored(reduction: Reduction, kept: VerifiedSet | None, facets: int = 0) -> VerifiedSet | None:
    """The widest form of the set that passes the verifier. `facets` is the budget, for a polytope."""
    if kept is None or reduction.changes_nothing:
        return kept
    start = Restored(kept.load(), kept.volume, needs_proof=bool(kept.proved))
    for form in back(reduction.chain, start, facets):
        with suppress(Rejection, NumericalError):
            verified = VerifiedSet.of(reduction.original, form.set, form.volume * form.volume_unit, form.needs_proof)
            error = kept.volume_error and kept.volume_error * form.volume_unit
            return replace(verified, whole=form.is_whole, volume_error=error)
    return None


def volume_in_window(reduction: Reduction, kept: VerifiedSet) -> float:
    """Of a restored polytope that reaches beyond the window."""
    polytope = kept.load()
    quotient = reduction.quotient
    limits = reduction.problem.state
    assert isinstance(polytope, Polytope)
    rows = Halfspaces(polytope.H @ quotient.embedding, polytope.h) & Halfspaces(limits.H, limits.h)
    units = balanced(Model.of(reduction.problem), LIMIT_WEIGHT).W
    rows = Halfspaces(rows.H @ units, rows.h).normalised()
    volume = polytopes.volume(rows.around(rows.inner_point()))
    return volume * float(np.linalg.det(units)) * unit_volume(quotient)


def everything(reduction: Reduction) -> VerifiedSet:
    """The whole space."""
    space = Polytope(np.zeros((0, reduction.original.n)), np.zeros(0))
    return replace(VerifiedSet.of(reduction.original, space, 1.0), whole=False)
