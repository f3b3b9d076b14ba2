"""Invariant polytopes from linear gains: their admissible sets, grown by backward steps."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.polytope.admissible import admissible_set, stepped_back, volume_in_constant_modes
from pwse_refine.methods.polytope.exporting import largest_verified
from pwse_refine.methods.polytope.maximal import with_margin
from pwse_refine.methods.polytope.posed import InvariantPolytopes, PolytopeProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import TooManyFacets
from pwse_refine.numerics.geometry.sphere import ball_volume
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.gains import Feedback, tuned
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.iterates import work_on_graph
from pwse_refine.prepare.lqr import lqr_gains
from pwse_refine.problem.problem import Problem

_SPARE_FACETS = 20  # an iterate may have one and a half budgets, and this many more


@dataclass(frozen=True)
class GainTuning:
    rates: tuple[float, ...] = (0.9995, 0.998, 0.99, 0.95, 0.8)  # of the ellipsoids whose gains are tried
    most_states_for_rates: int = 12  # each rate costs an SDP
    strict_tries: int = 3  # of the largest polytopes, this many are tried for a proof
    lenient_tries: int = 6
    # With several modes each overflow costs thousands of LPs, so the search then moves on to much faster gains.
    skipped_after_overflow: int = 1
    # For several modes in many states.
    inward_shares: tuple[float, ...] = (0.5, 0.2, 0.05, 0.0)  # see `admissible_set`
    overshoot: float = 1.3
    facet_growth: float = 1.4  # from one inward share to the next, at the least
    most_overflows: int = 2
    promising: float = 0.5  # of the largest promised volume
    # For one mode.
    least_tuned_steps: int = 6
    most_tuned_steps: int = 100  # a set that takes more steps to determine is too dear to tune
    tunings_in_many_states: int = 4  # in few states one will do, and backward steps do the rest
    worth_tuning: float = 1.01  # the factor on the volume
    shortening: int = 3  # of the horizon, after a failure
    least_horizon: int = 4


_TUNING = GainTuning()


def by_given_gains(posed: PolytopeProblem, gains: Array, facets: int) -> VerifiedSet | None:
    """All the states that a gain for each edge keeps safe.

    On a graph of many nodes the viability iteration finds them three times as fast as `admissible_set`'s queue would.
    """
    graph = posed.plant.graph
    laws = [Feedback.about_origin(gains[edges]).law(np.zeros((0, posed.plant.m))) for edges in graph.leaving]
    with suppress(Rejection, NumericalError):
        return with_margin(posed, facets, 3 * facets // 2 + _SPARE_FACETS, work_on_graph(graph), laws)
    return None


def by_gains(problem: Problem, centred: Centred, facets: int, tuning: GainTuning = _TUNING) -> VerifiedSet | None:
    """For one node. Step back from the largest admissible set, and from the one that has most volume for its facets."""
    posed = PolytopeProblem.of(problem, centred)
    for margin in dict.fromkeys((posed.margin, 0.0)):
        tight = posed.tightened(margin)
        if not posed.has_few_states:  # the proof by multipliers has no use for a measured disturbance
            tight = replace(tight, plant=GraphModel.of_one_node(replace(tight.model, measured=False)))
        candidates = _GainSearch(tight, centred, facets, tuning).admissible_sets()
        if candidates:
            largest = max(candidates, key=lambda polytope: polytope.volume)
            leanest = min(candidates, key=lambda polytope: polytope.facets / polytope.volume)
            for start in dict.fromkeys([largest, leanest]):
                candidates += stepped_back(tight, start, facets)
        elif centred.gains is not None and margin:
            return None  # the gains contract, so the margin is not to blame
        if margin and (kept := largest_verified(posed, candidates, strict=True, most_tries=tuning.strict_tries)):
            return kept
        if kept := largest_verified(posed, candidates, most_tries=tuning.lenient_tries):
            return kept
    return None


class _GainSearch:
    def __init__(self, posed: PolytopeProblem, centred: Centred, facets: int, tuning: GainTuning) -> None:
        self._posed = posed
        self._model = posed.model
        self._centred = centred
        self._facets = facets
        self._tuning = tuning

    def admissible_sets(self) -> list[InvariantPolytopes]:
        """Of several gains, and of the best one tuned."""
        model = self._model
        has_modes = len(model.A) > 1
        if has_modes and not self._posed.has_few_states:
            return self._contracted_sets()
        tried = []
        to_skip = 0
        for feedback in self._feedbacks():
            if to_skip:
                to_skip -= 1
                continue
            try:
                tried.append((*admissible_set(self._posed, feedback, self._facets), feedback))
            except TooManyFacets:
                to_skip = self._tuning.skipped_after_overflow if has_modes else 0
            except NumericalError:
                continue
        sets = [polytope for polytope, _, _ in tried]
        if not has_modes and model.m and tried and model.n > 2:
            sets += self._tuned_sets(*max(tried, key=lambda entry: entry[0].volume))
        return sets

    def _contracted_sets(self) -> list[InvariantPolytopes]:
        """For several modes in many states. Each try takes seconds, so the first gain that gives a set is kept."""
        tuning = self._tuning
        sets: list[InvariantPolytopes] = []
        overflows = 0
        for feedback in self._hopeful_feedbacks():
            for inward in tuning.inward_shares:
                try:
                    sets.append(admissible_set(self._posed, feedback, self._facets, inward, tuning.overshoot)[0])
                except TooManyFacets:
                    overflows += 1
                    break
                except NumericalError:  # rows that are moved far in may leave no room for the disturbance
                    continue
                if tuning.facet_growth * sets[-1].facets > self._facets:  # the next would have too many
                    break
            if sets or overflows == tuning.most_overflows:
                break
        return sets

    def _hopeful_feedbacks(self) -> list[Feedback]:
        """Those that may beat the ellipsoid. Of the most promising the fastest is first: it needs fewest facets."""
        model = self._model
        least = ball_volume(model.n) if self._centred.ellipsoid else 0.0
        promises = {}
        for feedback in self._feedbacks():
            with suppress(NumericalError):
                promises[feedback] = volume_in_constant_modes(self._posed, feedback)

        def rank(feedback: Feedback) -> tuple[bool, float]:
            slowest = np.abs(np.linalg.eigvals(model.A + model.B @ feedback.gains)).max()
            return promises[feedback] < self._tuning.promising * max(promises.values()), float(slowest)

        return sorted((feedback for feedback, volume in promises.items() if volume > least), key=rank)

    def _tuned_sets(self, start: InvariantPolytopes, steps: int, feedback: Feedback) -> list[InvariantPolytopes]:
        """Tune while it pays."""
        tuning = self._tuning
        if steps > tuning.most_tuned_steps:
            return []
        movable = self._posed.problem.center is None and not self._posed.symmetric
        horizon = 2 * max(steps, tuning.least_tuned_steps)
        best = start.volume
        sets = []
        for _ in range(1 if self._posed.has_few_states else tuning.tunings_in_many_states):
            try:
                better = tuned(self._model, feedback, horizon, movable)
                sets.append(admissible_set(self._posed, better, self._facets)[0])
            except (NumericalError, np.linalg.LinAlgError):
                horizon = max(tuning.least_horizon, horizon // tuning.shortening)
                continue
            if sets[-1].volume < tuning.worth_tuning * best:
                break
            feedback = better
            best = sets[-1].volume
        return sets

    def _feedbacks(self) -> list[Feedback]:
        """The ellipsoid's gain may barely contract, so gains with stated rates are tried too, and then LQR's."""
        model = self._model
        centred = self._centred
        if not centred.resting:
            return []
        gains = []
        if model.m and centred.gains is not None:
            gains.append(centred.gains)
            for rate in self._tuning.rates if model.n <= self._tuning.most_states_for_rates else ():
                with suppress(NumericalError):
                    gains.append(solve_ellipsoid(model, rate, share=centred.share).gains)
        return [Feedback.about_origin(gain) for gain in gains + lqr_gains(model)]
