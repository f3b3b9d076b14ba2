"""A hull as its chains. Its first member is the largest ellipsoid, and the links of each chain follow in order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array, outer
from pwse_refine.geometry.ellipsoids import Ellipsoids
from pwse_refine.hulls.problem import HullProblem


@dataclass(frozen=True, eq=False)
class Chain:
    links: Array  # quadrics of states and inputs, each with the factor that `ChainProgram` gave it
    targets: Array  # for each outcome, the members that its last link did or could best map into

    @property
    def factors(self) -> Array:
        return np.asarray(-self.links[:, -1, -1])

    @property
    def normalised(self) -> Array:
        return np.asarray(self.links / self.factors[:, None, None])


def member_links(problem: HullProblem, chains: tuple[Chain, ...]) -> Array:
    """Every member's quadric of states and inputs."""
    return np.concatenate([problem.first_member[None], *(chain.normalised for chain in chains)])


def member_quadrics(problem: HullProblem, chains: tuple[Chain, ...]) -> Array:
    """Every member's quadric of states."""
    return np.asarray(problem.on_state.T @ member_links(problem, chains) @ problem.on_state)


def as_ellipsoids(quadrics: Array) -> Ellipsoids:
    centres = quadrics[:, :-1, -1]
    return Ellipsoids(quadrics[:, :-1, :-1] + outer(centres, centres), centres)
