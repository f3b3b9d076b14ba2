"""Choose a proof for a polytope, and find its witnesses."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pwse_refine.certify.elimination import prove_by_elimination
from pwse_refine.certify.routes import ProofTask, Route, first_that_holds
from pwse_refine.certify.witness.inputs import Inputs, admissible
from pwse_refine.check.arithmetic.enclosures import Enclosure
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proofs.frame import frame_of, seen
from pwse_refine.check.proofs.vertices import exact_cases, points_within_limits, unit_rows, vertex_cases, vertex_leaves
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES, joggled_hull

_EXACT_FACETS, _EXACT_VERTICES = 300, 2100  # the most that are worth a proof in rationals
_UNBOUNDED_VERTICES = 5000  # more, since an unbounded polytope has no other proof
_MOST_POSSIBLE_VERTICES = 1e5  # by the upper bound theorem, roughly


def prove_polytope(task: ProofTask) -> None:
    polytope = task.safe
    n = polytope.n
    try:
        _ = polytope.F
    except InputError as error:
        raise Rejection("shape", str(error), final=True) from None
    if not polytope.is_bounded:
        first_that_holds([partial(_exactly, task, _UNBOUNDED_VERTICES)])
        return
    wide = n > MOST_HULL_STATES
    small = polytope.pieces <= _EXACT_FACETS and (
        not wide or math.comb(polytope.pieces - n // 2, n // 2) < _MOST_POSSIBLE_VERTICES
    )
    guided = wide and bool({"gains", "directions", "target"} & set(polytope.certificate))
    routes: list[Route] = []
    if guided:
        routes.append(partial(prove_by_elimination, task, fitted=False))
    if small or not wide:
        routes.append(partial(_by_vertices, task))
    if small:
        routes.append(partial(_exactly, task, _EXACT_VERTICES))
    if wide and not guided:
        routes.append(partial(prove_by_elimination, task, fitted=False))
        if task.problem.m:
            routes.append(partial(prove_by_elimination, task, fitted=True))
    first_that_holds(routes)


def _by_vertices(task: ProofTask) -> None:
    try:
        views = task.views
    except InputError as error:
        raise NumericalError(str(error)) from None
    F = seen(task.goal, Entries(views), unit_rows)[0]
    guesses, meeting = joggled_hull(F.mid)
    witnesses = views | {"vertices": guesses, "meeting": meeting}
    points = points_within_limits(task.goal, Entries(witnesses)).mid
    steer = Inputs(frame_of(task.goal, Entries(views)))
    n = task.problem.n
    inputs = []
    for _, rows in vertex_cases(task.goal, Entries(views)):
        guessed = steer(points, rows.mid[:, :n], rows.mid[:, n:-1], rows.mid[:, -1])
        inputs.append(admissible(task.problem.input, guessed))
    if any(U.dtype == object for U in inputs):
        inputs = list(map(rational, inputs))
    task.proof.by("vertices", **witnesses, inputs=np.array(inputs))


def _exactly(task: ProofTask, most_vertices: int) -> None:
    states, weights, cases = exact_cases(task.goal, most_vertices)
    m = task.problem.m
    inputs = np.empty((len(cases), len(states), m), object)
    for (group, push, needs, room), of_case in zip(cases, inputs, strict=True):
        rows, floors = _input_rows(push)
        for k, weight in enumerate(weights):
            unknowns = nearest_point(np.zeros(rows.shape[1]), rows, np.r_[weight * room - needs[:, k], floors])
            if unknowns is None:
                raise vertex_leaves(group, rounded(states[k])) if weight else _ray_leaves(group, rounded(states[k]))
            of_case[k] = unknowns if push.is_exact else unknowns[:m] - unknowns[m:]
    task.proof.by("exact vertices", inputs=inputs)


def _input_rows(push: Enclosure) -> tuple[Array, Array]:
    """Rows on some unknowns that bound `push u` from above, then rows on those unknowns alone, with their offsets.

    Where `push` has a radius, the unknowns are the positive and the negative part of u.
    """
    if push.is_exact:
        return push.mid, rational(np.zeros(0))
    count = 2 * push.mid.shape[1]
    rows = np.hstack([push.rad + push.mid, push.rad - push.mid])
    return np.vstack([rows, rational(-np.eye(count))]), rational(np.zeros(count))


def _ray_leaves(group: list[int], ray: Array) -> Rejection:
    return Rejection("invariance", "no input keeps the states far along this direction inside", ray, modes=group)
