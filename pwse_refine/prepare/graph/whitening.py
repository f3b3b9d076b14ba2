"""Solve for the largest ellipsoids, make them unit balls, and repeat until they stay there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.graph.ellipsoid_program import Goal, NodeEllipsoids, solve_ellipsoids
from pwse_refine.prepare.graph.models import gains_in_user_terms
from pwse_refine.prepare.graph.share import ShareSearch, with_best_share
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.problem.model import Model
from pwse_refine.sets.ellipsoid import Ellipsoid


class Coordinates(Protocol):
    @property
    def plant(self) -> GraphModel:
        """The problem in these coordinates."""

    def fitted_to(self, ellipsoids: NodeEllipsoids) -> Self:
        """Those in which the ellipsoids are unit balls."""


_Coordinates = TypeVar("_Coordinates", bound=Coordinates)


@dataclass(frozen=True)
class Whitening:
    searches: tuple[ShareSearch, ...]  # for the first passes. The best share hardly depends on the coordinates.
    most_passes: int
    settled: float  # the change in the mean logarithm of the half-axes
    least_width: float  # in the first coordinates
    least_passes: int = 1


def whitened(start: _Coordinates, goal: Goal, tuning: Whitening) -> tuple[_Coordinates, float]:
    """The coordinates, and the disturbance's share. It raises a `NumericalError` if there are no ellipsoids."""
    coordinates = start
    for done in range(tuning.most_passes):
        try:
            if done < len(tuning.searches):
                ellipsoids = with_best_share(coordinates.plant, goal, tuning.searches[done])
            else:
                ellipsoids = solve_ellipsoids(coordinates.plant, goal)
            coordinates = coordinates.fitted_to(ellipsoids)
        except (NumericalError, np.linalg.LinAlgError) as error:
            if done:
                break
            raise NumericalError(f"no ellipsoid was found: {error}") from None
        goal = replace(goal, share=ellipsoids.share)
        _require_interior(start.plant, coordinates.plant, tuning.least_width)
        if done + 1 >= tuning.least_passes and abs(ellipsoids.log_size) < tuning.settled:
            break
    return coordinates, goal.share


def _require_interior(start: GraphModel, plant: GraphModel, least_width: float) -> None:
    for first, model in zip(start.models, plant.models, strict=True):
        width = np.linalg.svd(np.linalg.solve(first.W, model.W), compute_uv=False).min()
        if width < least_width or model.f.min(initial=1) <= 0:
            raise NumericalError("the ellipsoids shrink to nothing")


def exported_ellipsoid(model: Model, frame: Array, gains: Array) -> Ellipsoid:
    """The image of the unit ball under `frame`, in the user's coordinates, with its gains as the certificate."""
    root = model.W @ frame
    ellipsoid = Ellipsoid(root @ root.T, model.center)
    ellipsoid.certificate = {"trim": model.trim.tolist(), "gains": gains_in_user_terms(model, gains).tolist()}
    return ellipsoid
