"""Where a hull should grow: the gradient of its volume in each member, and patches of its boundary for new chains.

A moment is a sum of `(y, 1)(y, 1)'` over normals y with `h(y) = 1`, each weighted by the volume of its ray's cone. The
volume's gradient in a member's quadric is n / 2 times the moment of the boundary that the member holds up.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pwse_refine.methods.hull.chains import GrowingHull
from pwse_refine.methods.hull.surveying import Rays
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.geometry.ellipsoids import CAPPED_QUANTILE

_PATCH_COVER = 0.9  # the share of a ray's chance that a patch over it takes away
_RAYS_FOR_PATCHES = 2048


class SurveyedBoundary:
    """What a survey's rays say about the hull. Moments are those of a hull of volume 1."""

    def __init__(self, hull: GrowingHull, bundles: Sequence[Rays]) -> None:
        self._hull = hull
        self._rays = Rays(*map(np.concatenate, zip(*(vars(bundle).values() for bundle in bundles), strict=True)))
        volumes = self._rays.volumes
        self.volume = float(volumes.mean())
        # In many states one ray can carry most of the volume, and would turn every aim its way.
        capped = np.minimum(volumes, np.quantile(volumes, CAPPED_QUANTILE))
        self._shares = capped / capped.sum()

    def round_frame(self) -> Array:
        points = self._rays.points @ self._hull.frame.T
        return np.linalg.cholesky((points.T * self._shares) @ points * points.shape[1])

    def link_moments(self) -> Array:
        """For each chain and link."""
        rays = self._rays
        chains = self._hull.chains
        count, members = rays.members.shape
        entries = (rays.weights * self._shares[:, None]).astype(np.float32).ravel()
        starts = np.arange(count + 1) * members
        held = sp.csc_matrix((entries, rays.members.ravel(), starts), (1 + len(chains) * chains.length, count))
        moments = self._moments(held)[1:]
        return moments.reshape(len(chains), chains.length, *moments.shape[1:])

    def whole_moment(self) -> Array:
        return np.asarray(self._moments(self._shares[None, :_RAYS_FOR_PATCHES], normalised=True)[0])

    def patches(self, count: int, rng: np.random.Generator) -> Array:
        """The moments of random patches, each of weight 1. Each is drawn away from the earlier ones."""
        points = self._rays.points[:_RAYS_FOR_PATCHES]
        normals = self._rays.normals[:_RAYS_FOR_PATCHES]
        shares = self._shares[:_RAYS_FOR_PATCHES]
        chances = shares.copy()
        weights = np.zeros((count, len(shares)))
        for patch in weights:
            products = normals @ points[rng.choice(len(points), p=chances / chances.sum())]
            nearness = np.abs(products) if self._hull.problem.symmetric else products.clip(0)
            nearness = nearness.clip(max=1) ** self._hull.problem.tuning.patch_power
            patch[:] = shares * nearness
            chances *= 1 - _PATCH_COVER * nearness
            chances /= chances.max()
        return self._moments(weights, normalised=True)

    def _moments(self, weights: Array | sp.csc_matrix, normalised: bool = False) -> Array:
        """For each row of weights on the first rays."""
        normals = self._rays.normals[: weights.shape[1]]
        planes = np.c_[normals, np.ones(len(normals), np.float32)]
        order = planes.shape[1]
        moments = (weights @ outer(planes, planes).reshape(len(planes), -1)).reshape(-1, order, order).astype(float)
        from_frame = np.eye(order)
        from_frame[:-1, :-1] = np.linalg.inv(self._hull.frame)
        moments = from_frame.T @ moments @ from_frame
        return np.asarray(moments / moments[:, -1:, -1:] if normalised else moments)
