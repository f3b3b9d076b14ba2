"""Invariance of a convex hull of ellipsoids, in balls.

An ellipsoid with the centre c and the shape Q has the quadric `D = [[Q - cc', c], [c', -1]]`. For a half-space
`y.z <= t`, write `s = (y, t)`: then `s'Ds = y'Qy - (t - c.y)^2`, which is at most 0 if the half-space holds it.

Let an image of a member have the quadric `D+`, and let `sum w_l D_l - D+` be definite, with no w negative. Take any
half-space s that holds the hull. It holds every member, so `s'D+s < 0`, which says `|t - c+.y| > sqrt(y'Q+y)`. These
half-spaces form a convex cone that has `(0, 1)` inside. On it `t - c+.y` never vanishes, so it is positive throughout,
and every such half-space holds the image. So the image lies in the hull.

A state of the hull is a mean of points of the members. The same mean of their inputs obeys the limits, and leads to a
mean of points of the images. A disturbance is a mean of corners. So the hull is invariant if each member is kept
inside it, for each mode and corner.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.certify.proof.frame import ProofFrame, View
from pwse_refine.certify.verdict import Rejection
from pwse_refine.numerics.arrays import Array, chunks
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.exact.balls import EPS, Ball
from pwse_refine.numerics.exact.rationals import eliminated, rational
from pwse_refine.problem.uncertainty import corners
from pwse_refine.sets.hull import Hull

ANY = -1  # in a row of weights: every mode, or every corner
_ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class HullLaw:
    """At the point x of member i, the modes of group g get `u = inputs[i, g] + gains[i, g] (x - the member's centre)`.

    A row `(i, mode, corner, l, w)` of `weights` gives member l of that mode's end the weight w, in the proof for that
    image of member i.
    """

    inputs: Array
    gains: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Members:
    """In the hull's own view. `centres` are columns."""

    shapes: Ball
    centres: Ball

    @staticmethod
    def of(view: View, hull: Hull) -> Members:
        """Only the symmetric part of Q enters a support function."""
        doubt = EPS if hull.is_rounded else 0.0
        Q = Ball(hull.Q, doubt * np.abs(hull.Q))
        offsets = Ball(hull.offsets, doubt * np.abs(hull.offsets))
        shapes = view.inverse @ ((Q + Q.T) * 0.5) @ view.inverse.T
        for k in np.flatnonzero(~are_definite(shapes)):
            exact = rational(hull.Q[k]) + rational(hull.Q[k].T)
            if hull.is_rounded or eliminated(exact, exact[:, :0]) is None:
                raise Rejection("semidefiniteness", f"the matrix of ellipsoid {k} is not positive semidefinite")
        return Members(shapes, view.inverse @ offsets[..., None])

    def heights(self, rows: Ball) -> Ball:
        """Of each member along each row. Each member may have rows of its own."""
        squares = ((rows @ self.shapes) * rows).sum()
        return (rows @ self.centres)[..., 0] + squares.sqrt()

    def points_towards(self, Y: Array, chosen: Array) -> Ball:
        """For each direction, a point of the chosen member: `c + Qy / t` is one if t is at least `sqrt(y'Qy)`."""
        stretched: Ball = (self.shapes[chosen] @ Y[..., None])[..., 0]
        lengths = (stretched * Y).sum().sqrt().hi + 1e-7 * np.linalg.norm(Y, axis=1)  # a flat member gives its centre
        return self.centres[chosen][..., 0] + stretched / Ball(lengths[:, None])

    def quadrics(self, scale: float = 1.0) -> Ball:
        centres = self.centres * scale
        top = Ball.joined([self.shapes * scale * scale - centres @ centres.T, centres], axis=2)
        bottom = Ball.joined([centres.T, Ball(-np.ones((len(centres), 1, 1)))], axis=2)
        return Ball.joined([top, bottom], axis=1)

    def flat_quadrics(self, scale: float) -> Ball:
        quadrics = self.quadrics(scale)
        return Ball(quadrics.mid.reshape(len(quadrics), -1), quadrics.rad.reshape(len(quadrics), -1))


def prove_within_limits(proof_frame: ProofFrame, members: Members) -> None:
    for part in chunks(len(members.shapes), len(proof_frame.F) * proof_frame.problem.n + 1, _ENTRIES_AT_ONCE):
        batch = Members(members.shapes[part], members.centres[part])
        proof_frame.check_limits(batch.heights(proof_frame.F).hi.max(axis=0))


def kept_members(
    proof_frame: ProofFrame, members: Members, ends: Sequence[Members], law: HullLaw, growth: float
) -> Array:
    """For each member, whether the law is admissible on it, and takes it into `1 + growth` times each mode's end."""
    problem = proof_frame.problem
    count = len(members.shapes)
    flat = {end: end.flat_quadrics(1 + growth) for end in set(ends)}
    disturbances = Ball.around(corners(problem.disturbance.summands))
    is_kept = np.ones(count, bool)
    for index, group in enumerate(proof_frame.groups):
        inputs = Ball(law.inputs[:, index, :, None])
        gains = Ball(law.gains[:, index]) @ proof_frame.start.W
        is_kept &= _is_admissible(proof_frame, members, inputs, gains)
        for mode in group:
            loop = proof_frame.B[mode] @ gains + proof_frame.A[mode]
            shapes = loop @ members.shapes @ loop.T
            centres = (
                proof_frame.A[mode] @ members.centres + proof_frame.B[mode] @ inputs + proof_frame.drift[mode][:, None]
            )
            for corner in range(len(disturbances)):
                check_time()
                images = Members(shapes, centres + (proof_frame.E[mode] @ disturbances[corner])[:, None]).quadrics()
                is_kept &= _are_dominated(images, flat[ends[mode]], _weights_for(law, mode, corner))
    return is_kept


def _is_admissible(proof_frame: ProofFrame, members: Members, inputs: Ball, gains: Ball) -> Array:
    """The input limits, and those that tie the input to the state."""
    problem = proof_frame.problem
    on_input = Ball.joined([Ball.around(problem.input.exact_H), Ball.around(problem.joint.exact_H[:, problem.n :])])
    on_state = Ball.joined([Ball(np.zeros((len(problem.input.h), problem.n))), proof_frame.J])
    room = Ball.joined([Ball(problem.input.h), proof_frame.j])
    rows = on_input @ gains + on_state
    spread = ((rows @ members.shapes) * rows).sum().sqrt()
    at_centre = (on_state @ members.centres + on_input @ inputs)[..., 0]
    return np.asarray(((at_centre + spread - room).hi <= 0).all(axis=1))


def _weights_for(law: HullLaw, mode: int, corner: int) -> Array:
    rows = law.weights
    return np.asarray(rows[np.isin(rows[:, 1], (mode, ANY)) & np.isin(rows[:, 2], (corner, ANY))])


def _are_dominated(images: Ball, quadrics: Ball, rows: Array) -> Array:
    """Whatever the rows add up to in floating point is a weight like any other, as long as it is not negative."""
    count = len(quadrics)
    is_dominated = []
    rows = rows[rows[:, 3] < count]
    for part in chunks(len(images), count, _ENTRIES_AT_ONCE):
        first = part.start
        batch = rows[(rows[:, 0] >= first) & (rows[:, 0] < part.stop)]
        weights = np.zeros((len(images[part]), count))
        np.add.at(weights, (batch[:, 0].astype(int) - first, batch[:, 3].astype(int)), batch[:, 4])
        sums = weights.clip(0) @ quadrics
        shape = images[part].mid.shape
        is_dominated.append(are_definite(Ball(sums.mid.reshape(shape), sums.rad.reshape(shape)) - images[part]))
    return np.concatenate(is_dominated)


def are_definite(matrices: Ball) -> Array:
    """Whether the symmetric matrix that each ball stands for is positive definite.

    For a guessed basis R, the diagonal of `R'MR` must outweigh the rest of each row. By Gershgorin's theorem that
    matrix is then definite. So R is invertible, and M is definite too.
    """
    basis = np.linalg.eigh(matrices.mid)[1]
    sizes = np.sqrt(np.abs(np.einsum("sji,sjk,ski->si", basis, matrices.mid, basis)).clip(1e-100))
    basis = basis / sizes[:, None]
    turned = basis.mT @ matrices @ basis
    identity = np.eye(basis.shape[-1])
    others = Ball(turned.size * (1 - identity)).sum().hi
    return np.asarray((turned.lo.diagonal(axis1=1, axis2=2) > others).all(axis=1))
