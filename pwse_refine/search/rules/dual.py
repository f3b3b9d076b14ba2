"""Rules that the duals aim."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.search import signals
from pwse_refine.search.candidate import Edit, Partition
from pwse_refine.search.rules.base import Parent, Rule, log_uniform
from pwse_refine.search.rules.moves import Aimed, Flip, Insert, Remove, Slide, Turn
from pwse_refine.search.seeds import normal_fan


class _WhereInvarianceBinds(Aimed):
    def targets(self, parent: Parent, rng: np.random.Generator) -> tuple[Array, Array]:
        return signals.wanted_rays(parent._plant, parent._set, parent._duals)


class DualInsert(_WhereInvarianceBinds, Insert):
    name = "dual-insert"


class DualSlide(_WhereInvarianceBinds, Slide):
    name = "dual-slide"


class DualTurn(Turn):
    """Follow the gradient of the optimum in the rays."""

    name = "dual-turn"

    def field(self, parent: Parent, rng: np.random.Generator) -> Array:
        return signals.with_mirrors(parent._plant, parent._fan, parent._duals.ray_pulls, sign=-1)


class DualFlip(Flip):
    name = "dual-flip"

    def strain(self, parent: Parent) -> Array:
        return signals.wall_strain(parent._set, parent._duals)


class _Ascending(Rule):
    """A change of cells seldom pays until the other rays have settled around it, so they turn before it is judged."""

    _ascends = True
    _cost = 3.0


class DualAscent(_Ascending):
    name = "dual-ascent"

    def propose(self, parent: Parent, rng: np.random.Generator) -> list[Edit]:
        return []


class InsertAndAscend(_Ascending, DualInsert):
    name = "dual-insert+ascent"


class FlipAndAscend(_Ascending, Flip):
    """With the rays free to settle afterwards, even a wall with a kink may be worth flipping."""

    name = "dual-flip+ascent"

    def strain(self, parent: Parent) -> Array:
        return np.asarray(parent._duals.walls.clip(0))


class RemoveAndAscend(_Ascending, Remove):
    name = "dual-remove+ascent"


class RebuildAndAscend(_Ascending):
    """Join the same rays afresh, as the set's own facets along them would meet. Local flips seldom get that far."""

    name = "dual-rebuild+ascent"

    def propose(self, parent: Parent, rng: np.random.Generator) -> list[Edit]:
        return []

    def _start(self, parent: Parent, rng: np.random.Generator) -> Partition:
        rays = parent._fan.rays
        noise = signals.with_mirrors(parent._plant, parent._fan, rng.standard_normal(len(rays)))
        heights = parent.support(rays) * np.exp(log_uniform(rng, 3e-4, 1e-2) * noise)
        rebuilt = normal_fan(rays / heights[:, None], parent._plant, 2 * parent._pieces)
        return parent._solved.partition if rebuilt is None else rebuilt.partition
