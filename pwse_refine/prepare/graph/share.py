"""A pattern search for the disturbance's share, the one unknown that the ellipsoids' LMIs are not linear in."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.prepare.graph.ellipsoid_program import Goal, NodeEllipsoids, solve_ellipsoids
from pwse_refine.prepare.graph_model import GraphModel

_FIRST_ODDS = 1e-8, 0.5  # the least and the most
_WITHSTOOD = 1e-4  # the solver's error in the disturbance's scale
_HARDIEST_TOLERANCE = 1e-6  # that program only shows the way
_FAILED = -2.0  # the merit where nothing was solved. It lies below all others, ...
_PULL = 1e-3  # ... and falls by this with the logit's size, so that the search heads for even odds


@dataclass(frozen=True)
class ShareSearch:
    steps: tuple[float, ...]  # in the share's logit, one after another
    most_moves: int = 6  # with each step
    any_will_do: bool = False  # whether it ends at the first share that gives ellipsoids
    resumes: bool = False  # whether it starts from the goal's share, and not from the disturbance's size


def with_best_share(plant: GraphModel, goal: Goal, search: ShareSearch) -> NodeEllipsoids:
    if not plant.is_disturbed:
        return solve_ellipsoids(plant, replace(goal, share=0.0))
    trials = _Trials(plant, goal)
    if search.resumes and goal.share:
        odds = goal.share / (1 - goal.share)
    else:
        odds = np.clip(np.mean([model.uncertainty.largest_entry for model in plant.models]), *_FIRST_ODDS)
    logit = float(np.log(odds))
    for step in search.steps:
        for _ in range(search.most_moves):
            if search.any_will_do:
                for nearby in (logit, logit + step, logit - step):
                    if trials.merit(nearby) > 0:
                        return trials.solutions[nearby]
            best = max((logit, logit - step, logit + step), key=trials.merit)
            if best == logit:
                break
            logit = best
    if logit not in trials.solutions:
        raise NumericalError("no ellipsoid was found that withstands the disturbance")
    return trials.solutions[logit]


class _Trials:
    """By the share's logit."""

    def __init__(self, plant: GraphModel, goal: Goal) -> None:
        self.solutions: dict[float, NodeEllipsoids] = {}
        self._merits: dict[float, float] = {}
        self._plant = plant
        self._goal = goal

    def merit(self, logit: float) -> float:
        """Below zero, how far the disturbance is from being withstood. Above, it grows with the volume."""
        if logit not in self._merits:
            self._merits[logit] = self._tried(logit)
        return self._merits[logit]

    def _tried(self, logit: float) -> float:
        goal = replace(self._goal, share=1 / (1 + np.exp(-logit)))
        with suppress(NumericalError):
            ellipsoids = solve_ellipsoids(self._plant, goal)
            if abs(ellipsoids.scale - 1) < _WITHSTOOD:
                self.solutions[logit] = ellipsoids
                return float(np.exp(2 * ellipsoids.log_size))
        if not self.solutions:
            hardiest = replace(goal, hardiest=True, tolerance=max(goal.tolerance, _HARDIEST_TOLERANCE))
            with suppress(NumericalError):
                return min(0.0, solve_ellipsoids(self._plant, hardiest).scale - 1)
        return _FAILED - _PULL * abs(logit)
