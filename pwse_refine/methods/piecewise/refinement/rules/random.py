"""The same moves with no signal: the control that the other rules must beat."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule
from pwse_refine.methods.piecewise.refinement.rules.moves import Aimed, Flip, Insert, Remove, Slide, Turn
from pwse_refine.numerics.arrays import Array, dots


class _Blind(SearchRule):
    def worth(self, parent: Incumbent) -> Array:
        return np.ones(len(parent.fan.rays))


class _Anywhere(_Blind, Aimed):
    def targets(self, parent: Incumbent, rng: np.random.Generator) -> tuple[Array, Array]:
        count = max(1, parent.spare)
        return rng.standard_normal((count, parent.fan.n)), np.ones(count)


class RandomInsert(_Anywhere, Insert):
    name = "random-insert"


class RandomSlide(_Anywhere, Slide):
    name = "random-slide"


class RandomTurn(_Blind, Turn):
    name = "random-turn"

    def field(self, parent: Incumbent, rng: np.random.Generator) -> Array:
        rays = parent.fan.rays
        field = rng.standard_normal(rays.shape)
        return np.asarray(field - dots(field, rays)[:, None] * rays)


class RandomFlip(_Blind, Flip):
    name = "random-flip"

    def strain(self, parent: Incumbent) -> Array:
        return np.ones(len(parent.fan.walls[0]))


class RandomRemove(_Blind, Remove):
    name = "random-remove"
