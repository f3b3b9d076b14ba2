"""One loose solve of a partition, with the cuts at hand. The set is only nearly invariant, but good to compare by."""

from __future__ import annotations

import math

from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import FanProgram, Solution
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.fitting import Solved, tight_cuts, warm
from pwse_refine.sets.fan_set import FanSet

_LOOSE = 3e-4  # the solver's tolerance


def warmed(fan_problem: FanProblem, partition: EditableFan, near: Solved) -> FanProgram:
    program = FanProgram(fan_problem, partition)
    warm(program, near.set, near.cut_directions, near.cut_modes)
    return program


def loosely(program: FanProgram, model: VolumeModel) -> Solution:
    return program.solve(*model.quadratic(program.unknowns), tolerance=_LOOSE)


def relaxed(
    fan_problem: FanProblem, partition: EditableFan, near: Solved, model: VolumeModel, record: float = math.inf
) -> Solved:
    """From the cuts and the volume model of a similar set.

    Missing cuts make a set look too large: mostly by under 1%, but by 10% on a plant with a slow mode. A search that
    trusted such scores would select the sets with the largest error. So a score above `record` is checked by more
    solves, with the cuts that the last one violated.
    """
    tuning = fan_problem.tuning.solving
    program = warmed(fan_problem, partition, near)
    solution, model = _measured(program, model, record)
    for _ in range(tuning.most_checks):
        claimed = model.volume
        if claimed <= record:
            break
        solution, model = _measured(program, model, record)
        if model.volume > tuning.confirmed * claimed:
            break
    return _solved(program, partition, solution, model)


def roughly_solved(fan_problem: FanProblem, partition: EditableFan, near: FanSet) -> Solved:
    """A few loose solves, from nothing but a set on that fan."""
    program = FanProgram(fan_problem, partition)
    model = fan_problem.volume_model(near)
    program.start([near])
    for _ in range(fan_problem.tuning.seeds.rough_solves):
        solution, model = _measured(program, model)
    return _solved(program, partition, solution, model)


def _measured(program: FanProgram, model: VolumeModel, record: float = math.inf) -> tuple[Solution, VolumeModel]:
    """Larger faces than edges cost most of the search for cuts, so only a new record pays for triangles."""
    solution = loosely(program, model)
    model = program.fan_problem.volume_model(solution.set)
    program.tighten(solution.set, largest=3 if model.volume > record else 2)
    return solution, model


def _solved(program: FanProgram, partition: EditableFan, solution: Solution, model: VolumeModel) -> Solved:
    duals = Duals.of(program.fan_problem, solution, model.normals, model.weights, model.points)
    return Solved(
        partition, solution.set.C, model.volume, duals, *tight_cuts(program, solution), solution.multipliers, model
    )
