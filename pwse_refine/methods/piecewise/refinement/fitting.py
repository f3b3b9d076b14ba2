"""Solve the fan program on one partition, until the set is proved or cannot win."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pwse_refine.certify.verdict import Escape, Verdict
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import FanProgram, Multipliers, Solution
from pwse_refine.methods.piecewise.program.objectives import CURVATURE, VolumeModel, integral_weights, linear
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.geometry.sphere import radial_volume
from pwse_refine.sets.fan_set import FanSet
from pwse_refine.sets.summed import summed_volume

_LEAST_MARGIN = 1e-5  # for slacks that are measured in margins, where there is none
_FEWEST_DIRECTIONS = 1024  # that a volume is measured in
AT_REST = 1 + CURVATURE / 2  # the volume model's value at the set that it is built around


class Outcome(IntEnum):
    """How a candidate ended. The numbers are stored."""

    KEPT = 0  # it beat the best set of its time, and passed the verifier
    BEATEN = 1  # it could not beat the best set, or a candidate that was ahead of it
    REJECTED = 2  # the verifier refused it
    FAILED = 3  # the solver broke down
    GIVEN_UP = 4  # it hung, ran out of memory, or kept killing its worker


@dataclass(frozen=True, eq=False)
class Solved:
    """A set on a fan, with what its children start from. During an ascent it is only nearly invariant."""

    partition: EditableFan
    C: Array
    score: float  # what the objective ranks by
    duals: Duals
    cut_directions: Array  # the cuts that bind or nearly do
    cut_modes: Array
    multipliers: Multipliers | None = None  # of a relaxed solve, to price the next remeshing by
    known_model: VolumeModel | None = field(default=None, metadata={"stored": False})  # it follows from the rest

    @cached_property
    def set(self) -> FanSet:
        return FanSet(self.partition, self.C)

    def volume_model(self, fan_problem: FanProblem) -> VolumeModel:
        return self.known_model or fan_problem.volume_model(self.set)


@dataclass(frozen=True, eq=False)
class Fit:
    """How far the solving and cutting on one partition has come."""

    around: FanSet  # the set that the volume is modelled around
    solves: int = 0
    refits: int = 0
    score: float = np.inf  # of the last relaxation that was measured
    volume: float = 0.0  # the same, in the user's units
    known_model: VolumeModel | None = field(default=None, metadata={"stored": False})  # that of `around`


@dataclass(frozen=True, eq=False)
class Settled:
    """A solution that no search for cuts finds fault with."""

    solution: Solution
    set: FanSet
    duals: Duals


def _solved_and_cut(fan_problem: FanProblem, program: FanProgram, fit: Fit, bar: float) -> tuple[Fit, Settled | None]:
    """Solve once, measure the set, and cut where it is violated. A score that is not above `bar` ends that early."""
    tuning = fan_problem.tuning.solving
    if fan_problem.domain is None:
        weights = None
        assert fit.known_model is not None
        solution = program.solve(*fit.known_model.quadratic(program.unknowns))
    else:
        weights = integral_weights(program.fan, fan_problem.domain)
        solution = program.solve(*linear(program.unknowns, weights))
    count = fit.solves
    fit = replace(fit, solves=count + 1)
    fan_set = solution.set if weights is None else thickened(solution.set, fan_problem)
    moved = count == 0 or abs(solution.objective - AT_REST) > tuning.moved
    refit = weights is None and fit.refits < tuning.most_refits and moved
    if count > 1 and program.tighten(fan_set) and not refit:
        return fit, None  # the late solves only polish, so they are not measured
    measured = fan_problem.volume_model(fan_set)
    score = measured.volume if weights is None else solution.objective
    fit = replace(fit, score=score, volume=measured.volume * fan_problem.unit_volume)
    if not score > bar:
        return fit, None
    is_violated = count <= 1 and program.tighten(fan_set)
    if refit:
        return replace(fit, around=fan_set, known_model=measured, refits=fit.refits + 1), None
    return fit, None if is_violated else Settled(solution, fan_set, _duals(fan_problem, solution, measured, weights))


def settle(
    fan_problem: FanProblem, program: FanProgram, fit: Fit, bar: float, solves: int
) -> tuple[Fit, Settled | None]:
    """Alternate solving and cutting. The relaxed score only falls from there, so stop once it is not above `bar`."""
    if fan_problem.domain is None:
        fit = replace(fit, known_model=fan_problem.volume_model(fit.around))
    for _ in range(min(solves, fan_problem.tuning.solving.most_solves - fit.solves)):
        fit, settled = _solved_and_cut(fan_problem, program, fit, bar)
        if settled or not fit.score > bar:
            return fit, settled
    return fit, None


def fitted(
    fan_problem: FanProblem, program: FanProgram, start: FanSet, given: tuple[ConicPartition, Array]
) -> VerifiedSet:
    """Settle and prove in one go. `given` is the partition that the fan refines."""
    fit = Fit(start)
    reason = "the cuts did not converge"
    while True:
        fit, settled = settle(fan_problem, program, fit, 0.0, fan_problem.tuning.solving.most_solves)
        if settled is None:
            raise NumericalError(reason if fit.score > 0 else "the set is flat")
        try:
            return _proved_or_thickened(fan_problem, settled.set, given)
        except Escape as escape:
            cut_off(program, escape, settled.set)
            reason = str(Verdict.of(escape))


def cut_off(program: FanProgram, escape: Escape, fan_set: FanSet) -> None:
    """The verifier's counterexamples are cuts too."""
    program.impose(Cuts.at(program.fan_problem.model_directions(escape.directions), escape.mode, fan_set))


def thickened(fan_set: FanSet, fan_problem: FanProblem, share: float = 0.0) -> FanSet:
    """A linear objective can flatten the set. A trace of the invariant unit ball gives it an interior."""
    share = max(share, fan_problem.margin / 10)
    return FanSet(fan_set.fan, (1 - share) * fan_set.C + share * FanSet.ball(fan_set.fan).C)


def measured_volume(fan_problem: FanProblem, fan_set: FanSet, nodes: int = 1) -> float:
    """The errors of a graph's `nodes` average out, so each of them gets fewer directions."""
    shadow = fan_set.shadow(fan_problem.states)
    # Fresh, more numerous directions: the search cannot have learnt the error of these.
    doublings = min(16, 7 + 2 * max(fan_problem.states, 3))  # from 8,192 in up to three states, to 65,536 from five
    count = max(_FEWEST_DIRECTIONS, 2 ** (doublings - int(np.log2(nodes))))
    if fan_problem.plus is None:
        volume = radial_volume(shadow.gauge, fan_problem.frame, count, seed=2)
    else:
        volume = summed_volume(shadow, fan_problem.plus, fan_problem.frame, count, seed=2)
    if not np.isfinite(volume):
        raise NumericalError("the set is unbounded")
    return volume * fan_problem.unit_volume


def proved(fan_problem: FanProblem, fan_set: FanSet, given: tuple[ConicPartition, Array] | None = None) -> VerifiedSet:
    volume = measured_volume(fan_problem, fan_set)
    exported = fan_problem.exported(fan_set, given)
    return VerifiedSet.of(fan_problem.problem, exported, None if given else volume, strict=fan_problem.margin > 0)


def _proved_or_thickened(fan_problem: FanProblem, fan_set: FanSet, given: tuple[ConicPartition, Array]) -> VerifiedSet:
    """A proof charges the solver's errors against the set's least width, which tied cells can leave very small."""
    trial = fan_set
    for share in fan_problem.tuning.solving.thickenings:
        try:
            return proved(fan_problem, trial, given)
        except Escape:
            raise
        except Rejection:
            trial = thickened(fan_set, fan_problem, share)
    return proved(fan_problem, trial, given)


def _duals(fan_problem: FanProblem, solution: Solution, model: VolumeModel, weights: Array | None) -> Duals:
    if weights is None:
        return Duals.of(fan_problem, solution, model.normals, model.weights, model.points)
    values, vectors = np.linalg.eigh(weights)  # the integral's gradient, as weights on one direction in each cell
    Y = vectors[:, :, -1] * np.sign(np.einsum("si,si->s", vectors[:, :, -1], solution.set.fan.R.sum(axis=1)))[:, None]
    return Duals.of(fan_problem, solution, Y, values.sum(axis=1), Y[:0])


def tight_cuts(program: FanProgram, solution: Solution) -> tuple[Array, Array]:
    """The directions and modes of the cuts that bind, nearly bind, or were added after the solve."""
    tuning = program.fan_problem.tuning.solving
    cuts = program.cuts
    excess = program.excess([solution.set])
    order = np.argsort(-excess, kind="stable")[: tuning.cuts_per_ray * len(program.fan.rays) + tuning.extra_cuts]
    order = order[excess[order] > -tuning.kept_slack * max(program.fan_problem.margin, _LEAST_MARGIN)]
    return cuts.Y[order], cuts.mode[order]


def warm(program: FanProgram, near: FanSet, Y: Array, modes: Array) -> None:
    """Start from the cuts of a set on a similar fan. They lie on its faces, so they move with the rays."""
    margin = max(program.fan_problem.margin, _LEAST_MARGIN)
    program.start([near], reach=program.fan_problem.tuning.solving.starting_slack * margin)
    closeness = near.fan.rays @ program.fan.rays.T
    match = closeness.argmax(axis=1)
    mutual = closeness.argmax(axis=0)[match] == np.arange(len(match))
    moved = np.where(mutual[:, None], program.fan.rays[match], near.fan.rays)
    cell, w = near.fan.locate(Y)
    # Rays, and the places where an input's effect changes sign along an edge, are cut already.
    corner = np.zeros(len(Y), bool)
    for mode, inputs in enumerate(program.fan_problem.inputs):
        ties = (np.abs(Y @ np.vstack([inputs.edges, inputs.lines]).T) < 1e-9).sum(axis=1)
        corner |= (modes == mode) & ((w > 1e-9).sum(axis=1) <= 1 + ties)
    Y = np.einsum("si,sij->sj", w, moved[near.fan.cells[cell]])
    for mode, inputs in enumerate(program.fan_problem.inputs):
        moved_cuts = Y[(modes == mode) & ~corner]
        moved_cuts = moved_cuts - moved_cuts @ inputs.lines.T @ inputs.lines
        is_bounded = (moved_cuts @ inputs.rays.T >= 0).all(axis=1)
        program.impose(Cuts.at(moved_cuts[is_bounded & moved_cuts.any(axis=1)], mode, near))
