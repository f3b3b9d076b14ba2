"""All that stays fixed while a hull grows, in coordinates where the largest ellipsoid is the unit ball."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.hull.quadric_basis import LinkUnknowns
from pwse_refine.methods.hull.tuning import HullTuning
from pwse_refine.numerics.arrays import Array, distinct_rows
from pwse_refine.numerics.geometry.fan import upper_half
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.equilibria import FLAT
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.problem.model import Model
from pwse_refine.problem.step_factor import relative_step
from pwse_refine.sets.hull import MOST_HULL_OUTCOMES

_MOST_COORDINATES = 40  # the states, and the inputs of each mode that is known
_LEAST_ADVANCE = 1e-3
_LEAST_MARGIN = 5e-7
_WIDEST_INPUT = 100.0  # for one that has no limit. One unit of it moves the state by the ellipsoid's radius.


@dataclass(frozen=True, eq=False)
class HullProblem:
    """A link has the state and one input for each group of modes as its coordinates, and then a homogeneous one.

    An outcome is a mode with a corner of the disturbance. In a symmetric problem, links are centred at the origin, and
    one of two opposite corners stands for both.
    """

    reduction: Reduction
    centred: Centred
    tuning: HullTuning = field(default=HullTuning(), kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """The first member costs an SDP, so it travels along."""
        return {name: getattr(self, name) for name in ("reduction", "centred", "tuning", "first_member")}

    @property
    def model(self) -> Model:
        return self.centred.model

    @property
    def symmetric(self) -> bool:
        return self.centred.symmetric

    @property
    def margin(self) -> float:
        """By which every matrix inequality holds, so that rounding leaves the proof intact."""
        return _LEAST_MARGIN + 10 * rounding(self.model)

    @property
    def end_frames(self) -> Array:
        """For each mode, the W of the coordinates that its step leads into."""
        return np.tile(self.model.W, (len(self.model.A), 1, 1))

    @property
    def coordinates(self) -> int:
        return self.model.n + self.model.m * len(self.model.uncertainty.groups)

    @cached_property
    def on_state(self) -> Array:
        """Takes `(y, 1)` for a direction y of the state to the same for a link."""
        return np.eye(self.coordinates + 1)[:, [*range(self.model.n), -1]]

    def of_states(self, links: Array) -> Array:
        """The quadrics of the links' projections on the states."""
        kept = np.r_[: self.model.n, self.coordinates]
        return np.asarray(links[..., kept[:, None], kept])

    @cached_property
    def unknowns(self) -> LinkUnknowns:
        return LinkUnknowns(self.model.n, self.coordinates, self.symmetric)

    def newton_entries(self, length: int) -> int:
        """A measure of the work on a chain with so many links."""
        return length * (len(self.unknowns.link) ** 2 + 10 * self.steps.size)

    @property
    def target_count(self) -> int:
        """How many members a last link may map into, in one solve and one outcome."""
        return 2 * self.model.n + 4

    @cached_property
    def outcomes(self) -> list[tuple[int, Array]]:
        """Each is a mode, and what the drift and the disturbance add."""
        outcomes = []
        for mode in range(len(self.model.A)):
            ends = self.model.uncertainty.corners(mode, MOST_HULL_OUTCOMES)
            if self.symmetric:
                ends = np.where(upper_half(ends)[:, None], ends, -ends)
            outcomes += [(mode, end) for end in ends[np.sort(distinct_rows(ends.round(13) + 0.0)[0])]]
        return outcomes

    @cached_property
    def steps(self) -> Array:
        """For each outcome, the map from a half-space `(y, 1)` of the next state to the half-space of a link."""
        model = self.model
        steps = np.zeros((len(self.outcomes), self.coordinates + 1, model.n + 1))
        for step, (mode, added) in zip(steps, self.outcomes, strict=True):
            step[: model.n, :-1] = model.A[mode].T
            step[self.inputs_in(mode), :-1] = model.B[mode].T
            step[-1] = np.r_[-added, 1]
        return steps

    @cached_property
    def limits(self) -> Array:
        """Each is a half-space `(f, 1)` that must hold a link."""
        model = self.model
        axes = np.eye(self.coordinates)
        rows = [self.centred.limits.around(np.zeros(model.n)) @ axes[: model.n]]
        for mode, *_ in model.uncertainty.groups:
            inputs = axes[self.inputs_in(mode)]
            rows.append((model.J @ axes[: model.n] + model.G @ inputs) / model.g[mode][:, None])
            rows += [inputs / _WIDEST_INPUT, -inputs / _WIDEST_INPUT]
        F = np.vstack(rows) * (1 + self.margin)
        if self.symmetric:
            F = np.where(upper_half(F)[:, None], F, -F)
        F = F[np.sort(distinct_rows(F.round(12) + 0.0)[0])]
        return np.asarray(np.c_[F, np.ones(len(F))])

    @cached_property
    def advance(self) -> float:
        """The share of the way to the next link that one step must go. A slow plant takes many steps for each link."""
        return float(np.clip(relative_step(self.model) / self.tuning.link_step, _LEAST_ADVANCE, 1))

    @cached_property
    def first_member(self) -> Array:
        """The quadric of the largest ellipsoid that contracts by the margin, with its linear law."""
        ellipsoid = solve_ellipsoid(self.model, 1 - self.centred.margin, share=self.centred.share)
        return self.quadric_of(ellipsoid.Q, ellipsoid.gains)

    def quadric_of(self, Q: Array, gains: Array) -> Array:
        """Of an ellipsoid about the origin with a linear law, shrunk into the limits."""
        law = np.vstack([np.eye(self.model.n), *(gains[mode] for mode, *_ in self.model.uncertainty.groups)])
        shape = law @ Q @ law.T
        F = self.limits[:, :-1]
        shape /= max(1, ((F @ shape) * F).sum(axis=1).max())
        quadric = np.pad(shape, (0, 1))
        quadric[-1, -1] = -1
        return np.asarray(quadric)

    @property
    def first_weight(self) -> float:
        """The weight that the first member has in the proof for its own images."""
        return (1 - self.centred.share) * (1 - self.centred.margin / 2)

    def inputs_in(self, mode: int) -> slice:
        """The coordinates of a link that hold this mode's input."""
        first = self.model.n + self.model.m * (mode if len(self.model.uncertainty.groups) > 1 else 0)
        return slice(first, first + self.model.m)


def obstacle(problem: HullProblem) -> str | None:
    """Why no hull can be grown, if that is so."""
    centred = problem.centred
    if centred.gains is None or not centred.margin:
        return "it grows from an ellipsoid that contracts, and there is none"
    if centred.model.g.min(initial=1) < FLAT:
        return "the input at the centre lies on a limit"
    if problem.coordinates > _MOST_COORDINATES:
        return f"the states and the inputs of all known modes are more than {_MOST_COORDINATES}"
    with suppress(NumericalError):
        if len(problem.outcomes) <= MOST_HULL_OUTCOMES:
            return None
    return f"the modes times the corners of the disturbance are more than {MOST_HULL_OUTCOMES}"
