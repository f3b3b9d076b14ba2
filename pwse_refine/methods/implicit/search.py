"""An implicit set for one mode: a tuned gain, with as few planned moves as fill the maximal set."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.methods.implicit.plans import Planner, Plans
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.prepare.kernel.thinning import thinned
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step
from pwse_refine.sets.implicit import ImplicitSet, drawn_by_volume

_MANY_STATES = 14
_WORTH = 2e-3  # the share of the volume that more moves must add
_WORTH_AMONG_MANY = 0.06  # with twenty states, that is 0.3% along each ray
_FAINT = 1e-7
_LONGEST_STEP = 0.5  # of a hastened plant, as a share of the set


def implicit_set(problem: Problem, centred: Centred, bound: Halfspaces, steps: int) -> VerifiedSet | None:
    search = _Search(problem, centred, bound, steps)
    for choice, plans in _best_choices(search):
        for found in search.written_out(choice, plans):
            with suppress(Rejection, NumericalError):
                kept = VerifiedSet.of(problem, found, 0.0, strict=True)
                known = bound.around(np.zeros(problem.n)) @ np.linalg.inv(centred.model.W)
                volume, error = found.measured_within(known)
                return replace(kept, volume=volume, volume_error=error)
    return None


def _best_choices(search: _Search) -> Iterator[tuple[Choice, Plans]]:
    """Where a norm has many rows, the choices are scored on a few of them."""
    centred = search.centred
    model = thinned(search.problem, centred.model)
    rough = search
    if model is not None:
        limits = Halfspaces(model.F, model.f) & centred.limits[np.arange(len(centred.model.f), len(centred.limits))]
        rough = _Search(search.problem, replace(centred, model=model, limits=limits), search.bound, search.steps)
    for _, choice, plans in sorted(rough.run(is_brief=rough is not search), key=lambda entry: -entry[0])[:3]:
        with suppress(NumericalError):
            yield choice, plans if rough is search else search.planner.plans(*choice)


class Choice(NamedTuple):
    step_factor: float
    moves: int
    weight: float  # LQR's, on the input
    by_limits: bool  # whether the limits weigh the state, or else the ellipsoid


class _Search:
    """Each choice is scored on the same points of the upper bound's boundary, which stand for equal volumes."""

    def __init__(self, problem: Problem, centred: Centred, bound: Halfspaces, steps: int) -> None:
        self.problem = problem
        self.centred = centred
        self.bound = bound
        self.steps = steps
        self.planner = Planner(centred.model, centred.limits, 1e-6 + 10 * rounding(centred.model))
        self._probes = drawn_by_volume(bound.around(np.zeros(problem.n)), 48 if problem.n < _MANY_STATES else 24, 0)
        self._tried: dict[Choice, tuple[float, Plans | None]] = {}

    def run(self, is_brief: bool) -> list[tuple[float, Choice, Plans]]:
        moves = min(self.steps, 10) * bool(self.planner.directions.size)
        best = self._untuned(moves) if is_brief or self.problem.n >= _MANY_STATES else self._tuned(moves)
        if is_brief:  # a gentle gain has a long tail, unless the steps have been made longer first
            best = self._lengthened(best, _WORTH)
            best = max(best, best._replace(weight=5 * best.weight), key=self._score)
        found = [(score, choice, plans) for choice, (score, plans) in self._tried.items() if plans]
        return [(np.inf if choice == best else score, choice, plans) for score, choice, plans in found]

    def written_out(self, choice: Choice, plans: Plans) -> Iterator[ImplicitSet]:
        """First without the moves' faint effects, on which LP solvers can break down. A wider margin pays for them."""
        effects = np.abs(plans.F[:, self.problem.n :])
        if ((effects > 1e-9) & (effects < _FAINT)).any():
            with suppress(NumericalError, np.linalg.LinAlgError, ValueError):
                model = self.centred.model
                planner = Planner(model, self.centred.limits, 400 * _FAINT + 10 * rounding(model))
                roomy = planner.plans(*choice)
                moves = roomy.F[:, self.problem.n :]
                moves[np.abs(moves) < _FAINT] = 0
                if self._share(roomy) > 0.98 * self._score(choice):
                    yield _in_user_terms(planner, roomy, choice.step_factor)
        yield _in_user_terms(self.planner, plans, choice.step_factor)

    def _tuned(self, moves: int) -> Choice:
        weights = (0.03, 1.0, 30.0) if self.planner.directions.size else (1.0,)
        best = max(
            (Choice(1.0, moves, weight, by_limits) for weight in weights for by_limits in (True, False)),
            key=self._score,
        )
        for _ in range(2):
            best = self._retuned(self._lengthened(best, _WORTH))
        return best

    def _untuned(self, moves: int) -> Choice:
        """A score takes seconds here, and most for a gentle gain. So that is tried last, and only if need be."""
        best = max((Choice(1.0, moves, weight, False) for weight in (1.0, 0.2)), key=self._score)
        best = best if self._score(best) else best._replace(weight=5.0)
        return self._lengthened(best, _WORTH_AMONG_MANY)

    def _lengthened(self, best: Choice, worth: float) -> Choice:
        """More moves while they pay; and once they are at their cap, longer steps."""
        while self.planner.directions.size:
            step_factor = best.step_factor
            moves = best.moves
            if moves < self.steps:
                longer = best._replace(moves=min(self.steps, 3 * moves // 2 + 1))
            elif 2 * step_factor * relative_step(self.planner.model) < _LONGEST_STEP:
                longer = best._replace(step_factor=2 * step_factor)
            else:
                break
            if self._score(best) and self._score(longer) < (1 + worth) * self._score(best):
                break
            best = longer
        return best

    def _retuned(self, best: Choice) -> Choice:
        for factor in (0.2, 5.0):
            for _ in range(3):
                other = best._replace(weight=best.weight * factor)
                if self._score(best) > 0.997 or self._score(other) <= (1 + _WORTH) * self._score(best):
                    break
                best = other
        return best

    def _score(self, choice: Choice) -> float:
        if choice not in self._tried:
            self._tried[choice] = 0.0, None
            with suppress(NumericalError, np.linalg.LinAlgError, ValueError):
                plans = self.planner.plans(*choice)
                self._tried[choice] = self._share(plans), plans
        return self._tried[choice][0]

    def _share(self, plans: Plans) -> float:
        gauge = ImplicitSet(plans.F, np.ones(len(plans.F)), np.zeros(self.problem.n)).gauge(self._probes)
        return float(np.mean(gauge**-self.problem.n))


def _in_user_terms(planner: Planner, plans: Plans, step_factor: float) -> ImplicitSet:
    model = planner.model
    inverse = np.linalg.inv(planner.model.W)
    H: Array = plans.F[:, : model.n] @ inverse
    found = ImplicitSet(np.c_[H, plans.F[:, model.n :]], 1 + H @ model.center, model.center)
    found.certificate = {
        "trim": model.trim.tolist(),
        "gains": [(model.input_scale[:, None] * plans.gain @ inverse).tolist()],
        "directions": (planner.directions.T * model.input_scale).tolist(),
        "successors": plans.successors,
        **({"pace": step_factor} if step_factor > 1 else {}),
    }
    return found
