"""Rules that the duals aim."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.refinement import signals
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule, drawn, log_uniform
from pwse_refine.methods.piecewise.refinement.rules.moves import (
    Aimed,
    Flip,
    Insert,
    Remove,
    Slide,
    Turn,
    dispensability,
)
from pwse_refine.methods.piecewise.refinement.seeds import normal_fan
from pwse_refine.numerics.arrays import Array


class _WhereInvarianceBinds(Aimed):
    def targets(self, parent: Incumbent, rng: np.random.Generator) -> tuple[Array, Array]:
        return signals.wanted_rays(parent.fan_problem, parent.set, parent.duals)


class DualInsert(_WhereInvarianceBinds, Insert):
    name = "dual-insert"


class DualSlide(_WhereInvarianceBinds, Slide):
    name = "dual-slide"


class DualTurn(Turn):
    """Follow the gradient of the optimum in the rays."""

    name = "dual-turn"

    def field(self, parent: Incumbent, rng: np.random.Generator) -> Array:
        return signals.with_mirrors(parent.fan_problem, parent.fan, parent.duals.ray_pulls, sign=-1)


class DualFlip(Flip):
    name = "dual-flip"

    def strain(self, parent: Incumbent) -> Array:
        return signals.wall_strain(signals.kinks(parent.set, curvature=True), parent.duals, parent.tuning.smooth_gap)


class _Ascending(SearchRule):
    """A change of cells seldom pays until the other rays have settled around it, so they turn before it is judged."""

    ascends = True
    cost = 3.0
    prior_reward = 6.0


class DualAscent(_Ascending):
    name = "dual-ascent"
    prior_reward = 150.0

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        return []


class InsertAndAscend(_Ascending, DualInsert):
    name = "dual-insert+ascent"


class FlipAndAscend(_Ascending, Flip):
    """With the rays free to settle afterwards, even a wall with a kink may be worth flipping."""

    name = "dual-flip+ascent"

    def strain(self, parent: Incumbent) -> Array:
        return np.asarray(parent.duals.walls.clip(0))


class RemoveAndAscend(_Ascending, Remove):
    name = "dual-remove+ascent"


class RebuildAndAscend(_Ascending):
    """Join the rays and a few new ones afresh, as the set's own facets would meet. Local flips seldom get that far."""

    name = "dual-rebuild+ascent"
    prior_reward = 10.0

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        return []

    def start(self, parent: Incumbent, rng: np.random.Generator) -> EditableFan:
        fan_problem = parent.fan_problem
        tuning = parent.tuning
        rays = parent.fan.rays
        spread = log_uniform(rng, *tuning.rebuild_noise)
        Y, weights = signals.wanted_rays(fan_problem, parent.set, parent.duals)
        count = int(rng.integers(tuning.fresh_rays + len(rays) // tuning.rays_per_fresh_ray))
        fresh = Y[drawn(weights, rng, count)]
        going = drawn(dispensability(self.worth(parent)), rng, len(rays))
        points = np.vstack(
            [rays / parent.set.support(rays)[:, None], tuning.fresh_depth * fresh / parent.set.support(fresh)[:, None]]
        )
        points *= np.exp(spread * rng.standard_normal((len(points), 1)))
        used = np.r_[signals.unmirrored(fan_problem, rays), np.ones(len(fresh), bool)]
        for ray in going[used[going]][: tuning.rebuild_tries]:
            if (rebuilt := normal_fan(points[used], fan_problem, parent.pieces)) is not None:
                return rebuilt.partition
            used[ray] = False
        return parent.solved.partition
