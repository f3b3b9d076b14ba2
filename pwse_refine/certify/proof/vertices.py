"""A polyhedron is invariant if each of its vertices can be kept inside: convexity gives an input for the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from pwse_refine.certify.proof.frame import ProofFrame, passed_limit
from pwse_refine.certify.verdict import CLEAR, Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, chunks, distinct_rows
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.exact.balls import EPS, Ball
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.polyhedra import generators
from pwse_refine.numerics.exact.rationals import nearest_point, product, rational, rounded
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import corners

# Guesses an input u for each point z, with `free z + push u <= room`.
Steering = Callable[[Array, Array, Array, Array], Array]

_CONES_TO_TRY = 12  # for a direction that lies in just one
_ENTRIES_AT_ONCE = 400_000


def enclosing_points(F: Ball, guesses: Array, meeting: Array) -> Array:
    """Points whose hull holds `{z : Fz <= 1}`, from guessed vertices and the n rows that meet at each.

    If `F_s p >= 1`, then p reaches further than the polytope in every direction that the rows s span. Those
    cones cover the space if each ridge lies in an even number of them, and some direction is inside just one.
    """
    n = F.mid.shape[1]
    reach = (F[meeting] @ guesses[:, :, None])[..., 0]
    least = reach.lo.min()
    ridges = np.sort(meeting[:, np.array(list(combinations(range(n), n - 1)), int).reshape(n, n - 1)], axis=2)
    if not least > 0.5 or (np.bincount(distinct_rows(ridges.reshape(len(meeting) * n, n - 1))[1]) % 2).any():
        raise NumericalError("the listed vertices do not close up")
    for cone in np.argsort(-np.abs(np.linalg.det(F.mid[meeting])))[:_CONES_TO_TRY]:
        y = np.sqrt(np.arange(2, n + 2)) @ F.mid[meeting[cone]]
        # If another cone holds y as `w F_s`, then `y.p >= least sum(w)` at its guess, and `y.p <= most sum(w)` at
        # this cone's. For that, `most` must bound every row at this guess, and not only its own.
        most = (F @ guesses[cone]).hi.max()
        heights = Ball(guesses) @ y
        rivals = np.flatnonzero(heights.hi * most >= heights.lo[cone] * least * (1 - 8 * EPS))
        try:
            weights = (y[None] @ F[meeting[rivals]].inverse())[:, 0]
        except (NumericalError, np.linalg.LinAlgError):
            continue
        if (
            ((weights.lo > 0).all(axis=1) == (rivals == cone)).all()
            and (weights.hi < 0).any(axis=1).sum() == len(rivals) - 1
            and cone in rivals
        ):
            points = guesses * ((1 + 1e-13) / least)
            if ((F[meeting] @ points[:, :, None]).lo >= 1).all():
                return np.asarray(points)
    raise NumericalError("the listed vertices could not be shown to be all")


def prove_at_points(
    proof_frame: ProofFrame, points: Array, ends: Sequence[tuple[Ball, Ball]], steer: Steering
) -> float:
    """Prove that an admissible input takes each point into each mode's end `Fz <= target`. Returns the highest `Fz`."""
    problem = proof_frame.problem
    worst = -np.inf
    joint = Ball.around(problem.joint.exact_H[:, problem.n :])
    seen = Ball.around(corners(problem.disturbance.summands)) if problem.disturbance.measured else None
    for group in proof_frame.groups:
        F = {k: ends[k][0] for k in group}
        targets = Ball.joined([ends[k][1] for k in group])
        free = Ball.joined([*(F[k] @ proof_frame.A[k] for k in group), proof_frame.J])
        push = Ball.joined([*(F[k] @ proof_frame.B[k] for k in group), joint])
        for corner in range(1 if seen is None else len(seen)):
            loads = [
                proof_frame.load(k, F[k])
                if seen is None
                else F[k] @ (proof_frame.drift[k] + proof_frame.E[k] @ seen[corner])
                for k in group
            ]
            room = Ball.joined([targets - Ball.joined(loads), proof_frame.j])
            pairs = Ball.joined(
                [Ball(points), proof_frame.admissible(steer(points, free.mid, push.mid, room.mid))], axis=1
            )
            rows = Ball.joined([free, push, -room[:, None]], axis=1)
            excess, place = _highest(Ball.joined([pairs, Ball(np.ones((len(points), 1)))], axis=1), rows)
            if not excess.max() <= 0:
                state = proof_frame.start.state(points[place[excess.argmax()]])
                raise _vertex_leaves(group, state, final=excess[: len(targets)].max(initial=0) > CLEAR)
            worst = max(worst, (excess[: len(targets)] + targets.hi).max(initial=-np.inf))
    return float(worst)


def heights(points: Array, rows: Ball) -> Array:
    """A bound on each row over the points."""
    return _highest(Ball(points), rows)[0]


def _highest(points: Ball, rows: Ball) -> tuple[Array, Array]:
    """For each row a bound on its product with any point, and the worst point. One error bound serves them all."""
    top = np.full(len(rows), -np.inf)
    place = np.zeros(len(rows), int)
    for part in chunks(len(rows), len(points), _ENTRIES_AT_ONCE) if len(rows) else ():
        check_time()
        products = rows.mid[part] @ points.mid.T
        place[part] = products.argmax(axis=1)
        top[part] = products[np.arange(len(products)), place[part]]
    error = (rows @ Ball(points.size.max(axis=0), points.rad.max(axis=0))).rad
    return Ball(top, error).hi, place


def prove_exactly(
    problem: Problem, H: Array, h: Array, ends: Sequence[tuple[Array, Array]], most_vertices: int
) -> None:
    """The same in rationals, for `{Hx <= h}` and ends of that form. It needs no margin, and takes rays."""
    polyhedron = generators(H, h, most_vertices)
    n = problem.n
    # A direction of recession is a vertex at infinity: it meets every constant with weight zero.
    states = np.vstack([polyhedron.points, polyhedron.rays, polyhedron.lines, -polyhedron.lines])
    weights = rational(np.arange(len(states)) < len(polyhedron.points))
    passed = product(states, problem.state.exact_H.T) - np.outer(weights, rational(problem.state.h))
    for k, row in np.argwhere(passed > 0)[::-1][:1]:
        reach = np.ptp(rounded(polyhedron.points) @ problem.state.H[row]) or 1.0
        raise passed_limit(problem, row, float(passed[k, row]) / reach if weights[k] else np.inf)
    joint = problem.joint.exact_H
    disturbance = problem.disturbance
    ranges = corners(disturbance.summands)[:, None, None] if disturbance.measured else [disturbance.summands]
    limits = np.vstack([joint, product(problem.input.exact_H, np.eye(n + problem.m)[n:])])
    for group in problem.groups:
        steps = [ends[k][0] @ problem.system.modes[k].step for k in group]
        pairs = Enclosure.joined([*(step[:, : n + problem.m] for step in steps), limits])
        free = pairs[:, :n] @ states.T
        needs = (free.mid + free.rad).T
        push, floors = _input_rows(pairs[:, n:])
        for summands in ranges:
            rooms = [
                rational(ends[k][1]) - _load(step[:, n + problem.m :], summands)
                for k, step in zip(group, steps, strict=True)
            ]
            room = np.concatenate([*rooms, rational(problem.joint.h), rational(problem.input.h)])
            for state, weight, need in zip(states, weights, needs, strict=True):
                if nearest_point(np.zeros(push.shape[1]), push, np.r_[weight * room - need, floors]) is None:
                    raise _vertex_leaves(group, rounded(state)) if weight else _ray_leaves(group, rounded(state))


def _input_rows(push: Enclosure) -> tuple[Array, Array]:
    """Rows on some unknowns that bound `push u` from above, then rows on those unknowns alone, with their offsets.

    Where `push` has a radius, the unknowns are the positive and the negative part of u.
    """
    if push.is_exact:
        return push.mid, rational(np.zeros(0))
    count = 2 * push.mid.shape[1]
    rows = np.hstack([push.rad + push.mid, push.rad - push.mid])
    return np.vstack([rows, rational(-np.eye(count))]), rational(np.zeros(count))


def _load(constants: Enclosure, summands: Array) -> Array:
    """The most that `constants @ (1, w)` reaches in each row."""
    total = constants.mid[:, 0] + constants.rad[:, 0]
    for points in summands:
        reach = constants[:, 1:] @ points.T
        total = total + (reach.mid + reach.rad).max(axis=1)
    return np.asarray(total)


def _vertex_leaves(group: list[int], vertex: Array, final: bool = False) -> Rejection:
    return Rejection("invariance", "no input keeps this vertex inside", state=vertex, final=final, modes=group)


def _ray_leaves(group: list[int], ray: Array) -> Rejection:
    return Rejection("invariance", "no input keeps the states far along this direction inside", ray, modes=group)
