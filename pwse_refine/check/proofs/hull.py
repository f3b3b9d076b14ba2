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

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arithmetic import Array, Ball, chunks, eliminated, rational
from ..claim import Goal, once
from ..errors import Rejection, check_time, not_inside
from ..problem import corners
from ..sets import EllipsoidHull, Pieces, StatedSet
from ..tables import Entries
from .frame import ProofFrame, frame_of, seen, view_of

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

    def heights(self, rows: Ball) -> Ball:
        """Of each member along each row. Each member may have rows of its own."""
        squares = ((rows @ self.shapes) * rows).sum()
        return (rows @ self.centres)[..., 0] + squares.sqrt()

    def quadrics(self) -> Ball:
        top = Ball.joined([self.shapes - self.centres @ self.centres.T, self.centres], axis=2)
        bottom = Ball.joined([self.centres.T, Ball(-np.ones((len(self.centres), 1, 1)))], axis=2)
        return Ball.joined([top, bottom], axis=1)


@once
def members_of(stated: StatedSet, witnesses: Entries) -> Members:
    """An ellipsoid is a hull of one. Only the symmetric part of Q enters a support function."""
    hull = stated
    if isinstance(stated, Pieces) and stated.is_ellipsoid:
        hull = EllipsoidHull(stated.center, stated.Q, np.zeros(stated.Q.shape[:2]))
    if not isinstance(hull, EllipsoidHull):
        raise Rejection("certificate", "this step is for hulls")
    view = view_of(stated, witnesses)
    Q = Ball.around(hull.Q)
    shapes = view.inverse @ ((Q + Q.T) * 0.5) @ view.inverse.T
    for k in np.flatnonzero(~are_definite(shapes)):
        exact = rational(hull.Q[k]) + rational(hull.Q[k].T)
        if eliminated(exact, exact[:, :0]) is None:
            raise Rejection("semidefiniteness", f"the matrix of ellipsoid {k} is not positive semidefinite")
    return Members(shapes, view.inverse @ Ball.around(hull.offsets)[..., None])


def by_members(goal: Goal, witnesses: Entries) -> None:
    problem = goal.problem
    proof_frame = frame_of(goal, witnesses)
    members, ends = seen(goal, witnesses, members_of)
    _prove_centre(members, witnesses)
    for part in chunks(len(members.shapes), proof_frame.F.mid.size):
        batch = Members(members.shapes[part], members.centres[part])
        proof_frame.check_limits(batch.heights(proof_frame.F).hi.max(axis=0))
    shape = len(members.shapes), len(problem.groups), problem.m
    law = HullLaw(
        witnesses.floats("inputs", *shape),
        witnesses.floats("gains", *shape, problem.n),
        witnesses.floats("weights", None, 5),
    )
    for k in np.flatnonzero(~kept_members(proof_frame, members, ends, law))[:1]:
        raise Rejection("invariance", f"no law was found that keeps ellipsoid {k} inside the hull")


def _prove_centre(members: Members, witnesses: Entries) -> None:
    """One member holds it. Or `spanning` combines points of the members into about each axis, and its negative.

    Take any direction, with a largest entry of 1 in size. The combination for that entry has a positive product with
    it, and so has some point. The points are `c + Qy / t`, which is in its member if t is at least `sqrt(y'Qy)`.
    """
    if "spanning" not in witnesses:
        k = witnesses.indices("holder", len(members.shapes), 1)
        is_inside = are_definite(members.shapes[k] - members.centres[k] @ members.centres[k].T)[0]
    else:
        axes = np.eye(members.shapes.mid.shape[1])
        Y = witnesses.floats("directions", None, len(axes))
        chosen = witnesses.indices("members", len(members.shapes), len(Y))
        stretched: Ball = (members.shapes[chosen] @ Y[..., None])[..., 0]
        lengths = (stretched * Y).sum().sqrt().hi + 1e-7 * np.linalg.norm(Y, axis=1)  # a flat member gives its centre
        points = members.centres[chosen][..., 0] + stretched / Ball(lengths[:, None])
        misses = witnesses.floats("spanning", 2 * len(axes), len(Y)).clip(0) @ points - np.vstack([axes, -axes])
        is_inside = (Ball(misses.size).sum().hi < 1).all()
    if not is_inside:
        raise not_inside()


def kept_members(proof_frame: ProofFrame, members: Members, ends: Sequence[Members], law: HullLaw) -> Array:
    """For each member, whether the law is admissible on it, and takes it into each mode's end."""
    problem = proof_frame.problem
    count = len(members.shapes)
    flat = {end: end.quadrics().reshape(len(end.shapes), -1) for end in set(ends)}
    disturbances = Ball.around(corners(problem.disturbance.summands))
    is_kept = np.ones(count, bool)
    for index, group in enumerate(proof_frame.groups):
        inputs = Ball(law.inputs[:, index, :, None])
        gains = Ball(law.gains[:, index]) @ proof_frame.start.W
        is_kept &= _is_admissible(proof_frame, members, inputs, gains)
        for mode in group:
            loop = proof_frame.B[mode] @ gains + proof_frame.A[mode]
            shapes = loop @ members.shapes @ loop.T
            centres = proof_frame.A[mode] @ members.centres + proof_frame.B[mode] @ inputs
            for corner in range(len(disturbances)):
                check_time()
                added = proof_frame.drift[mode] + proof_frame.E[mode] @ disturbances[corner]
                images = Members(shapes, centres + added[:, None]).quadrics()
                applies = np.isin(law.weights[:, 1], (mode, ANY)) & np.isin(law.weights[:, 2], (corner, ANY))
                is_kept &= _are_dominated(images, flat[ends[mode]], law.weights[applies])
    return is_kept


def _is_admissible(proof_frame: ProofFrame, members: Members, inputs: Ball, gains: Ball) -> Array:
    """The input limits, and those that tie the input to the state."""
    exact_on_state, exact_on_input, exact_room = proof_frame.problem.system.rows_on_input()
    on_input = Ball.around(exact_on_input)
    on_state, room = proof_frame.start.rows(exact_on_state, exact_room)
    rows = on_input @ gains + on_state
    spread = ((rows @ members.shapes) * rows).sum().sqrt()
    at_centre = (on_state @ members.centres + on_input @ inputs)[..., 0]
    return np.asarray(((at_centre + spread - room).hi <= 0).all(axis=1))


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
        sums: Ball = weights.clip(0) @ quadrics
        is_dominated.append(are_definite(sums.reshape(*images[part].mid.shape) - images[part]))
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
