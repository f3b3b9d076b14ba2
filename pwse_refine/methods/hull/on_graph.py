"""A hull of ellipsoids for each node. Each member maps into the hulls at the ends of the node's edges.

A sweep goes against the edges, so a new member is solved for hulls that have just grown. The members along a path are
the links of a chain. An old member leaves only once every image that needed it has solved other members to lie in. So
every edge holds at all times.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwse_refine.check.proofs.hull import ANY
from pwse_refine.methods.hull.aiming import SurveyedBoundary
from pwse_refine.methods.hull.certifying import VOLUME_TOLERANCE, exported, outcome_of_each_corner
from pwse_refine.methods.hull.chain_program import SolvedChain
from pwse_refine.methods.hull.chains import Chains, GrowingHull
from pwse_refine.methods.hull.growing import Plan, solved_for
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.methods.hull.steering import best_priced, steered
from pwse_refine.methods.hull.surveying import RAYS_IN_A_BUNDLE, bundle_of_rays
from pwse_refine.methods.hull.tuning import HullTuning, NodeHullTuning
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.ellipsoids import sampled_boundary
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.graph.centring import CentredGraph
from pwse_refine.prepare.graph.models import GraphProblem, limits_of
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.sets.hull import Hull


@dataclass(frozen=True, eq=False)
class NodeProblem(HullProblem):
    ends: Array  # the W of each mode's end

    @property
    def end_frames(self) -> Array:
        return self.ends

    @cached_property
    def first_member(self) -> Array:
        """The unit ball, which every edge takes into the next."""
        assert self.centred.gains is not None
        return self.quadric_of(np.eye(self.model.n), self.centred.gains)


@dataclass(frozen=True, eq=False)
class NodeHull:
    """The members after the first, as chains of one link. Their targets are members of each outcome's end."""

    chains: Chains
    weights: Array  # on those targets
    frame: Array  # in which it is round


def node_problems(posed: GraphProblem, centred: CentredGraph, tuning: HullTuning) -> list[NodeProblem]:
    problems = []
    graph = posed.graph
    for node, model in enumerate(posed.models(centred.frames)):
        gains = None if centred.gains is None else centred.gains[graph.leaving[node]]
        at_node = Centred(model, limits_of(model), True, centred.symmetric, centred.margin, gains, None, centred.share)
        ends = centred.frames.W[graph.successors[node]]
        problems.append(NodeProblem(Reduction.none(posed.problems[node]), at_node, ends, tuning=tuning))
    return problems


class NodeHulls:
    """The hulls of all nodes, while one job changes them."""

    def __init__(self, posed: GraphProblem, problems: list[NodeProblem], start: tuple[NodeHull, ...]) -> None:
        self._graph = posed.graph
        self._tuning = problems[0].tuning.graph
        empty = [Chains.none(problem, 1) for problem in problems]
        start = start or tuple(NodeHull(none, np.zeros(none.targets.shape), np.eye(posed.n)) for none in empty)
        self._hulls = [
            GrowingHull(problem, hull.chains, hull.frame) for problem, hull in zip(problems, start, strict=True)
        ]
        self._weights = [hull.weights for hull in start]
        self._ends = [
            np.array([successors[mode] for mode, _ in problem.outcomes])
            for problem, successors in zip(problems, self._graph.successors, strict=True)
        ]

    @property
    def reached(self) -> tuple[NodeHull, ...]:
        return tuple(
            NodeHull(hull.chains, weights, hull.frame) for hull, weights in zip(self._hulls, self._weights, strict=True)
        )

    def sweep(self, added: int, most: int, rng: np.random.Generator) -> None:
        """At each node, add that many members for the gradient of its volume, up to `most` in all."""
        for node in self._graph.backwards:
            hull = self._hulls[node]
            rays = self._tuning.rays_for_a_member * len(hull.frame) * max(added, len(hull.chains))
            boundary = SurveyedBoundary(
                hull, [bundle_of_rays(hull, rng) for _ in range(1 + int(rays // RAYS_IN_A_BUNDLE))]
            )
            shares = boundary.link_moments()[:, 0, -1, -1]
            plans = _plans(boundary, min(added, most - 1 - len(hull.chains)), rng, self._tuning)
            solved = self._solved(node, plans, rng)
            chains = Chains.joined([hull.chains, *(chain for chain, _ in solved)])
            self._hulls[node] = GrowingHull(hull.problem, chains, boundary.round_frame())
            self._weights[node] = np.concatenate([self._weights[node], *(weights for _, weights in solved)])
            if len(chains) > min(2 * added, most - added):
                self._prune(node, 1 + np.flatnonzero(shares * len(shares) < self._tuning.idle))

    def _solved(self, node: int, plans: list[Plan], rng: np.random.Generator) -> list[tuple[Chains, Array]]:
        """The new members, each with its weights."""
        hull = self._hulls[node]
        ends = [self._hulls[end].quadrics for end in self._ends[node]]
        targets = {place: _first_targets(hull, plan, ends, rng) for place, plan in enumerate(plans)}
        has_choice = max(map(len, ends)) > hull.problem.target_count
        members = {}
        for _ in range(self._tuning.exchanges if has_choice else 1):
            if not targets:
                break
            chosen = np.array(list(targets.values()))
            quadrics = np.stack([end[chosen[:, outcome]] for outcome, end in enumerate(ends)], axis=1)
            chains = solved_for(hull, [plans[place] for place in targets], 1.0, quadrics)
            solved = {place: chain for place, chain in zip(targets, chains, strict=True) if chain is not None}
            for place, chain in solved.items():
                factor = -chain.links[0, -1, -1]
                member = Chains(chain.links[None] / factor, targets[place][None])
                members[place] = member, chain.weights[None].clip(0) / factor
            targets = {place: _better_targets(chain, targets[place], ends) for place, chain in solved.items()}
        return list(members.values())

    def _prune(self, node: int, idle: Array) -> None:
        """Drop those of the idle members that no image needs, or can do without."""
        stays = np.ones(len(self._hulls[node].quadrics), bool)
        stays[idle] = False
        starts = sorted({start for start, _ in self._graph.arrivals[node]})
        is_changing = True
        while is_changing:  # a member that must stay has images of its own
            before = stays.sum()
            for start in starts:
                self._steer_away(start, node, stays)
            is_changing = node in starts and stays.sum() > before
        numbers = np.where(stays, np.cumsum(stays) - 1, 0)
        for start in starts:
            chains = self._hulls[start].chains
            is_here = (self._ends[start] == node)[:, None]
            targets = np.where(is_here, numbers[chains.targets * is_here], chains.targets)
            self._hulls[start] = replace(self._hulls[start], chains=Chains(chains.links, targets))
        self._hulls[node] = replace(self._hulls[node], chains=self._hulls[node].chains[stays[1:]])
        self._weights[node] = self._weights[node][stays[1:]]

    def _steer_away(self, start: int, end: int, stays: Array) -> None:
        """Find the start's images weights on members of the end that stay. Where there are none, more must stay."""
        hull = self._hulls[start]
        problem = hull.problem
        targets = hull.chains.targets.copy()
        weights = self._weights[start].copy()
        is_here = (self._ends[start] == end)[:, None]
        is_lost = (is_here & (weights > 0) & ~stays[targets * is_here]).any(axis=2)
        if start == end:  # the images of a member that leaves need no place
            is_lost &= stays[1:, None]
        members, outcomes = np.nonzero(is_lost)
        steps = problem.steps[outcomes]
        images = steps.mT @ hull.chains.links[members, 0] @ steps
        kept = np.flatnonzero(stays)
        guesses = np.searchsorted(kept, targets[is_lost]).clip(max=len(kept) - 1)
        steering = steered(images, self._hulls[end].quadrics[kept], guesses, problem.margin / 2)
        moved = members[steering.is_held], outcomes[steering.is_held]
        targets[moved] = kept[steering.members[steering.is_held]]
        weights[moved] = steering.weights[steering.is_held]
        stays[targets[is_lost][weights[is_lost] > 0]] = True
        self._hulls[start] = replace(hull, chains=Chains(hull.chains.links, targets))
        self._weights[start] = weights

    def exported(self) -> list[Hull]:
        """In the user's coordinates."""
        return [exported(hull, _rows(hull, weights)) for hull, weights in zip(self._hulls, self._weights, strict=True)]

    def volume(self) -> tuple[float, float]:
        """The mean over the nodes, and its standard error."""
        n = len(self._hulls[0].frame)
        count = 2 ** max(8, 12 - int(np.log2(len(self._hulls))))
        measured = []
        for node, hull in enumerate(self._hulls):
            sample = sampled_boundary(hull.rounded, directions(n, count, seed=2 + node % 16), VOLUME_TOLERANCE)
            unit = hull.problem.model.unit_volume * abs(float(np.linalg.det(hull.frame)))
            measured.append((sample.volume * unit, sample.volume_error * unit))
        volumes, errors = np.transpose(measured)
        return float(volumes.mean()), float(np.linalg.norm(errors) / len(errors))


def _first_targets(hull: GrowingHull, plan: Plan, ends: list[Array], rng: np.random.Generator) -> Array:
    """For each outcome: those of the member that it copies, or else some that are drawn."""
    if plan.stiffness:
        return np.asarray(hull.chains.targets[plan.number])
    drawn = (np.r_[0, 1 + rng.permutation(len(end) - 1)] for end in ends)
    return np.array([np.resize(members, hull.problem.target_count) for members in drawn])


def _better_targets(chain: SolvedChain, targets: Array, ends: list[Array]) -> Array:
    by_outcome = zip(chain.step_duals[-1], ends, targets, chain.weights, strict=True)
    return np.vstack([best_priced(dual[None], end, row[None], used[None]) for dual, end, row, used in by_outcome])


def _plans(boundary: SurveyedBoundary, count: int, rng: np.random.Generator, tuning: NodeHullTuning) -> list[Plan]:
    """The members that hold up most of the boundary get a copy that follows the gradient. The rest aim at patches."""
    if count <= 0:
        return []
    evenly = tuning.least_aim * boundary.whole_moment() / count
    evenly[-1] = evenly[:, -1] = 0
    moments = boundary.link_moments()
    shares = moments[:, 0, -1, -1]
    ranks = np.argsort(-shares * rng.exponential(size=len(shares)), kind="stable")
    copied = [k for k in ranks[: round((1 - tuning.patches) * count)].tolist() if shares[k] > 0]
    plans = [Plan(k, moments[k] + evenly, 0.0, tuning.stiffness) for k in copied]
    patches = boundary.patches(count - len(copied), rng) if len(copied) < count else ()
    return plans + [Plan(0, patch[None] / count + evenly, 0.0, 0.0) for patch in patches]


def _rows(hull: GrowingHull, weights: Array) -> list[list[float]]:
    """Of the certificate."""
    problem = hull.problem
    rows: list[list[float]] = [[0, mode, ANY, 0, _first_weight(problem, mode)] for mode in range(len(problem.model.A))]
    for mode, corner, outcome in outcome_of_each_corner(problem):
        for member, (targets, row) in enumerate(zip(hull.chains.targets[:, outcome], weights[:, outcome], strict=True)):
            pairs = zip(targets.tolist(), row.tolist(), strict=True)
            rows += [[member + 1, mode, corner, target, weight] for target, weight in pairs if weight]
    return rows


def _first_weight(problem: HullProblem, mode: int) -> float:
    """That of the end's first member, in the proof for this node's."""
    share = problem.centred.share if problem.model.uncertainty.moves_centre(mode) else 0.0
    return (1 - share) * (1 - problem.centred.margin / 2)
