"""Proofs for piecewise semi-ellipsoids and ellipsoids."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.arrays import Array, applied, forms
from pwse_refine.certify.domination import Claim
from pwse_refine.certify.frame import at_rest, check_inputs, check_limits, hint, seen_from
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import InputError
from pwse_refine.geometry.inputs import InputSet
from pwse_refine.geometry.triangulation import PartitionError
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.fan_set import FanSet
from pwse_refine.sets.files import set_from_table
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.quadratic import PiecewiseQuadratic
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem

_MOST_ORTHANT_STATES = 6


class Escape(Rejection):
    """Invariance fails in these directions of the user's coordinates, worst first."""

    def __init__(self, mode: int, directions: Array, state: Array) -> None:
        super().__init__("invariance", f"in mode {mode} no input keeps this state inside", directions[0], state)
        self.mode, self.directions = mode, directions


def prove_piecewise(problem: Problem, found: PiecewiseSemiEllipsoid) -> None:
    if found.form == "gauge" and problem.m == 0:
        _prove_by_gauge(problem, found)
        return
    function = found.in_form("support").function
    cells = _convex_cells(function)
    model = at_rest(seen_from(problem, found.center, function.frame), found.certificate)
    check_limits(problem, model, cells.support(model.F), cells.support(model.F) + cells.support(-model.F))
    if not problem.mode_known and "lifted" in found.certificate:
        _prove_projection(problem, found, function)
        return
    for mode in range(len(model.A)):
        _prove_mode(model, mode, cells)
    if not problem.mode_known:
        raise Rejection(
            "invariance", "it holds if the mode is known, but nothing shows that one input serves all modes"
        )


def _prove_by_gauge(problem: Problem, found: PiecewiseSemiEllipsoid) -> None:
    """With no input, invariance is `g(Ax) <= g(x)`, and the polar need not be formed."""
    cells = _convex_cells(found.function)
    model = at_rest(seen_from(problem, found.center, found.function.to_round.T), {})
    check_limits(problem, model, cells.gauge(model.F), cells.gauge(model.F) + cells.gauge(-model.F))
    for mode, A in enumerate(model.A):
        X = Claim(cells.fan.R, cells.Q * (1 + TOLERANCE) ** 2, 0 * cells.fan.R[:, 0], A.T, cells).counterexamples()
        if len(X):
            state = model.center + model.W @ X[0] / cells.support(X[:1])[0]
            raise Rejection("invariance", f"in mode {mode} this state leaves the set", state=state)


def prove_ellipsoid(problem: Problem, found: Ellipsoid) -> None:
    """By the certificate's linear gain; failing that, as a piecewise set."""
    model = at_rest(seen_from(problem, found.center, found.frame), found.certificate)
    check_limits(problem, model, np.ones(len(model.f)), np.full(len(model.f), 2.0))
    count, n, m = model.B.shape
    given = hint(found.certificate, "gains", (count, m, n))
    gains = np.zeros((count, m, n)) if given is None else given @ model.W / model.input_scale[:, None]
    try:
        for group in model.groups:
            K = gains[group[0]]
            check_inputs(model, group, np.linalg.norm(model.G @ K, axis=1), "the certificate's gain")
            for mode in group:
                _, stretch, right = np.linalg.svd(model.A[mode] + model.B[mode] @ K)
                if not stretch[0] <= 1 + TOLERANCE:
                    reason = f"in mode {mode} the certificate's gain lets this state out"
                    raise Rejection("invariance", reason, state=model.center + model.W @ right[0])
    except Rejection:
        if n > _MOST_ORTHANT_STATES:
            raise
        prove_piecewise(problem, PiecewiseSemiEllipsoid.from_ellipsoid(found))


def _convex_cells(function: PiecewiseQuadratic) -> FanSet:
    """Prove that the pieces make a support function."""
    try:
        cells, parents = function.rounded
    except PartitionError as error:
        raise Rejection("partition", error.reason, error.direction) from None
    sizes = cells.C.diagonal(axis1=1, axis2=2).max(axis=1)
    lowest = np.linalg.eigvalsh(cells.C)[:, 0] / np.abs(sizes).clip(1e-300)
    if not lowest.min() >= -TOLERANCE / 3:
        raise Rejection("semidefiniteness", f"the matrix of piece {parents[lowest.argmin()]} has a negative eigenvalue")
    for failed, defect in zip(("continuity", "convexity"), function.defects, strict=True):
        if not defect.size <= TOLERANCE:
            reason = f"pieces {defect.pieces[0]} and {defect.pieces[1]} break it by {defect.size:.2g}"
            raise Rejection(failed, reason, defect.direction)
    if not function.is_definite:
        raise Rejection("interior", "the centre is not strictly inside the set")
    return cells


def _prove_mode(model: Model, mode: int, cells: FanSet) -> None:
    """`h(A'y) <= h(y) + h_U(-B'y)`. Any admissible input bounds `h_U` from below, so a poor choice is still sound."""
    A, B = model.A[mode], model.B[mode]
    inputs = InputSet.of(B, model.G, model.g[mode])
    check_inputs(model, [mode], (inputs.vertices @ model.G.T).max(axis=0), "a vertex of the input set")
    cones, parents = inputs.refine(cells.fan)
    if not len(parents):
        return
    relief = -inputs.pushes[inputs.best_vertex(cones.R.sum(axis=1))]
    # Squaring needs a relief that is nowhere negative. The input that holds the centre always gives zero.
    floor = -1e-9 * np.linalg.norm(relief, axis=1).clip(0, 10)
    relief[applied(cones.R, relief).min(axis=1) < floor] = 0
    Y = Claim(cones.R, cells.Q[parents] * (1 + TOLERANCE) ** 2, relief, A, cells).counterexamples()
    if len(Y):
        ahead = Y[:1] @ A
        Q = cells.Q[cells.fan.locate(ahead)[0]]
        touching = applied(Q, ahead)[0] / np.sqrt(forms(Q, ahead)[0])
        raise Escape(mode, Y @ np.linalg.inv(model.W), model.center + model.W @ touching)


def _prove_projection(problem: Problem, found: PiecewiseSemiEllipsoid, function: PiecewiseQuadratic) -> None:
    """With the mode unknown, the set must be the shadow of a set of (x, u) that is invariant for a free next u."""
    n, m = problem.n, problem.m
    try:
        lifted = set_from_table(found.certificate["lifted"])
    except InputError as error:
        raise Rejection("certificate", f"the lifted set is malformed: {error}") from None
    if isinstance(lifted, Ellipsoid):
        lifted = PiecewiseSemiEllipsoid.from_ellipsoid(lifted)
    if not isinstance(lifted, PiecewiseSemiEllipsoid) or lifted.n != n + m or (lifted.center[:n] != found.center).any():
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    H, h = block_diag(problem.state.H, problem.input.H), np.r_[problem.state.h, problem.input.h]
    extended = Problem(
        modes=[(np.vstack([np.c_[A, B], np.zeros((m, n + m))]), np.eye(n + m)[:, n:]) for A, B in problem.modes],
        mode_known=True,
        state={"H": H, "h": h, "names": [f"x{k + 1}" for k in range(n)] + [f"u{k + 1}" for k in range(m)]},
    )
    prove_piecewise(extended, lifted)
    shadow = lifted.function.composed(np.eye(n + m)[:, :n])
    for larger, smaller in ((shadow, function), (function, shadow)):
        cells, change = larger.rounded[0], larger.to_round @ smaller.frame
        Q, no_relief = cells.Q * (1 + TOLERANCE / 3) ** 2, np.zeros((len(cells.C), n))
        Y = Claim(cells.fan.R, Q, no_relief, change, smaller.rounded[0]).counterexamples()
        if len(Y):
            raise Rejection("projection", "the set is not the shadow of the lifted set", Y[0] @ larger.to_round)
