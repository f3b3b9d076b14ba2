"""Where a hull should grow: the gradient of its volume in each member, and patches of its boundary for new chains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pwse_refine.arrays import Array, outer, unit
from pwse_refine.geometry.ellipsoids import sampled_boundary
from pwse_refine.hulls.chains import Chain, as_ellipsoids, member_quadrics
from pwse_refine.hulls.problem import HullProblem

_TOLERANCE = 5e-3  # on the gauge. The normals only steer.
_PATCH_POWER = 8  # the higher, the narrower a patch


@dataclass(frozen=True, eq=False)
class Survey:
    """Means over rays. A moment is a mean of `(y, 1)(y, 1)'` over normals y with `h(y) = 1`, weighted by volume.

    The volume's gradient in a member's quadric is n / 2 times the moment of the boundary that the member holds up.
    """

    volume: float
    moments: Array  # for each member
    points_moment: Array  # the second moment of the boundary points, weighted by volume
    patches: Array  # the moments of some patches of the boundary, each of weight 1

    @staticmethod
    def joined(parts: Sequence[Survey]) -> Survey:
        means = (np.mean([getattr(part, name) for part in parts], axis=0) for name in ("moments", "points_moment"))
        volume = float(np.mean([part.volume for part in parts]))
        return Survey(volume, *means, patches=np.concatenate([part.patches for part in parts]))  # type: ignore[misc]

    @property
    def round_frame(self) -> Array:
        return np.linalg.cholesky(self.points_moment * len(self.points_moment) / self.volume)


@dataclass(frozen=True, eq=False)
class SurveyJob:
    chains: tuple[Chain, ...]
    frame: Array
    rays: int
    patches: int
    seed: tuple[int, ...]

    def __call__(self, problem: HullProblem) -> Survey:
        rng = np.random.default_rng(self.seed)
        hull = as_ellipsoids(member_quadrics(problem, self.chains))
        sample = sampled_boundary(hull, self.frame, unit(rng.standard_normal((self.rays, hull.n))), _TOLERANCE)
        # In many states one ray can carry most of the volume, and would turn every aim its way.
        volumes = np.minimum(sample.volumes, np.quantile(sample.volumes, 0.99)) / self.rays
        planes = np.c_[sample.normals, np.ones(self.rays)]
        squares = outer(planes, planes).reshape(self.rays, -1)
        rays = np.repeat(np.arange(self.rays), sample.members.shape[1])
        entries = (sample.weights * volumes[:, None]).ravel()
        held = sp.csr_matrix((entries, (sample.members.ravel(), rays)), (len(hull), self.rays))
        middles = sample.points[rng.choice(self.rays, self.patches, p=volumes / volumes.sum())]
        nearness = middles @ sample.normals.T
        near = volumes * (nearness if problem.symmetric else nearness.clip(0)) ** _PATCH_POWER
        shape = (-1, hull.n + 1, hull.n + 1)
        return Survey(
            float(volumes.sum()),
            (held @ squares).reshape(shape),
            (sample.points.T * volumes) @ sample.points,
            (near / near.sum(axis=1, keepdims=True) @ squares).reshape(shape),
        )
