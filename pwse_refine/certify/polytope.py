"""Choose a proof for a polytope, and find its witnesses."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.certify.proof import vertices
from pwse_refine.certify.proof.farkas import Bounds, prove_by_multipliers
from pwse_refine.certify.proof.scene import Law, Scene
from pwse_refine.certify.routes import Claim, Route, first_that_holds
from pwse_refine.certify.tolerance import facet_allowance
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.inputs import Inputs, hint
from pwse_refine.certify.witness.laws import certified_law, law_by_cuts
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.exact.balls import Ball
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.geometry.polytopes import MOST_HULL_STATES, joggled_hull
from pwse_refine.sets.polytope import Polytope
from pwse_refine.systems.constants import constant_states
from pwse_refine.systems.limits import Limits
from pwse_refine.systems.problem import Problem

_EXACT_FACETS, _EXACT_VERTICES = 300, 2100  # the most that are worth a proof in rationals


def check_polytope(problem: Problem, found: Polytope, claim: Claim) -> float:
    """Returns a bound on the excess, or raises a `Rejection`."""
    try:
        _ = found.F
    except InputError as error:
        raise Rejection("shape", str(error), final=True) from None
    check = _Check(problem, found, claim.growth, claim.stated_limits)
    if not found.is_bounded:
        return first_that_holds([check.exactly])
    wide = problem.n > MOST_HULL_STATES
    small = found.pieces <= _EXACT_FACETS and (
        not wide or math.comb(found.pieces - problem.n // 2, problem.n // 2) < 1e5
    )
    guided = wide and bool({"gains", "directions", "target"} & set(found.certificate))
    routes: list[Route] = [partial(check.by_multipliers, fitted=False)] * guided
    routes += [check.by_vertices] * (small or not wide) + [check.exactly] * small
    if wide:
        routes += [partial(check.by_multipliers, fitted=False)] * (not guided)
        routes += [partial(check.by_multipliers, fitted=True)] * bool(problem.m and not guided)
    return first_that_holds(routes)


class _Check:
    def __init__(self, problem: Problem, found: Polytope, growth: float, stated: Limits) -> None:
        self.problem = problem
        self.found = found
        self.growth = growth
        self.stated = stated

    @cached_property
    def scene(self) -> Scene:
        try:
            return Scene(self.problem, self.found.center, self.found.frame)
        except InputError as error:
            raise NumericalError(str(error)) from None

    @cached_property
    def target(self) -> Array:
        """The offsets that the next state must obey."""
        if not self.growth:
            return self.found.h
        return self.found.h + facet_allowance(self.problem, self.found, self.growth, self.stated)

    @cached_property
    def rows(self) -> tuple[Ball, Ball]:
        """The polytope as `Fz <= 1`, and the target's offsets for the same rows."""
        H, room = self.scene.rows(self.found.H, self.found.h)
        return H / room[:, None], self.scene.rows(self.found.H, self.target)[1] / room

    def exactly(self) -> float:
        vertices.prove_exactly(
            self.problem, self.found.H, self.found.h, self.target, _EXACT_VERTICES if self.found.is_bounded else 5000
        )
        return self.growth

    def by_vertices(self) -> float:
        scene = self.scene
        (F, target) = self.rows
        points = vertices.enclosing_points(F, *joggled_hull(F.mid))
        scene.check_limits(vertices.heights(points, scene.F), self.found.H, self.found.h)
        # A facet on constant states alone holds after a step as it did before, so it needs no margin.
        moving = np.asarray(self.found.H[:, ~constant_states(self.problem)].any(axis=1))
        if not moving.any():
            moving[:] = True
        return vertices.prove_at_points(scene, points, F[moving], target[moving], Inputs(scene)) - 1

    def by_multipliers(self, fitted: bool) -> float:
        scene = self.scene
        (F, offsets) = self.rows
        n = self.problem.n
        inside = Bounds(F, Ball(np.ones(len(F))))
        target = (F, offsets)
        scene.check_limits(inside.above(scene.F), self.found.H, self.found.h)
        if not fitted and (aim := hint(self.found.certificate, "target", (None, n + 1))) is not None:
            H, h = scene.rows(aim[:, :-1], aim[:, -1])
            sizes = H.norm()
            # The target only steers the proof, so it may grow by half of what the next state is allowed.
            target = H / sizes[:, None], h / sizes * (1 + (offsets.mid.min() - 1) / 2)
            if Bounds(*target).first_not_implied(F, offsets) is not None:
                raise Rejection("certificate", "its target does not lie inside the polytope")
        for group in scene.groups:
            law: Law = (
                law_by_cuts(scene, group, self.found, F.mid)
                if fitted
                else certified_law(scene, group[0], self.found.certificate, free=True, shrink=1 - self.growth / 100)
            )
            prove_by_multipliers(scene, group, inside, target, law, partial(_pruned, F.mid))
        return self.growth


def _pruned(F: Array, rows: Halfspaces) -> Halfspaces:
    """Fewer, slightly tighter rows that should imply the rest, for states in the polytope."""
    states = np.pad(F, ((0, 0), (0, rows.H.shape[1] - F.shape[1])))
    kept = (rows & Halfspaces(states, np.full(len(F), 1.01))).irredundant(3000, 30_000)
    return Halfspaces(unit(kept.H), kept.h - 3e-9 * (kept.h - kept.H @ kept.inner_point()))
