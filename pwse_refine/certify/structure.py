"""Take a set apart: into the factors of a product, or into a section and the lines through it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import null_space

from pwse_refine.certify.proof.recession import unseen
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact import rationals
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES
from pwse_refine.numerics.geometry.quotient import Quotient
from pwse_refine.problem.blocks import state_blocks
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet, Polyhedral
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.unbounded import UnboundedSet

_SEEN = 1e-12  # a larger relative error means that a row sees a line
_ROUNDING = 1e-13  # in a basis of the lines


def as_product(problem: Problem, safe: ConvexSet) -> ProductSet | None:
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


def section_of(safe: ConvexSet) -> tuple[ConvexSet, Quotient, float] | None:
    """For a set with lines or rays: what is left across the lines, and the relative error of saying so."""
    section: ConvexSet
    if isinstance(safe, UnboundedSet):
        section = copy.copy(safe.section)
        section.certificate = safe.certificate
        return section, safe.quotient, 0.0
    if not isinstance(safe, Polyhedral) or not safe.pieces:
        return None
    H = safe.state_rows
    lines = hint(safe.certificate, "lines", (None, safe.n))
    lines = _lines(H) if lines is None else lines
    if not 0 < len(lines) < safe.n:
        return None
    quotient = Quotient.along(lines)
    if unseen(H, quotient) and len(exact_lines := rationals.null_space(H)) == len(lines):
        quotient = Quotient.along(exact_lines)
    section = safe.with_state_rows(H[:, quotient.kept], quotient.M @ safe.center)
    section.exact_center = rationals.product(quotient.exact_M, safe.exact_center)
    section.certificate = {key: entry for key, entry in safe.certificate.items() if key != "lines"}
    if (error := unseen(H, quotient)) > _SEEN and "lines" in safe.certificate:
        raise Rejection("certificate", "the set's rows see its lines", final=True)
    return None if error > _SEEN else (section, quotient, error)


def _lines(H: Array) -> Array:
    sizes = np.abs(H).max(axis=0)
    sizes[sizes == 0] = 1
    basis = null_space(np.linalg.qr(unit(H / sizes), mode="r"), rcond=_ROUNDING).T
    basis = Quotient.along(basis).lines
    return np.asarray(np.where(np.abs(basis) > _ROUNDING, basis, 0) / sizes)
