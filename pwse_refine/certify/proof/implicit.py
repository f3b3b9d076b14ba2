"""An implicit set is invariant if its polytope of states and planned moves is, when the moves shift by one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pwse_refine.certify.proof.frame import ProofFrame, WitnessLaw, input_rows
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.exact.balls import ROUNDED_UP, Ball
from pwse_refine.numerics.exact.rationals import rational

# Guesses, for each row that is claimed, the indices and weights of the polytope's rows that add up to it.
Combiner = Callable[[Array], tuple[Array, Array]]


def reach(F: Ball, weights: Array) -> Array:
    """A bound on each `|z_j|` over `Fz <= 1`, from positive weights with `weights F` near zero.

    The slacks `s = 1 - Fz` are not negative, so their weighted sum bounds each; and a left inverse gives z from s.
    """
    X = np.linalg.solve((F.mid.T * weights**2) @ F.mid, F.mid.T * weights**2)
    ratio = (Ball(np.abs(X)) / Ball(weights)).hi.max(axis=1)
    constant = (Ball(X).sum().size + Ball(weights).sum().hi * ratio) * ROUNDED_UP
    # `|z| <= constant + loop |z|`. If `loop constant <= constant / 4`, then `|z| <= 4/3 constant`, and 1.5 is more.
    loop = (X @ F - np.eye(len(X))).size + np.outer(ratio, (weights[None] @ F).size[0])
    if not ((Ball(loop) @ constant).hi <= constant / 4).all():
        raise NumericalError("the lifted polytope could not be bounded")
    return np.asarray(1.5 * constant)


def heights(F: Ball, bound: Array, claims: Ball, index: Array, weights: Array) -> Array:
    """A bound on each claimed row over `Fz <= 1`."""
    weights = weights.clip(0)
    tops = np.zeros(len(claims))
    for count in np.unique(counts := (weights != 0).cumsum(axis=1).argmax(axis=1) + 1):
        alike = np.flatnonzero(counts == count)
        for part in (alike[part] for part in chunks(len(alike), count * len(bound))):
            shares = weights[part, :count]
            residual = claims[part] - (shares[:, None] @ F[index[part, :count]])[:, 0]
            tops[part] = (Ball(shares).sum() + Ball(residual.size) @ bound).hi
    return tops


def prove_shifted(
    proof_frame: ProofFrame, F: Ball, bound: Array, law: WitnessLaw, successors: Combiner, implied: Combiner
) -> None:
    """The columns of F are z, then the moves in order. The law uses the first move, and a zero one joins at the end."""
    n = proof_frame.problem.n
    count, width = F.mid.shape
    size = law.directions.shape[1] if width > n else 0

    def padded(rows: Ball) -> Ball:
        return Ball.joined([rows, Ball(np.zeros((len(rows), width - rows.mid.shape[1])))], axis=1)

    limits = padded(proof_frame.F)
    proof_frame.check_limits(heights(F, bound, limits, *implied(limits.mid)))
    H, room = input_rows(proof_frame.problem, proof_frame.start.exact_center, law)
    inputs = padded(Ball.around(np.hstack([H[:, :n] @ rational(proof_frame.start.W), H[:, n : n + size]])))
    if not (heights(F, bound, inputs, *implied(inputs.mid)) <= Ball.around(room).lo).all():
        raise Rejection("input limits", "the planned moves leave the input limits")
    for mode in range(len(proof_frame.A)):
        step, constant = proof_frame.closed(mode, law)
        ahead = Ball.joined([F[:, :n] @ step[:, : n + size], F[:, n : width - size]], axis=1)
        left = Ball(np.ones(count)) - F[:, :n] @ constant - proof_frame.load(mode, F[:, :n])
        for row in np.flatnonzero(~(heights(F, bound, ahead, *successors(ahead.mid)) <= left.lo))[:1]:
            reason = f"the shifted moves were not shown to keep row {row}"
            raise Rejection("invariance", reason, F.mid[row, :n] @ proof_frame.start.inverse.mid, modes=[mode])
