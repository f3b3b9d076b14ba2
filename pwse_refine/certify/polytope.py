"""Proofs for polytopes: vertex by vertex, or by Farkas multipliers where vertices are too many."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.arrays import Array, chunks, distinct_rows
from pwse_refine.certify.frame import check_inputs, check_limits, hint, seen_from
from pwse_refine.certify.verdict import Rejection
from pwse_refine.deadline import check_time
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.geometry.halfspaces import Halfspaces, TooManyFacets
from pwse_refine.geometry.polytopes import MOST_HULL_STATES, joggled_hull
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.polytope import Polytope
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem


class Bounds:
    """Upper bounds on linear forms over a polytope. The LP only suggests multipliers; arithmetic checks them."""

    def __init__(self, rows: Halfspaces) -> None:
        self.rows, self.program = rows, LinearProgram(rows.H, rows.h)
        n = rows.H.shape[1]
        # |z_i| <= value + residual |z|_inf for every i, which bounds |z|_inf itself.
        value, residual = np.max([self._combination(axis) for axis in np.vstack([np.eye(n), -np.eye(n)])], axis=0)
        self.radius = value / (1 - residual) if residual < 0.5 else np.inf

    def _combination(self, row: Array) -> tuple[float, float]:
        size = np.abs(row).max() or 1.0
        if not np.isfinite(self.program.maximum(row / size)):
            return np.inf, np.inf
        multipliers = self.program.multipliers.clip(0) * size
        return float(multipliers @ self.rows.h), float(np.abs(row - multipliers @ self.rows.H).sum())

    def above(self, row: Array) -> float:
        value, residual = self._combination(row)
        return value + residual * self.radius if residual else value

    def first_not_implied(self, rows: Halfspaces, slack: float) -> int | None:
        return next((k for k in range(len(rows)) if not self.above(rows.H[k]) <= rows.h[k] + slack), None)


def prove_polytope(problem: Problem, found: Polytope) -> None:
    try:
        W = found.frame
    except InputError as error:
        raise Rejection("shape", str(error)) from None
    F, model = found.F @ W, seen_from(problem, found.center, W)
    bounds = Bounds(Halfspaces(F, np.ones(len(F))))
    heights = np.array([bounds.above(row) for row in model.F])
    check_limits(problem, model, heights, heights + [bounds.above(-row) for row in model.F])
    corners = _corners(F) if model.n <= MOST_HULL_STATES else None
    for group in model.groups:
        if corners is None:
            _by_multipliers(model, group, bounds, found.certificate)
        else:
            _by_vertices(model, group, F, corners)


def _corners(F: Array) -> Array | None:
    """The vertices, unless Qhull had to disturb the facets by more than rounding."""
    try:
        corners, meeting = joggled_hull(F)
    except NumericalError:
        return None
    if np.abs(np.einsum("sij,sj->si", F[meeting], corners) - 1).max() > TOLERANCE / 10:
        return None
    return np.asarray(corners[distinct_rows(corners.round(9))[0]])


def _by_vertices(model: Model, group: list[int], F: Array, corners: Array) -> None:
    """Find an input for each vertex. Convexity gives one for every other state."""
    free, push = np.concatenate(F @ model.A[group]), np.concatenate(F @ model.B[group])
    room, g = 1 - (model.drift[group] @ F.T).ravel(), model.g[group[0]]
    choose = _SingleInput(push, model.G, g) if model.m == 1 else _SeveralInputs(free, push, room, model.G, g)
    for part in chunks(len(corners), len(free)):
        check_time()
        needs = corners[part] @ free.T - room
        inputs = choose(corners[part], needs)
        check_inputs(model, group, (inputs @ model.G.T).max(axis=0), "the input found for a vertex")
        excess = (needs + inputs @ push.T).max(axis=1)
        if not excess.max() <= TOLERANCE:
            state = model.center + model.W @ corners[part][excess.argmax()]
            raise Rejection("invariance", f"{_in_modes(group)} no input keeps this vertex inside", state=state)


class _SingleInput:
    """The facets and the limits each leave an interval."""

    def __init__(self, push: Array, G: Array, g: Array) -> None:
        self.push = push[:, 0]
        self.limits = -g[G[:, 0] < 0].min(initial=np.inf), g[G[:, 0] > 0].min(initial=np.inf)

    def __call__(self, corners: Array, needs: Array) -> Array:
        up, down, slack = self.push > 1e-12, self.push < -1e-12, 0.9 * TOLERANCE - needs
        high = (slack[:, up] / self.push[up]).min(axis=1, initial=1e9)
        low = (slack[:, down] / self.push[down]).max(axis=1, initial=-1e9)
        return np.asarray(np.clip((low + high) / 2, *self.limits)[:, None])


class _SeveralInputs:
    """One small LP for each vertex, over the facets that have mattered so far."""

    def __init__(self, free: Array, push: Array, room: Array, G: Array, g: Array) -> None:
        self.push, self.room, self.rows = push, room, np.c_[free, push, -np.ones(len(free))]
        self.n, self.m = free.shape[1], push.shape[1]
        self.limits, self.g = np.c_[np.zeros((len(G), self.n)), G, np.zeros(len(G))], g

    def __call__(self, corners: Array, needs: Array) -> Array:
        inputs = np.zeros((len(corners), self.m))
        if self.m:
            last = np.eye(self.n + self.m + 1)[-1]
            program = LinearProgram(np.vstack([self.limits, -last]), np.r_[self.g, 1e-3])
            for k, corner in enumerate(corners):
                program.bound_variables(corner, corner)
                for _ in range(len(self.rows)):
                    if not np.isfinite(program.maximum(-last)):
                        raise Rejection("input limits", "no input satisfies them")
                    point = program.point
                    inputs[k], excess = point[self.n : -1], needs[k] + self.push @ point[self.n : -1]
                    worst = excess.argmax()
                    if excess[worst] <= max(point[-1] + 1e-8, 0):
                        break
                    program.add(self.rows[worst][None], self.room[worst][None])
        return inputs


def _by_multipliers(model: Model, group: list[int], bounds: Bounds, certificate: Mapping[str, Any]) -> None:
    """Show that some `u = trim + K (x - center) + D v` steers each state into a target inside the polytope.

    Eliminating v leaves inequalities in x alone, and multipliers show that the facets imply each of them.
    """
    (count, n, m), scale, first = model.B.shape, model.input_scale[:, None], group[0]
    trim, gains = hint(certificate, "trim", (count, m)), hint(certificate, "gains", (count, m, n))
    free, aim = hint(certificate, "directions", (None, m)), hint(certificate, "target", (None, n + 1))
    rest = np.zeros(m) if trim is None else trim[first] / model.input_scale
    K = np.zeros((m, n)) if gains is None else gains[first] @ model.W / scale
    D = np.eye(m) if free is None else free.T / scale
    law = np.c_[K, D / np.linalg.norm(D, axis=0).clip(1e-300)]
    target = bounds.rows
    if aim is not None:
        target = Halfspaces(aim[:, :-1] @ model.W, aim[:, -1] - aim[:, :-1] @ model.center).normalised()
        if Bounds(target).first_not_implied(bounds.rows, TOLERANCE / 3) is not None:
            raise Rejection("certificate", "its target does not lie inside the polytope")
    # Slack on the target is safe in proportion to its inradius; the input limits get none.
    widened = target.h + TOLERANCE / 2 * _inner_slack(target)
    rows = Halfspaces(model.G @ law, model.g[first] - model.G @ rest)
    for mode in group:
        step = model.A[mode] @ np.eye(n, law.shape[1]) + model.B[mode] @ law
        rows &= Halfspaces(target.H @ step, widened - target.H @ (model.drift[mode] + model.B[mode] @ rest))
    try:
        while rows.H.shape[1] > n:
            rows = rows.without_last()
            if rows.H.shape[1] > n:
                rows = _pruned(rows, bounds.rows)
    except TooManyFacets:
        raise Rejection("certificate", "without a control law in it, this polytope is too large to prove") from None
    if bounds.first_not_implied(rows, 1e-11) is not None:
        state = model.center + model.W @ bounds.program.point
        raise Rejection(
            "invariance", f"{_in_modes(group)} no input was found that keeps this state inside", state=state
        )


def _inner_slack(target: Halfspaces) -> Array:
    """Each row's distance from a point inside. Widening by a share of it scales the target about that point."""
    return np.asarray(target.h - target.H @ target.inner_point())


def _pruned(rows: Halfspaces, states: Halfspaces) -> Halfspaces:
    """Fewer rows that imply the rest, for states in the polytope and inputs of any sensible size."""
    n, width = states.H.shape[1], rows.H.shape[1]
    box = np.vstack([np.eye(width)[n:], -np.eye(width)[n:]])
    rows &= Halfspaces(np.pad(states.H, ((0, 0), (0, width - n))), 1.01 * states.h)
    rows &= Halfspaces(box, np.full(len(box), 1e4))
    kept = rows.irredundant(most_programs=200_000)
    if Bounds(kept).first_not_implied(rows.normalised(), TOLERANCE / 30) is not None:
        raise Rejection("invariance", "it could be neither proved nor refuted")
    return kept


def _in_modes(group: list[int]) -> str:
    return f"in mode {group[0]}" if len(group) == 1 else "with the mode unknown"
