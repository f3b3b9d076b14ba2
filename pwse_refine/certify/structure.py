"""Take a set apart: into the factors of a product, or into a section and the lines through it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.recession import unseen
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.numerics import exact
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.problem.blocks import state_blocks
from pwse_refine.sets.base import ConvexSet, Polyhedral
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.unbounded import UnboundedSet

_SEEN = 1e-12  # a larger relative error means that a row sees a line
_ROUNDING = 1e-13  # in a basis of the lines


def as_product(problem: PosedProblem, safe: ConvexSet) -> ProductSet | None:
    """A polytope in many states is one too, if its rows and the problem fall into the same blocks."""
    if isinstance(safe, ProductSet):
        return safe
    listed = safe.certificate.get("factors")
    if not isinstance(safe, Polytope) or not (listed or safe.n > MOST_HULL_STATES):
        return None
    if listed is None and safe.certificate:  # its hints are for the whole
        return None
    blocks: list[tuple[Array, Mapping[str, Any]]] = [(states, {}) for states in state_blocks(problem, safe.H)]
    if len(blocks) < 2:
        return None
    if listed and isinstance(listed, list) and all(isinstance(item, Mapping) and "states" in item for item in listed):
        stated = [(np.asarray(hint(entry, "states", (None,))), entry) for entry in listed]
        covers = sorted(np.concatenate([states for states, _ in stated])) == list(range(safe.n))
        keeps_blocks = all(any(set(block) <= set(states) for states, _ in stated) for block, _ in blocks)
        if covers and keeps_blocks:
            blocks = [(states.astype(int), entry) for states, entry in stated if len(states)]
    factors: list[tuple[Array, ConvexSet]] = []
    for states, certificate in blocks:
        rows = safe.H[:, states].any(axis=1) | ~safe.H.any(axis=1)
        factors.append((states, Polytope(safe.H[rows][:, states], safe.h[rows], safe.center[states])))
        factors[-1][1].certificate = {key: entry for key, entry in certificate.items() if key != "states"}
    return ProductSet(factors)


class Divided(NamedTuple):
    section: ConvexSet  # what is left across the lines
    quotient: Quotient
    lines: Array  # which that was made from
    error: float  # by how much the set's own rows see them, relative to their size


def divided_by_lines(safe: ConvexSet) -> Divided | None:
    """For a set with lines or rays."""
    section: ConvexSet
    if isinstance(safe, UnboundedSet):
        section = copy.copy(safe.section)
        section.certificate = safe.certificate
        return Divided(section, safe.quotient, safe.lines, 0.0)
    if not isinstance(safe, Polyhedral) or not safe.pieces:
        return None
    H = safe.state_rows
    lines = hint(safe.certificate, "lines", (None, safe.n))
    lines = _lines(H) if lines is None else lines
    if not 0 < len(lines) < safe.n:
        return None
    quotient = Quotient.along(lines)
    if unseen(H, quotient) and len(exact_lines := exact.null_space(H)) == len(lines):
        lines = exact_lines
        quotient = Quotient.along(lines)
    section = safe.with_state_rows(H[:, quotient.kept], quotient.M @ safe.center)
    section.certificate = {key: entry for key, entry in safe.certificate.items() if key != "lines"}
    if (error := unseen(H, quotient)) > _SEEN and "lines" in safe.certificate:
        raise Rejection("certificate", "the set's rows see its lines", final=True)
    return None if error > _SEEN else Divided(section, quotient, lines, error)


def _lines(H: Array) -> Array:
    sizes = np.abs(H).max(axis=0)
    sizes[sizes == 0] = 1
    basis = null_space(np.linalg.qr(unit(H / sizes), mode="r"), rcond=_ROUNDING).T
    basis = Quotient.along(basis).lines
    return np.asarray(np.where(np.abs(basis) > _ROUNDING, basis, 0) / sizes)
