"""From chains to a verified hull in the user's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.disturbances import corners
from pwse_refine.check.proofs.hull import ANY
from pwse_refine.methods.hull.chains import Chains, GrowingHull, as_ellipsoids
from pwse_refine.methods.hull.growing import ChainJob, Plan
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.methods.hull.steering import Steered, steered
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.ellipsoids import sampled_boundary
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.prepare.reduction.restoring import restored
from pwse_refine.sets.hull import Hull

VOLUME_TOLERANCE = 1e-3  # on the gauge, in the volume that a run reports


@dataclass(frozen=True, eq=False)
class Certified:
    kept: VerifiedSet | None


@dataclass(frozen=True, eq=False)
class CertifyJob:
    """A chain that does not end inside the hull is solved again, close to itself. Failing that, it is left out."""

    round: int
    chains: Chains
    ends: Steered  # for each chain and outcome
    shrinkings: Array  # for each chain
    frame: Array  # in which the hull is round
    rays: int  # for its volume

    def __call__(self, context: GrowingHull) -> Certified:
        hull = GrowingHull(context.problem, self.chains, self.frame)
        tuning = hull.problem.tuning
        ends = self.ends
        shrinkings = self.shrinkings.copy()
        for attempt in range(tuning.most_repairs + tuning.most_drops):
            is_inside = ends.are_held
            if is_inside.all():
                return Certified(self._verified(hull, ends))
            if attempt < tuning.most_repairs:
                hull, ends = _repaired(hull, ends, shrinkings)
                shrinkings[~is_inside] = 1 - (1 - shrinkings[~is_inside]) ** 2
            elif is_inside.mean() > 0.5:
                hull, ends = _with_only(hull, ends, is_inside)
        return Certified(None)

    def _verified(self, hull: GrowingHull, ends: Steered) -> VerifiedSet | None:
        problem = hull.problem
        try:
            kept = VerifiedSet.of(
                problem.reduction.problem, exported(hull, _weights(problem, hull.chains, ends)), 0.0, strict=True
            )
        except Rejection:
            return None
        n = problem.model.n
        sample = sampled_boundary(hull.rounded, directions(n, self.rays, seed=2), VOLUME_TOLERANCE)
        unit = problem.model.unit_volume * abs(float(np.linalg.det(hull.frame)))
        measured = replace(kept, volume=sample.volume * unit, volume_error=sample.volume_error * unit)
        return restored(problem.reduction, measured)


def _repaired(hull: GrowingHull, ends: Steered, shrinkings: Array) -> tuple[GrowingHull, Steered]:
    evenly = block_diag(np.linalg.inv(hull.frame @ hull.frame.T) / len(hull.frame), np.ones((1, 1)))
    aims = np.tile(evenly, (hull.chains.length, 1, 1))
    plans = (
        Plan(int(k), aims, shrinkings[k], hull.problem.tuning.repair_stiffness) for k in np.flatnonzero(~ends.are_held)
    )
    links = hull.chains.links.copy()
    members = ends.members.copy()
    for grown in ChainJob(tuple(plans))(hull):
        links[grown.number] = grown.chain.links[0]
        members[grown.number] = grown.chain.targets[0]
    changed = replace(hull, chains=replace(hull.chains, links=links))
    return changed, _steered_again(changed, members, ends.weights.copy())


def _with_only(hull: GrowingHull, ends: Steered, is_kept: Array) -> tuple[GrowingHull, Steered]:
    """The hull of some of the chains."""
    smaller = replace(hull, chains=hull.chains[is_kept])
    stays = np.r_[True, np.repeat(is_kept, hull.chains.length)]
    new_numbers = np.where(stays, np.cumsum(stays) - 1, 0)
    members = new_numbers[ends.members[is_kept]]
    weights = (ends.weights * stays[ends.members])[is_kept]
    return smaller, _steered_again(smaller, members, weights)


def _steered_again(hull: GrowingHull, members: Array, weights: Array) -> Steered:
    """After some members have changed. Weights that still hold are kept."""
    margin = hull.problem.margin / 2
    images = hull.end_images(slice(None))
    held_by = np.einsum("cjl,cjlab->cjab", weights, hull.quadrics[members])
    is_held = np.linalg.eigvalsh(held_by - images)[..., 0] >= margin
    is_lost = ~is_held
    again = steered(images[is_lost], hull.quadrics, members[is_lost], margin)
    members[is_lost] = again.members
    weights[is_lost] = again.weights
    is_held[is_lost] = again.is_held
    return Steered(members, weights, is_held)


def exported(hull: GrowingHull, weights: list[list[float]]) -> Hull:
    """In the user's coordinates. `weights` are the rows of the certificate."""
    problem = hull.problem
    model = problem.model
    n = model.n
    whole = as_ellipsoids(hull.links)
    gains = np.linalg.solve(whole.Q[:, :n, :n], whole.Q[:, :n]).mT @ np.linalg.inv(model.W)
    Q = model.W @ whole.Q[:, :n, :n] @ model.W.T
    safe = Hull((Q + Q.mT) / 2, whole.offsets[:, :n] @ model.W.T, model.center)
    modes = [mode for mode, *_ in model.uncertainty.groups]
    inputs = [model.trim[mode] + model.input_scale * whole.offsets[:, problem.inputs_in(mode)] for mode in modes]
    laws = [model.input_scale[:, None] * gains[:, problem.inputs_in(mode)] for mode in modes]
    safe.certificate = {
        "inputs": np.stack(inputs, axis=1).tolist(),
        "gains": np.stack(laws, axis=1).tolist(),
        "weights": weights,
    }
    return safe


def _weights(problem: HullProblem, chains: Chains, ends: Steered) -> list[list[float]]:
    rows: list[list[float]] = [[0, ANY, ANY, 0, problem.first_weight]]
    cases = outcome_of_each_corner(problem)
    member = 0
    for chain, factors in enumerate(chains.factors):
        for onward in [*(problem.advance * factors[1:] / factors[:-1]).tolist(), None]:
            member += 1
            if problem.advance < 1:
                rows.append([member, ANY, ANY, member, 1 - problem.advance])
            if onward is not None:
                rows.append([member, ANY, ANY, member + 1, onward])
        for mode, corner, outcome in cases:
            pairs = zip(ends.members[chain, outcome].tolist(), ends.weights[chain, outcome].tolist(), strict=True)
            rows += [[member, mode, corner, target, weight] for target, weight in pairs]
    return rows


def outcome_of_each_corner(problem: HullProblem) -> list[tuple[int, int, int]]:
    """The verifier counts the corners of the user's disturbance. Several of them can be one outcome here."""
    disturbance = problem.reduction.problem.disturbance
    spreads = rounded(corners(disturbance.summands)) - disturbance.middle
    modes = np.array([mode for mode, _ in problem.outcomes])
    added = np.array([point for _, point in problem.outcomes])
    cases = []
    for mode, E in enumerate(disturbance.E):
        points = problem.model.drift[mode] + spreads @ np.linalg.solve(problem.end_frames[mode], E).T
        distances = np.linalg.norm(points[:, None] - added, axis=2)
        if problem.symmetric:
            distances = np.minimum(distances, np.linalg.norm(points[:, None] + added, axis=2))
        nearest = np.where(modes == mode, distances, np.inf).argmin(axis=1)
        cases += [(mode, corner, int(outcome)) for corner, outcome in enumerate(nearest)]
    return cases
