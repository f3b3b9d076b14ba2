"""The same moves with no signal: the control that the other rules must beat."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array, dots
from pwse_refine.search.rules.base import Parent, Rule
from pwse_refine.search.rules.moves import Aimed, Flip, Insert, Remove, Slide, Turn


class _Blind(Rule):
    def _worth(self, parent: Parent) -> Array:
        return np.ones(len(parent._fan.rays))


class _Anywhere(_Blind, Aimed):
    def targets(self, parent: Parent, rng: np.random.Generator) -> tuple[Array, Array]:
        count = max(1, parent._spare)
        return rng.standard_normal((count, parent._fan.n)), np.ones(count)


class RandomInsert(_Anywhere, Insert):
    name = "random-insert"


class RandomSlide(_Anywhere, Slide):
    name = "random-slide"


class RandomTurn(_Blind, Turn):
    name = "random-turn"

    def field(self, parent: Parent, rng: np.random.Generator) -> Array:
        rays = parent._fan.rays
        field = rng.standard_normal(rays.shape)
        return np.asarray(field - dots(field, rays)[:, None] * rays)


class RandomFlip(_Blind, Flip):
    name = "random-flip"

    def strain(self, parent: Parent) -> Array:
        return np.ones(len(parent._fan.walls[0]))


class RandomRemove(_Blind, Remove):
    name = "random-remove"
