"""Rules that the duals aim."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.search.rules.base import Parent, Rule
from pwse_refine.search.rules.moves import Aimed, Flip, Insert, Remove, Slide, Turn


class _AtBindingImages(Aimed):
    """Where invariance binds at y, the set needs a facet along `A'y`, the more so the further that is from a ray."""

    def targets(self, parent: Parent, rng: np.random.Generator) -> tuple[Array, Array]:
        _, images, weights = parent.binding
        real = np.linalg.norm(images, axis=1) > 1e-9
        return images[real], weights[real] * parent._distance(images[real])


class DualInsert(_AtBindingImages, Insert):
    name = "dual-insert"


class DualSlide(_AtBindingImages, Slide):
    name = "dual-slide"


class DualTurn(Turn):
    """Follow the gradient of the optimum in the rays."""

    name = "dual-turn"

    def field(self, parent: Parent, rng: np.random.Generator) -> Array:
        return parent._folded(parent._duals.ray_pulls, sign=-1)


class DualFlip(Flip):
    name = "dual-flip"

    def strain(self, parent: Parent, rng: np.random.Generator) -> Array:
        return np.asarray(parent._duals.walls.clip(0) ** 2)


class DualRemove(Remove):
    name = "dual-remove"


class _Ascending(Rule):
    """A change of cells seldom pays until the other rays have settled around it, so they turn before it is judged."""

    _ascends = True
    _cost = 3.0


class DualAscent(_Ascending):
    name = "dual-ascent"

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        return parent.points


class InsertAndAscend(_Ascending, DualInsert):
    name = "dual-insert+ascent"


class FlipAndAscend(_Ascending, DualFlip):
    name = "dual-flip+ascent"
