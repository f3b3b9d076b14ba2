"""Find the witnesses for an implicit set."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import nnls

from pwse_refine.certify.proof.frame import ProofFrame, View
from pwse_refine.certify.proof.implicit import prove_shifted, reach
from pwse_refine.certify.routes import Claim
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.laws import certified_law
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.geometry.polytopes import analytic_centre
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.implicit import ImplicitSet

_MOST_SUCCESSORS = 1000
_CENTRE_TOLERANCE = 1e-9
_SAME_NORMAL = 1e-11
_WEIGHT_OF_THE_SUM = 1e-7


def check_implicit(problem: Problem, safe: ImplicitSet, claim: Claim) -> float:
    """There is no tolerance: it is proved, or it is rejected."""
    n = problem.n
    listed = hint(safe.certificate, "successors", (None, 3))
    if listed is None or "gains" not in safe.certificate:
        raise Rejection("certificate", "an implicit set needs the gain and the successors of its rows", final=True)
    proof_frame = ProofFrame(problem, View(safe.exact_center, safe.frame))
    H, room = proof_frame.start.rows(safe.lifted_H[:, :n], safe.lifted_h)
    if not (room.lo > 0).all():
        raise Rejection("interior", "the centre, with no moves, is not strictly inside the set", final=True)
    F = Ball.joined([H, Ball(safe.lifted_H[:, n:])], axis=1) / room[:, None]
    law = certified_law(proof_frame, 0, safe.certificate, free=True, as_given=True)
    if 0 < F.mid.shape[1] - n < law.directions.shape[1] or not np.isin(listed[:, :2], np.arange(len(F))).all():
        raise Rejection("certificate", "it does not fit the lifted rows", final=True)
    bound = reach(F, 1 / (1 - F.mid @ analytic_centre(F.mid, _CENTRE_TOLERANCE)))
    try:
        prove_shifted(proof_frame, F, bound, law, lambda _: _tabled(listed, len(F)), partial(_implied, F.mid))
    except Rejection as rejection:
        rejection.final = True
        raise
    return 0.0


def _tabled(triples: Array, count: int) -> tuple[Array, Array]:
    """From (claim, row, weight) to a padded row of indices and one of weights for each claim."""
    triples = triples[np.argsort(triples[:, 0], kind="stable")]
    claim = triples[:, 0].astype(int)
    slot = np.arange(len(claim)) - np.searchsorted(claim, claim)
    if slot.max(initial=0) > _MOST_SUCCESSORS:
        raise Rejection("certificate", f"a row has more than {_MOST_SUCCESSORS} successors", final=True)
    shape = count, slot.max(initial=0) + 1
    index = np.zeros(shape, int)
    weights = np.zeros(shape)
    index[claim, slot] = triples[:, 1]
    weights[claim, slot] = triples[:, 2]
    return index, weights


def _implied(F: Array, claims: Array) -> tuple[Array, Array]:
    """A limit is usually one of the rows. Otherwise it is made of those that use no other coordinates."""
    triples = [np.zeros((0, 3))]
    normals = unit(F)
    for k, claim in enumerate(claims):
        rows = np.flatnonzero(np.abs(normals - unit(claim)).max(axis=1) < _SAME_NORMAL)
        if not len(rows):
            rows = np.flatnonzero(~F[:, np.flatnonzero(claim).max(initial=0) + 1 :].any(axis=1))
        if len(rows):  # the last equation, at a small weight, asks for the least sum
            matrix = np.vstack([F[rows].T, np.full(len(rows), _WEIGHT_OF_THE_SUM)])
            rows = rows[nnls(matrix, np.r_[claim, 0], maxiter=50 * len(rows) + 500)[0] > 0]
        if len(rows):
            triples.append(np.c_[np.full(len(rows), k), rows, np.linalg.lstsq(F[rows].T, claim)[0]])
    return _tabled(np.vstack(triples), len(claims))
