"""The job that looks at a hull: where random rays leave it, and whether its chains end inside it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.methods.hull.chains import GrowingHull
from pwse_refine.methods.hull.steering import Steered, steered
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.ellipsoids import sampled_boundary

RAYS_IN_A_BUNDLE = 256


@dataclass(frozen=True, eq=False)
class Rays:
    """For each ray: the point where it leaves the hull, the normal y there with `h(y) = 1`, and its cone's volume.

    The point is a mean of points of the `members`, with these `weights`. Points and normals are in the hull's frame.
    """

    points: Array
    normals: Array
    volumes: Array
    members: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Survey:
    bundles: tuple[Rays, ...]
    ends: tuple[Steered, ...]  # for each of its chains, with a row for each outcome


@dataclass(frozen=True, eq=False)
class SurveyJob:
    """Each bundle of rays has its own seed. So the way in which a survey is divided into jobs leaves no trace."""

    seed: tuple[int, ...]
    bundles: Array  # their numbers
    chains: Array  # those whose ends it steers

    def __call__(self, hull: GrowingHull) -> Survey:
        bundles = (bundle_of_rays(hull, np.random.default_rng((*self.seed, number))) for number in self.bundles)
        guesses = hull.chains.targets[self.chains] % len(hull.quadrics)
        ends = steered(hull.end_images(self.chains), hull.quadrics, guesses, hull.problem.margin / 2)
        return Survey(tuple(bundles), ends.rows())


def bundle_of_rays(hull: GrowingHull, rng: np.random.Generator) -> Rays:
    n = len(hull.frame)
    rays = unit(rng.standard_normal((RAYS_IN_A_BUNDLE, n)))
    sample = sampled_boundary(hull.rounded, rays, hull.problem.tuning.survey_tolerance, is_rough=True)
    heaviest = np.argsort(-sample.weights, axis=1, kind="stable")[:, : n + 2]
    return Rays(
        sample.points.astype(np.float32),
        sample.normals.astype(np.float32),
        sample.volumes * abs(np.linalg.det(hull.frame)),
        np.take_along_axis(sample.members, heaviest, axis=1).astype(np.int16),
        np.take_along_axis(sample.weights, heaviest, axis=1).astype(np.float32),
    )
