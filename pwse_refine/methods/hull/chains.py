"""A hull as its chains. Its first member is the largest ellipsoid, and the links of each chain follow in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.geometry.ellipsoids import Ellipsoids


@dataclass(frozen=True, eq=False)
class Chains:
    """Each array has a row for each chain. All chains are equally long."""

    links: Array  # quadrics of states and inputs, each with the factor that its program gave it
    targets: Array  # for each outcome, members that the last link did or could best map into

    def __len__(self) -> int:
        return len(self.links)

    def __getitem__(self, chosen: Array | slice) -> Chains:
        return Chains(self.links[chosen], self.targets[chosen])

    @staticmethod
    def none(problem: HullProblem, length: int) -> Chains:
        outcomes, size, _ = problem.steps.shape
        return Chains(np.zeros((0, length, size, size)), np.zeros((0, outcomes, problem.target_count), int))

    @staticmethod
    def joined(parts: Sequence[Chains]) -> Chains:
        return Chains(np.concatenate([part.links for part in parts]), np.concatenate([part.targets for part in parts]))

    def halved(self) -> Chains:
        """Twice as many. The first half of a chain ends in the second. Of an odd length, the last link is dropped."""
        half = self.length // 2
        links = self.links[:, : 2 * half].reshape(2 * len(self), half, *self.links.shape[2:])
        chain, link = np.divmod(self.targets - 1, self.length)
        renumbered = np.where(self.targets > 0, 1 + 2 * half * chain + link.clip(max=2 * half - 1), 0)
        targets = np.repeat(renumbered, 2, axis=0)
        targets[::2, :, -1] = 1 + half * (2 * np.arange(len(self))[:, None] + 1)
        return Chains(links / -links[:, :1, -1:, -1:], targets)

    @property
    def length(self) -> int:
        return int(self.links.shape[1])

    @property
    def factors(self) -> Array:
        return np.asarray(-self.links[..., -1, -1])

    @property
    def normalised(self) -> Array:
        return np.asarray(self.links / self.factors[..., None, None])


@dataclass(frozen=True, eq=False)
class GrowingHull:
    """The hull of one round. Each worker receives it once, and all the round's jobs read it."""

    problem: HullProblem
    chains: Chains
    frame: Array  # in which it is round

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """What can be worked out again does not travel."""
        return GrowingHull, (self.problem, self.chains, self.frame)

    @property
    def links(self) -> Array:
        """Every member's quadric of states and inputs."""
        first = self.problem.first_member
        return np.concatenate([first[None], self.chains.normalised.reshape(-1, *first.shape)])

    @cached_property
    def quadrics(self) -> Array:
        """Every member's quadric of states."""
        return self.problem.of_states(self.links)

    @cached_property
    def rounded(self) -> Ellipsoids:
        """The members in the coordinates of `frame`."""
        return as_ellipsoids(self.quadrics).mapped(np.linalg.inv(self.frame))

    def end_images(self, chains: Array | slice) -> Array:
        """For each of these chains and each outcome, what is left of the last link's image after its own share."""
        problem = self.problem
        last = self.chains.links[chains, -1:]
        last = last / -last[..., -1:, -1:]
        return np.asarray(problem.steps.mT @ last @ problem.steps - (1 - problem.advance) * problem.of_states(last))


def as_ellipsoids(quadrics: Array) -> Ellipsoids:
    centres = quadrics[:, :-1, -1]
    return Ellipsoids(quadrics[:, :-1, :-1] + outer(centres, centres), centres)
