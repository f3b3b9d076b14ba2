"""Solve the fan program on one partition, until the set is proved or cannot win."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.certify.verdict import Escape, Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.geometry.sphere import radial_volume
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.sdp.duals import Duals
from pwse_refine.sdp.fan_program import FanProgram, Solution
from pwse_refine.sdp.objectives import CURVATURE, VolumeModel, integral_weights, linear
from pwse_refine.sdp.setting import Setting
from pwse_refine.sets.fan_set import FanSet

_MOST_SOLVES = 40
MOST_REFITS = 12
AT_REST = 1 + CURVATURE / 2  # the volume model's value at the set that it is built around


class Outcome(IntEnum):
    """How a candidate ended. The numbers are stored."""

    KEPT = 0  # it beat its parent and passed the verifier
    BEATEN = 1  # it could not beat its parent, or fell well short of the round's best
    REJECTED = 2  # the verifier refused it
    FAILED = 3  # the solver broke down
    GIVEN_UP = 4  # it hung, ran out of memory, or kept killing its worker


@dataclass(frozen=True, eq=False)
class Solved:
    """A verified set, with what its children start from."""

    partition: EditableFan
    C: Array
    score: float  # what the objective ranks by
    duals: Duals
    cut_directions: Array  # the cuts that bind or nearly do
    cut_modes: Array

    @property
    def set(self) -> FanSet:
        return FanSet(self.partition, self.C)


@dataclass(frozen=True, eq=False)
class Fit:
    outcome: Outcome
    volume: float  # of a set that was not kept, an estimate from the last relaxation
    solution: Solution | None = None
    score: float = 0.0
    kept: VerifiedSet | None = None
    duals: Duals | None = None
    reason: str = ""


def fit(
    setting: Setting,
    program: FanProgram,
    start: FanSet,
    bar: float = 0.0,
    around: VolumeModel | None = None,
    given: tuple[ConicPartition, Array] | None = None,
) -> Fit:
    """Alternate solving and cutting. The relaxed score only falls from there, so stop once it is below `bar`."""
    weights = None if setting.domain is None else integral_weights(program.fan, setting.domain)
    model = around or VolumeModel.around(start, setting.frame)
    objective = model.quadratic(program.unknowns) if weights is None else linear(program.unknowns, weights)
    refits, reason, volume = 0, "the cuts did not converge", 0.0
    for solves in range(_MOST_SOLVES):
        solution = program.solve(*objective)
        found = solution.set if weights is None else thickened(solution.set, setting)
        refit = weights is None and refits < MOST_REFITS and (solves == 0 or abs(solution.objective - AT_REST) > 2e-3)
        violated = solves > 1 and program.tighten(found)
        if refit or not violated:  # the late solves only polish, so they are not measured
            measured = VolumeModel.around(found, setting.frame)
            volume = measured.volume * setting.unit_volume
            score = measured.volume if weights is None else solution.objective
            if not score > bar:
                return Fit(Outcome.BEATEN, volume, score=score)
        violated = violated or (solves <= 1 and program.tighten(found))
        if refit:
            model, refits = measured, refits + 1
            objective = model.quadratic(program.unknowns)
        elif not violated:
            try:
                kept = _proved(setting, found, given)
            except Escape as escape:
                program.impose(unit(escape.directions @ setting.model.W), escape.mode, found)
                reason = str(escape.verdict)
            except Rejection as rejection:
                return Fit(Outcome.REJECTED, volume, reason=str(rejection.verdict))
            else:
                return Fit(
                    Outcome.KEPT, kept.volume, solution, score, kept, _duals(setting, solution, measured, weights)
                )
    return Fit(Outcome.REJECTED, volume, reason=reason)


def thickened(found: FanSet, setting: Setting) -> FanSet:
    """A linear objective can flatten the set. A trace of the invariant unit ball gives it an interior."""
    share = setting.margin / 10
    return FanSet(found.fan, (1 - share) * found.C + share * FanSet.ball(found.fan).C)


def _proved(setting: Setting, found: FanSet, given: tuple[ConicPartition, Array] | None) -> VerifiedSet:
    shadow = found.shadow(setting.states)
    # Fresh, more numerous directions: the search cannot have learnt the error of these.
    volume = radial_volume(shadow.gauge, setting.frame, 2 ** min(17, 7 + 2 * max(setting.states, 3)), seed=2)
    if not np.isfinite(volume):
        raise NumericalError("the set is unbounded")
    return VerifiedSet.of(
        setting.problem, setting.exported(found, given), None if given else volume * setting.unit_volume
    )


def _duals(setting: Setting, solution: Solution, model: VolumeModel, weights: Array | None) -> Duals:
    if weights is None:
        return Duals.of(setting, solution, model.normals, model.weights, model.points)
    values, vectors = np.linalg.eigh(weights)  # the integral's gradient, as weights on one direction in each cell
    Y = vectors[:, :, -1] * np.sign(np.einsum("si,si->s", vectors[:, :, -1], solution.set.fan.R.sum(axis=1)))[:, None]
    return Duals.of(setting, solution, Y, values.sum(axis=1), Y[:0])


def solved(program: FanProgram, partition: EditableFan, result: Fit) -> Solved:
    assert result.solution is not None and result.duals is not None
    return Solved(partition, result.solution.set.C, result.score, result.duals, *tight_cuts(program, result.solution))


def tight_cuts(program: FanProgram, solution: Solution) -> tuple[Array, Array]:
    """The directions and modes of the cuts that bind, nearly bind, or were added after the solve."""
    cuts = program.cuts
    excess = program.excess(solution.set, cuts)
    order = np.argsort(-excess, kind="stable")[: 4 * len(program.fan.rays) + 50]
    order = order[excess[order] > -10 * max(program.setting.margin, 1e-5)]
    return cuts.Y[order], cuts.mode[order]


def warm(program: FanProgram, near: FanSet, Y: Array, modes: Array) -> None:
    """Start from the cuts of a set on a similar fan. They lie on its faces, so they move with the rays."""
    program.start(near, reach=100 * max(program.setting.margin, 1e-5))
    closeness = near.fan.rays @ program.fan.rays.T
    match = closeness.argmax(axis=1)
    mutual = closeness.argmax(axis=0)[match] == np.arange(len(match))
    moved = np.where(mutual[:, None], program.fan.rays[match], near.fan.rays)
    cell, w = near.fan.locate(Y)
    # Rays, and the places where an input's effect changes sign along an edge, are cut already.
    corner = np.zeros(len(Y), bool)
    for mode, inputs in enumerate(program.setting.inputs):
        ties = (np.abs(Y @ np.vstack([inputs.edges, inputs.lines]).T) < 1e-9).sum(axis=1)
        corner |= (modes == mode) & ((w > 1e-9).sum(axis=1) <= 1 + ties)
    Y = np.einsum("si,sij->sj", w, moved[near.fan.cells[cell]])
    for mode, inputs in enumerate(program.setting.inputs):
        own = Y[(modes == mode) & ~corner]
        own = own - own @ inputs.lines.T @ inputs.lines
        program.impose(own[(own @ inputs.rays.T >= 0).all(axis=1) & own.any(axis=1)], mode, near)
