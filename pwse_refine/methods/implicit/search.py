"""An implicit set for one mode: a tuned gain, with as few planned moves as fill the maximal set."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.implicit.plans import Planner, Plans
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.centring import Centred, rounding
from pwse_refine.prepare.graph.models import gains_in_user_terms
from pwse_refine.prepare.kernel.thinning import thinned
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.step_factor import relative_step
from pwse_refine.sets.implicit import ImplicitSet, drawn_by_volume

_MARGIN = 1e-6  # of every row, for the proof
_ROUNDING_MARGINS = 10  # that margin has this many times the model's rounding too
_NO_EFFECT = 1e-9  # of a move on a row
_FAINT = 1e-7
_MARGIN_WITHOUT_FAINT = 400 * _FAINT


@dataclass(frozen=True)
class ImplicitTuning:
    many_states: int = 14  # from here on a score takes seconds
    probes: int = 48
    probes_among_many: int = 24
    first_moves: int = 10
    weights: tuple[float, ...] = (0.03, 1.0, 30.0)  # LQR's, to start from
    weights_among_many: tuple[float, ...] = (1.0, 0.2)
    weight_factor: float = 5.0
    most_weight_moves: int = 3  # in each direction
    passes: int = 2  # over the moves and the weight
    worth: float = 2e-3  # the share of the volume that a change must add
    worth_among_many: float = 0.06  # with twenty states, that is 0.3% along each ray
    enough: float = 0.997  # of the upper bound
    longest_step: float = 0.5  # of a hastened plant, as a share of the set
    proof_tries: int = 3  # of the best choices
    kept_without_faint: float = 0.98  # the share of the volume that must be left, once faint effects are dropped


_TUNING = ImplicitTuning()


def implicit_set(
    problem: Problem, centred: Centred, bound: Halfspaces, steps: int, tuning: ImplicitTuning = _TUNING
) -> VerifiedSet | None:
    search = _Search(problem, centred, bound, steps, tuning)
    for choice, plans in _best_choices(search):
        for implicit in search.written_out(choice, plans):
            with suppress(Rejection, NumericalError):
                kept = VerifiedSet.of(problem, implicit, 0.0, strict=True)
                known = bound.around(np.zeros(problem.n)) @ np.linalg.inv(centred.model.W)
                volume, error = implicit.measured_within(known)
                return replace(kept, volume=volume, volume_error=error)
    return None


def _planner(centred: Centred, margin: float) -> Planner:
    return Planner(centred.model, centred.limits, margin + _ROUNDING_MARGINS * rounding(centred.model))


def _best_choices(search: _Search) -> Iterator[tuple[Choice, Plans]]:
    """Where a norm has many rows, the choices are scored on a few of them."""
    centred = search.centred
    model = thinned(search.problem, centred.model)
    rough = search
    if model is not None:
        limits = Halfspaces(model.F, model.f) & centred.limits[np.arange(len(centred.model.f), len(centred.limits))]
        thin = replace(centred, model=model, limits=limits)
        rough = _Search(search.problem, thin, search.bound, search.steps, search.tuning)
    ranked = sorted(rough.run(is_brief=rough is not search), key=lambda entry: -entry[0])
    for _, choice, plans in ranked[: search.tuning.proof_tries]:
        with suppress(NumericalError):
            yield choice, plans if rough is search else search.planner.plans(*choice)


class Choice(NamedTuple):
    step_factor: float
    moves: int
    weight: float  # LQR's, on the input
    by_limits: bool  # whether the limits weigh the state, or else the ellipsoid


class _Search:
    """Each choice is scored on the same points of the upper bound's boundary, which stand for equal volumes."""

    def __init__(
        self, problem: Problem, centred: Centred, bound: Halfspaces, steps: int, tuning: ImplicitTuning
    ) -> None:
        self.problem = problem
        self.centred = centred
        self.bound = bound
        self.steps = steps
        self.tuning = tuning
        self.planner = _planner(centred, _MARGIN)
        self._has_many_states = problem.n >= tuning.many_states
        probes = tuning.probes_among_many if self._has_many_states else tuning.probes
        self._probes = drawn_by_volume(bound.around(np.zeros(problem.n)), probes, 0)
        self._tried: dict[Choice, tuple[float, Plans | None]] = {}

    def run(self, is_brief: bool) -> list[tuple[float, Choice, Plans]]:
        moves = min(self.steps, self.tuning.first_moves) if self.planner.directions.size else 0
        best = self._untuned(moves) if is_brief or self._has_many_states else self._tuned(moves)
        if is_brief:  # a gentle gain has a long tail, unless the steps have been made longer first
            best = self._lengthened(best, self.tuning.worth)
            best = max(best, best._replace(weight=self.tuning.weight_factor * best.weight), key=self._score)
        scored = [(score, choice, plans) for choice, (score, plans) in self._tried.items() if plans]
        return [(np.inf if choice == best else score, choice, plans) for score, choice, plans in scored]

    def written_out(self, choice: Choice, plans: Plans) -> Iterator[ImplicitSet]:
        """First without the moves' faint effects, on which LP solvers can break down. A wider margin pays for them."""
        effects = np.abs(plans.F[:, self.problem.n :])
        if ((effects > _NO_EFFECT) & (effects < _FAINT)).any():
            with suppress(NumericalError, np.linalg.LinAlgError, ValueError):
                planner = _planner(self.centred, _MARGIN_WITHOUT_FAINT)
                roomy = planner.plans(*choice)
                moves = roomy.F[:, self.problem.n :]
                moves[np.abs(moves) < _FAINT] = 0
                if self._share(roomy) > self.tuning.kept_without_faint * self._score(choice):
                    yield _in_user_terms(planner, roomy, choice.step_factor)
        yield _in_user_terms(self.planner, plans, choice.step_factor)

    def _tuned(self, moves: int) -> Choice:
        weights = self.tuning.weights if self.planner.directions.size else (1.0,)
        best = max(
            (Choice(1.0, moves, weight, by_limits) for weight in weights for by_limits in (True, False)),
            key=self._score,
        )
        for _ in range(self.tuning.passes):
            best = self._retuned(self._lengthened(best, self.tuning.worth))
        return best

    def _untuned(self, moves: int) -> Choice:
        """A score takes seconds here, and most for a gentle gain. So that is tried last, and only if need be."""
        best = max((Choice(1.0, moves, weight, False) for weight in self.tuning.weights_among_many), key=self._score)
        best = best if self._score(best) else best._replace(weight=self.tuning.weight_factor)
        return self._lengthened(best, self.tuning.worth_among_many)

    def _lengthened(self, best: Choice, worth: float) -> Choice:
        """More moves while they pay; and once they are at their cap, longer steps."""
        while self.planner.directions.size:
            step_factor = best.step_factor
            moves = best.moves
            if moves < self.steps:
                longer = best._replace(moves=min(self.steps, 3 * moves // 2 + 1))
            elif 2 * step_factor * relative_step(self.planner.model) < self.tuning.longest_step:
                longer = best._replace(step_factor=2 * step_factor)
            else:
                break
            if self._score(best) and self._score(longer) < (1 + worth) * self._score(best):
                break
            best = longer
        return best

    def _retuned(self, best: Choice) -> Choice:
        tuning = self.tuning
        for factor in (1 / tuning.weight_factor, tuning.weight_factor):
            for _ in range(tuning.most_weight_moves):
                other = best._replace(weight=best.weight * factor)
                if self._score(best) > tuning.enough or self._score(other) <= (1 + tuning.worth) * self._score(best):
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
    implicit = ImplicitSet(np.c_[H, plans.F[:, model.n :]], 1 + H @ model.center, model.center)
    implicit.certificate = {
        "trim": model.trim.tolist(),
        "gains": [gains_in_user_terms(model, plans.gain).tolist()],
        "directions": (planner.directions.T * model.input_scale).tolist(),
        "successors": plans.successors,
    }
    if step_factor > 1:
        implicit.certificate = {**implicit.certificate, "pace": step_factor}
    return implicit
