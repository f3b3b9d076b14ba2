"""A polyhedron is invariant if each of its vertices can be kept inside: convexity gives an input for the rest."""

from itertools import combinations

import numpy as np

from ..arithmetic import Array, Ball, Enclosure, chunks, distinct_rows, generators, product, rational, rounded
from ..claim import Goal, once
from ..errors import CLEAR, NumericalError, Rejection, check_time, require
from ..problem import PosedProblem, corners
from ..sets import Inequalities
from ..tables import Entries
from .frame import frame_of, passed_limit, seen, view_of

_CONES_TO_TRY = 12  # for a direction that lies in just one
_ENTRIES_AT_ONCE = 400_000
_MOST_EXACT_VERTICES = 5000


def polytopes_of(goal: Goal) -> list[Inequalities]:
    polytopes = goal.sets_of_kind(Inequalities)
    require(all(polytope.H.shape[1] == goal.problem.n for polytope in polytopes), "this step is for polytopes")
    return polytopes


@once
def unit_rows(stated: Inequalities, witnesses: Entries) -> Ball:
    """The set is `F (z, v) <= 1` in its view. That has the centre strictly inside."""
    n = len(stated.center)
    rows = Ball.joined([Ball(stated.H[:, :n]) @ view_of(stated, witnesses).W, Ball(stated.H[:, n:])], axis=1)
    return rows / Ball.around(stated.room)[:, None]


def by_enclosing_points(goal: Goal, witnesses: Entries) -> None:
    """In balls, for points just outside the vertices. So it needs a margin."""
    proof_frame = frame_of(goal, witnesses)
    points = points_within_limits(goal, witnesses)
    cases = vertex_cases(goal, witnesses)
    inputs = witnesses.exact("inputs", len(cases), len(points), goal.problem.m)
    for (group, rows), U in zip(cases, inputs, strict=True):
        require(goal.problem.input.admits(U), "an input breaks its limits")
        excess, place = _highest(Ball.joined([points, Ball.around(U), Ball(-np.ones((len(U), 1)))], axis=1), rows)
        if not excess.max() <= 0:
            state = proof_frame.start.state(points.mid[place[excess.argmax()]])
            raise vertex_leaves(group, state, excess[: len(rows) - len(proof_frame.j)].max(initial=0) > CLEAR)


@once
def points_within_limits(goal: Goal, witnesses: Entries) -> Ball:
    """Their hull holds the polytope, which is within its limits."""
    polytope = polytopes_of(goal)[0]
    proof_frame = frame_of(goal, witnesses)
    F = seen(goal, witnesses, unit_rows)[0]
    guesses = witnesses.floats("vertices", None, goal.problem.n)
    points = Ball(_enclosing_points(F, guesses, witnesses.indices("meeting", len(F), *guesses.shape)))
    proof_frame.check_limits(_highest(points, proof_frame.F)[0], polytope)
    return points


@once
def vertex_cases(goal: Goal, witnesses: Entries) -> list[tuple[list[int], Ball]]:
    """For all that the input can see: the modes that it must serve, and rows `[free, push, room]` on (z, u)."""
    problem = goal.problem
    proof_frame = frame_of(goal, witnesses)
    F = seen(goal, witnesses, unit_rows)[1]
    polytope = polytopes_of(goal)[0]
    is_moving = polytope.H[:, ~constant_states(problem)].any(axis=1)
    for k, end in enumerate(goal.ends):  # a facet on constant states alone still holds, and needs no margin
        if isinstance(end, Inequalities) and end.H is polytope.H and is_moving.any():
            F[k] = F[k][is_moving | (end.h < polytope.h)]
    joint = Ball.around(problem.joint.exact_H[:, problem.n :])
    seen_corners = Ball.around(corners(problem.disturbance.summands)) if problem.disturbance.measured else None
    cases = []
    for group in problem.groups:
        free = Ball.joined([*(F[k] @ proof_frame.A[k] for k in group), proof_frame.J])
        push = Ball.joined([*(F[k] @ proof_frame.B[k] for k in group), joint])
        for w in [None] if seen_corners is None else map(seen_corners.__getitem__, range(len(seen_corners))):
            room = Ball.joined([*(-proof_frame.load(k, F[k], w) + 1 for k in group), proof_frame.j])
            cases.append((group, Ball.joined([free, push, room[:, None]], axis=1)))
    return cases


def constant_states(problem: PosedProblem) -> Array:
    """For each state, whether every mode gives exactly `x+ = x`, whatever the input and the disturbance."""
    is_constant = np.ones(problem.n, bool)
    for mode in problem.system.modes:
        identity = np.eye(*mode.step.mid.shape).astype(int)
        is_constant &= ((mode.step.mid == identity) & (mode.step.rad == 0)).all(axis=1)
    return is_constant


def _enclosing_points(F: Ball, guesses: Array, meeting: Array) -> Array:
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
        rivals = np.flatnonzero(heights.hi * most >= heights.lo[cone] * least)  # rounding keeps their order
        try:
            weights = (y[None] @ F[meeting[rivals]].inverse())[:, 0]
        except (NumericalError, np.linalg.LinAlgError):
            continue
        is_alone = (weights.hi[rivals != cone] < 0).any(axis=1).all()
        if is_alone and (weights.lo[rivals == cone] > 0).all(axis=1).any():
            points = guesses * ((1 + 1e-13) / least)
            if ((F[meeting] @ points[:, :, None]).lo >= 1).all():
                return np.asarray(points)
    raise NumericalError("the listed vertices could not be shown to be all")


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


def by_exact_vertices(goal: Goal, witnesses: Entries) -> None:
    """In rationals. It needs no margin, and takes an unbounded polytope."""
    states, weights, cases = exact_cases(goal, _MOST_EXACT_VERTICES)
    inputs = witnesses.exact("inputs", len(cases), len(states), goal.problem.m)
    for (group, push, needs, room), U in zip(cases, inputs, strict=True):
        pushed = push @ U.T
        for k in np.flatnonzero((needs + pushed.mid + pushed.rad > np.outer(room, weights)).any(axis=0))[:1]:
            raise vertex_leaves(group, rounded(states[k]))


@once
def exact_cases(goal: Goal, most_vertices: int) -> tuple[Array, Array, list[tuple[list[int], Enclosure, Array, Array]]]:
    """The vertices, within the limits. A direction of recession is one at infinity, and has the weight 0 in place of 1.

    Each case has its modes, and rows that ask `needs + push u <= weight room`. Each vertex has a column of needs.
    """
    problem = goal.problem
    polytopes = dict(zip(goal.sets, polytopes_of(goal), strict=True))
    start = polytopes[goal.start]
    _ = start.room
    polyhedron = generators(start.H, start.h, most_vertices)
    states = np.vstack([polyhedron.points, polyhedron.rays, polyhedron.lines, -polyhedron.lines])
    weights = rational(np.arange(len(states)) < len(polyhedron.points))
    passed = product(states, problem.state.exact_H.T) - np.outer(weights, rational(problem.state.h))
    for k, row in np.argwhere(passed > 0)[::-1][:1]:
        reach = np.ptp(rounded(polyhedron.points) @ problem.state.H[row]) or 1.0
        raise passed_limit(problem, row, float(passed[k, row]) / reach if weights[k] else np.inf)
    disturbance = problem.disturbance
    ranges = corners(disturbance.summands)[:, None, None] if disturbance.measured else [disturbance.summands]
    on_state, on_input, limit_room = problem.system.rows_on_input()
    size = problem.n + problem.m
    cases = []
    for group in problem.groups:
        steps = Enclosure.joined([polytopes[goal.ends[k]].H @ problem.system.modes[k].step for k in group])
        offsets = rational(np.concatenate([polytopes[goal.ends[k]].h for k in group]))
        pairs = Enclosure.joined([steps[:, :size], np.c_[on_state, on_input]])
        free = pairs[:, : problem.n] @ states.T
        needs = free.mid + free.rad
        for summands in ranges:
            room = offsets - steps.mid[:, size] - steps.rad[:, size]
            for reach in (steps[:, size + 1 :] @ points.T for points in summands):
                room = room - (reach.mid + reach.rad).max(axis=1)
            cases.append((group, pairs[:, problem.n :], needs, np.r_[room, limit_room]))
    return states, weights, cases


def vertex_leaves(group: list[int], vertex: Array, final: bool = False) -> Rejection:
    return Rejection("invariance", "no input keeps this vertex inside", state=vertex, final=final, modes=group)
