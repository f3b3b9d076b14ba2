"""From chains to a verified hull in the user's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.proof.hull import ANY
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.exact.rationals import rounded
from pwse_refine.geometry.ellipsoids import sampled_boundary
from pwse_refine.geometry.sphere import directions
from pwse_refine.hulls.chains import Chain, as_ellipsoids, member_links, member_quadrics
from pwse_refine.hulls.problem import HullProblem
from pwse_refine.hulls.steering import Steered, steered
from pwse_refine.reduction.restoring import restored
from pwse_refine.sets.hull import Hull
from pwse_refine.systems.disturbances import corners

_MOST_DROPS = 3  # rounds of leaving chains out


@dataclass(frozen=True, eq=False)
class Certified:
    kept: VerifiedSet | None
    share_kept: float  # of the chains


@dataclass(frozen=True, eq=False)
class CertifyJob:
    """Each chain was solved to end in the hull of its day. Here its last link is shown to map into the present one."""

    chains: tuple[Chain, ...]
    frame: Array  # in which the hull is round
    rays: int  # for its volume

    def __call__(self, problem: HullProblem) -> Certified:
        chains = self.chains
        for _ in range(_MOST_DROPS):
            ends = _steered_ends(problem, chains)
            is_held = (ends.margins >= problem.margin / 2).reshape(len(chains), -1).all(axis=1)
            if is_held.all():
                kept = self._verified(problem, chains, ends)
                return Certified(kept, len(chains) / len(self.chains) if kept else 0.0)
            if is_held.mean() < 0.5:
                break
            chains = tuple(chains[k] for k in np.flatnonzero(is_held))
        return Certified(None, 0.0)

    def _verified(self, problem: HullProblem, chains: tuple[Chain, ...], ends: Steered) -> VerifiedSet | None:
        try:
            kept = VerifiedSet.of(problem.reduction.problem, _exported(problem, chains, ends), 0.0, strict=True)
        except Rejection:
            return None
        hull = as_ellipsoids(member_quadrics(problem, chains))
        sample = sampled_boundary(hull, self.frame, directions(hull.n, self.rays, seed=2), 1e-3)
        unit = problem.model.unit_volume
        measured = replace(kept, volume=sample.volume * unit, volume_error=sample.volume_error * unit)
        return restored(problem.reduction, measured)


def _steered_ends(problem: HullProblem, chains: tuple[Chain, ...]) -> Steered:
    """For each chain and outcome, weights for what is left of the last link's image once the link has had its share."""
    quadrics = member_quadrics(problem, chains)
    last = np.array([chain.normalised[-1] for chain in chains])[:, None]
    images = (
        problem.steps.mT @ last @ problem.steps - (1 - problem.advance) * problem.on_state.T @ last @ problem.on_state
    )
    size = min(len(quadrics), 3 * problem.model.n + 6)
    guesses = [
        list(dict.fromkeys([*targets[targets < len(quadrics)].tolist(), *range(size)]))[:size]
        for chain in chains
        for targets in chain.targets
    ]
    return steered(images.reshape(-1, *quadrics.shape[1:]), quadrics, np.array(guesses), problem.margin / 2)


def _exported(problem: HullProblem, chains: tuple[Chain, ...], ends: Steered) -> Hull:
    model = problem.model
    n = model.n
    whole = as_ellipsoids(member_links(problem, chains))
    gains = np.linalg.solve(whole.Q[:, :n, :n], whole.Q[:, :n]).mT @ np.linalg.inv(model.W)
    Q = model.W @ whole.Q[:, :n, :n] @ model.W.T
    found = Hull((Q + Q.mT) / 2, whole.offsets[:, :n] @ model.W.T, model.center)
    modes = [mode for mode, *_ in model.groups]
    inputs = [model.trim[mode] + model.input_scale * whole.offsets[:, problem.inputs_in(mode)] for mode in modes]
    laws = [model.input_scale[:, None] * gains[:, problem.inputs_in(mode)] for mode in modes]
    found.certificate = {
        "inputs": np.stack(inputs, axis=1).tolist(),
        "gains": np.stack(laws, axis=1).tolist(),
        "weights": _weights(problem, chains, ends),
    }
    return found


def _weights(problem: HullProblem, chains: tuple[Chain, ...], ends: Steered) -> list[list[float]]:
    rows: list[list[float]] = [[0, ANY, ANY, 0, problem.first_weight]]
    cases = _outcome_of_each_corner(problem)
    member = 0
    for index, chain in enumerate(chains):
        for onward in [*(problem.advance * chain.factors[1:] / chain.factors[:-1]).tolist(), None]:
            member += 1
            if problem.advance < 1:
                rows.append([member, ANY, ANY, member, 1 - problem.advance])
            if onward is not None:
                rows.append([member, ANY, ANY, member + 1, onward])
        for mode, corner, outcome in cases:
            place = index * len(problem.outcomes) + outcome
            pairs = zip(ends.members[place].tolist(), ends.weights[place].tolist(), strict=True)
            rows += [[member, mode, corner, target, weight] for target, weight in pairs]
    return rows


def _outcome_of_each_corner(problem: HullProblem) -> list[tuple[int, int, int]]:
    """The verifier counts the corners of the user's disturbance. Several of them can be one outcome here."""
    disturbance = problem.reduction.problem.disturbance
    spreads = rounded(corners(disturbance.summands)) - disturbance.middle
    modes = np.array([mode for mode, _ in problem.outcomes])
    pushes = np.array([push for _, push in problem.outcomes])
    cases = []
    for mode, E in enumerate(disturbance.E):
        own = problem.model.drift[mode] + spreads @ np.linalg.solve(problem.model.W, E).T
        distances = np.linalg.norm(own[:, None] - pushes, axis=2)
        if problem.symmetric:
            distances = np.minimum(distances, np.linalg.norm(own[:, None] + pushes, axis=2))
        nearest = np.where(modes == mode, distances, np.inf).argmin(axis=1)
        cases += [(mode, corner, int(outcome)) for corner, outcome in enumerate(nearest)]
    return cases
