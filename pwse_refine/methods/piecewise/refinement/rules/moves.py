"""The kinds of move. Each leaves open the signal that aims it, so that signals can be compared fairly."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from pwse_refine.methods.piecewise.refinement.edits import Edit
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule, drawn, log_uniform
from pwse_refine.methods.piecewise.refinement.signals import unmirrored, wall_middles
from pwse_refine.numerics.arrays import Array, unit


class Aimed(SearchRule):
    @abstractmethod
    def targets(self, parent: Incumbent, rng: np.random.Generator) -> tuple[Array, Array]:
        """Directions where a ray would help, and a weight for each."""


class Insert(Aimed):
    """Add rays: one if pieces are short, and many if they are not."""

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        Y, weights = self.targets(parent, rng)
        count = max(1, round(parent.spare * rng.uniform(*parent.tuning.inserted_share)))
        return [Edit.insert(y) for y in Y[drawn(weights, rng, count)]]


class Slide(Aimed):
    """Turn the nearest ray towards a target."""

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        Y, weights = self.targets(parent, rng)
        rays = parent.fan.rays
        edits = []
        for y in unit(Y[drawn(weights, rng)]):
            nearest = rays[(rays @ y).argmax()]
            edits.append(Edit.turn(y, rng.uniform(*parent.tuning.slide) * (y - nearest)))
        return edits


class Turn(SearchRule):
    """Turn several rays at once, along a field."""

    @abstractmethod
    def field(self, parent: Incumbent, rng: np.random.Generator) -> Array:
        """For each ray, a vector at right angles to it."""

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        rays = parent.fan.rays
        field = self.field(parent, rng)
        # A ray that is a limit's normal sits on a kink of the optimum: any turn loses.
        free = (np.abs(rays @ parent.fan_problem.model.F.T) < 1 - 1e-10).all(axis=1)
        sizes = np.linalg.norm(field, axis=1) * free * unmirrored(parent.fan_problem, rays)
        chosen = drawn(sizes, rng, round(log_uniform(rng, 1, parent.tuning.turned_share * len(rays) + 1)))
        step = log_uniform(rng, *parent.tuning.turn)
        return [Edit.turn(rays[k], step * field[k] / np.sqrt(sizes[k] * sizes[chosen].max())) for k in chosen]


class Flip(SearchRule):
    """Flip a few walls. Many that are drawn cannot be flipped, and are passed over."""

    @abstractmethod
    def strain(self, parent: Incumbent) -> Array:
        """A weight for each wall."""

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        fewest, most = parent.tuning.flips
        count = round(log_uniform(rng, fewest, most + parent.tuning.flips_per_ray * len(parent.fan.rays)))
        return [Edit.flip(y) for y in wall_middles(parent.fan)[drawn(self.strain(parent), rng, count)]]


class Remove(SearchRule):
    """Take rays away, which frees pieces for other places."""

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        rays = parent.fan.rays
        weights = dispensability(self.worth(parent)) * unmirrored(parent.fan_problem, rays)
        low, high = parent.tuning.removals
        count = round(log_uniform(rng, 1, min(high, low + len(rays) / parent.tuning.rays_per_removal)))
        return [Edit.remove(y) for y in rays[drawn(weights, rng, count)]]


def dispensability(worth: Array, least_worth: float = 0.003) -> Array:
    """Weights for drawing rays to remove. Those below `least_worth` times the mean count much alike."""
    return np.asarray((worth / (worth.mean() or 1) + least_worth) ** -2.0)
