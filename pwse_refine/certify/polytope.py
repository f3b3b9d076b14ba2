"""Choose a proof for a polytope, and find its witnesses."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from pwse_refine.certify.proof import vertices
from pwse_refine.certify.proof.centre import prove_within_rows
from pwse_refine.certify.proof.farkas import Bounds, prove_by_multipliers
from pwse_refine.certify.proof.frame import ProofFrame
from pwse_refine.certify.routes import Claim, Route, first_that_holds, proof_frame_of
from pwse_refine.certify.tolerance import facet_allowance
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.inputs import Inputs, hint
from pwse_refine.certify.witness.laws import certified_law, law_by_cuts
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact.balls import Ball
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES, joggled_hull
from pwse_refine.problem.constants import constant_states
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.polytope import Polytope

_EXACT_FACETS, _EXACT_VERTICES = 300, 2100  # the most that are worth a proof in rationals
_UNBOUNDED_VERTICES = 5000  # more, since an unbounded polytope has no other proof
_MOST_POSSIBLE_VERTICES = 1e5  # by the upper bound theorem, roughly
_PRUNED_FACETS = 3000
_PRUNING_PROGRAMS = 30_000
_PRUNING_REACH = 1.01  # the pruned rows serve the polytope times this
_TIGHTENING = 3e-9  # so that the pruned rows imply the others in spite of rounding


def check_polytope(problem: Problem, polytope: Polytope, claim: Claim) -> float:
    """Returns a bound on the excess, or raises a `Rejection`."""
    try:
        _ = polytope.F
    except InputError as error:
        raise Rejection("shape", str(error), final=True) from None
    prove_within_rows(polytope.H, polytope.h, polytope.exact_center)
    check = _Check(problem, polytope, claim)
    if not polytope.is_bounded:
        return first_that_holds([check.exactly])
    wide = problem.n > MOST_HULL_STATES
    small = polytope.pieces <= _EXACT_FACETS and (
        not wide or math.comb(polytope.pieces - problem.n // 2, problem.n // 2) < _MOST_POSSIBLE_VERTICES
    )
    guided = wide and bool({"gains", "directions", "target"} & set(polytope.certificate))
    routes: list[Route] = []
    if guided:
        routes.append(partial(check.by_multipliers, fitted=False))
    if small or not wide:
        routes.append(check.by_vertices)
    if small:
        routes.append(check.exactly)
    if wide and not guided:
        routes.append(partial(check.by_multipliers, fitted=False))
        if problem.m:
            routes.append(partial(check.by_multipliers, fitted=True))
    return first_that_holds(routes)


class _Check:
    def __init__(self, problem: Problem, polytope: Polytope, claim: Claim) -> None:
        self.problem = problem
        self.polytope = polytope
        self.claim = claim
        self.growth = claim.growth

    @cached_property
    def proof_frame(self) -> ProofFrame:
        try:
            return proof_frame_of(self.problem, self.polytope, self.claim)
        except InputError as error:
            raise NumericalError(str(error)) from None

    @cached_property
    def offsets(self) -> dict[Polytope, Array]:
        """For each end, those that the next state must obey."""
        limits = self.claim.stated_limits
        return {
            end: end.h + facet_allowance(self.problem, end, self.growth, limits) if self.growth else end.h
            for end in dict.fromkeys(self.claim.ends)
        }

    @cached_property
    def F(self) -> Ball:
        """The polytope is `Fz <= 1`."""
        H, room = self.proof_frame.start.rows(self.polytope.H, self.polytope.h)
        return H / room[:, None]

    @cached_property
    def ends(self) -> list[tuple[Ball, Ball]]:
        """For each mode, the rows F of its end `Fz <= 1`, and the offsets that the next state must obey."""
        by_end = {}
        for end, view in dict(zip(self.claim.ends, self.proof_frame.ends, strict=True)).items():
            H, room = view.rows(end.H, end.h)
            by_end[end] = H / room[:, None], view.rows(end.H, self.offsets[end])[1] / room
        return [by_end[end] for end in self.claim.ends]

    def exactly(self) -> float:
        ends = [(end.H, self.offsets[end]) for end in self.claim.ends]
        most_vertices = _EXACT_VERTICES if self.polytope.is_bounded else _UNBOUNDED_VERTICES
        vertices.prove_exactly(self.problem, self.polytope.H, self.polytope.h, ends, most_vertices)
        return self.growth

    def by_vertices(self) -> float:
        proof_frame = self.proof_frame
        points = vertices.enclosing_points(self.F, *joggled_hull(self.F.mid))
        proof_frame.check_limits(vertices.heights(points, proof_frame.F), self.polytope.H, self.polytope.h)
        # Where the end is the polytope itself, a facet on constant states alone still holds, and needs no margin.
        moving = np.asarray(self.polytope.H[:, ~constant_states(self.problem)].any(axis=1))
        if not moving.any():
            moving[:] = True
        ends = [
            (F[moving], offsets[moving]) if end is self.polytope else (F, offsets)
            for end, (F, offsets) in zip(self.claim.ends, self.ends, strict=True)
        ]
        return vertices.prove_at_points(proof_frame, points, ends, Inputs(proof_frame)) - 1

    def by_multipliers(self, fitted: bool) -> float:
        proof_frame = self.proof_frame
        inside = Bounds(self.F, Ball(np.ones(len(self.F))))
        proof_frame.check_limits(inside.above(proof_frame.F), self.polytope.H, self.polytope.h)
        ends = self.ends if fitted else self._certified_ends()
        for group in proof_frame.groups:
            if fitted:
                law = law_by_cuts(proof_frame, group, self.polytope, [F.mid for F, _ in ends])
            else:
                shrink = 1 - self.growth / 100
                law = certified_law(proof_frame, group[0], self.polytope.certificate, free=True, shrink=shrink)
            prove_by_multipliers(proof_frame, group, inside, ends, law, partial(_pruned, self.F.mid))
        return self.growth

    def _certified_ends(self) -> list[tuple[Ball, Ball]]:
        """The certificate may name a target inside the polytope, for the modes that lead back into it."""
        aim = hint(self.polytope.certificate, "target", (None, self.problem.n + 1))
        if aim is None or self.polytope not in self.claim.ends:
            return self.ends
        F, offsets = self.ends[self.claim.ends.index(self.polytope)]
        H, h = self.proof_frame.start.rows(aim[:, :-1], aim[:, -1])
        sizes = H.norm()
        # The target only steers the proof, so it may grow by half of what the next state is allowed.
        target = H / sizes[:, None], h / sizes * (1 + (offsets.mid.min() - 1) / 2)
        if Bounds(*target).first_not_implied(F, offsets) is not None:
            raise Rejection("certificate", "its target does not lie inside the polytope")
        return [target if end is self.polytope else rows for end, rows in zip(self.claim.ends, self.ends, strict=True)]


def _pruned(F: Array, rows: Halfspaces) -> Halfspaces:
    """Fewer, slightly tighter rows that should imply the rest, for states in the polytope."""
    states = np.pad(F, ((0, 0), (0, rows.H.shape[1] - F.shape[1])))
    kept = (rows & Halfspaces(states, np.full(len(F), _PRUNING_REACH))).irredundant(_PRUNED_FACETS, _PRUNING_PROGRAMS)
    return Halfspaces(unit(kept.H), kept.h - _TIGHTENING * (kept.h - kept.H @ kept.inner_point()))
