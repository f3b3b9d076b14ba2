"""The kinds of move. Each leaves open the signal that aims it, so that signals can be compared fairly."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.search.candidate import folds
from pwse_refine.search.rules.base import Parent, Rule, drawn, log_uniform


class Aimed(Rule):
    @abstractmethod
    def targets(self, parent: Parent, rng: np.random.Generator) -> tuple[Array, Array]:
        """Directions where a ray would help, and a weight for each."""


class Insert(Aimed):
    """Add rays: one if pieces are short, and enough to use them up if they are not."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        Y, weights = self.targets(parent, rng)
        chosen = Y[drawn(weights, rng, max(1, round(parent._spare * rng.uniform(0.2, 0.7))))]
        overlap = np.abs(np.tril(unit(chosen) @ unit(chosen).T, -1)).max(axis=1, initial=0)
        chosen = chosen[overlap < 0.995]
        bulge = log_uniform(rng, 0.02, 0.5) * parent._distance(chosen)[:, None] ** 2
        return np.vstack([parent.points, parent.on_hull(chosen) * (1 + bulge)]) if len(chosen) else None


class Slide(Aimed):
    """Turn the nearest ray towards a target."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        Y, weights = self.targets(parent, rng)
        turns = np.zeros(parent.points.shape)
        Y = unit(Y[drawn(weights, rng)])
        point, side = parent._solved.partition.nearest(Y)
        turns[point] = rng.uniform(0.3, 1) * (side[:, None] * Y - unit(parent.points[point]))
        return parent._slid(turns) if turns.any() else None


class Turn(Rule):
    """Turn several rays at once, along a field."""

    @abstractmethod
    def field(self, parent: Parent, rng: np.random.Generator) -> Array:
        """For each point, a vector at right angles to it."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        field = self.field(parent, rng)
        sizes = np.linalg.norm(field, axis=1)
        # A ray that is a limit's normal sits on a kink of the optimum: any turn loses.
        on_limit = (np.abs(unit(parent.points) @ parent._setting.plant.model.F.T) > 1 - 1e-10).any(axis=1)
        chosen = drawn(sizes * ~on_limit, rng, round(log_uniform(rng, 1, len(sizes) + 1)))
        if not len(chosen):
            return None
        turns = np.zeros(field.shape)
        turns[chosen] = unit(field[chosen]) * np.sqrt(sizes[chosen, None] / sizes[chosen].max())
        return parent._slid(log_uniform(rng, 0.01, 0.12) * turns)


class Flip(Rule):
    """Flip a wall, by moving points along their rays until the hull folds the other way there."""

    @abstractmethod
    def strain(self, parent: Parent, rng: np.random.Generator) -> Array:
        """A weight for each wall."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        fan, count = parent._set.fan, len(parent.points)
        heights = 1 / np.linalg.norm(parent.points, axis=1)
        before = heights.copy()
        for fold in folds(fan, count)[drawn(self.strain(parent, rng), rng, round(log_uniform(rng, 1, 1.5 + count / 8)))]:
            share = fold * rng.uniform(0.2, 1, count)
            heights = heights - rng.uniform(1.05, 1.5) * max(fold @ heights, 1e-4) * share / (fold @ share)
        if heights.min() <= 0 or (heights == before).all():
            return None
        return np.asarray(parent.points * (before / heights)[:, None])


class Remove(Rule):
    """Take a ray away. The hull then joins its neighbours, which can pay by itself."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> Array | None:
        return np.delete(parent.points, drawn(dispensability(self.worth(parent)), rng), axis=0)


def dispensability(worth: Array) -> Array:
    return np.asarray((worth / (worth.mean() or 1) + 0.01) ** -2.0)
