"""One solve, on a partition that the user brings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.program.objectives import integral_weights
from pwse_refine.methods.piecewise.program.size import MOST_BYTES, ProgramSize
from pwse_refine.methods.piecewise.refinement.fitting import AT_REST, fitted, thickened
from pwse_refine.methods.piecewise.refinement.preparation import (
    fan_problem_of,
    obstacle,
    why_out_of_reach,
    within_reach,
)
from pwse_refine.methods.polytope.bound import first_bound
from pwse_refine.numerics.geometry.integration import simplex_moments
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.geometry.triangulation import PartitionError
from pwse_refine.numerics.solvers.by_cvxpy import require_solver
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.centring import Centred, centred, verified_ellipsoid
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.reduction.euler_step import WithEulerStep
from pwse_refine.prepare.step_choice import euler_step_for
from pwse_refine.problem.problem import Problem
from pwse_refine.search.options import Options
from pwse_refine.sets.fan_set import FanSet

if TYPE_CHECKING:
    from pwse_refine.methods.piecewise.program.literal import LiteralProgram

_AT_REST_WITHIN = 1e-3  # the volume model's value is then that of the set which it was built around


def solve_partition(
    problem: Problem, partition: ConicPartition, objective: str, solver: str, literal: bool
) -> VerifiedSet:
    require_solver(solver)
    if problem.continuous:
        step = WithEulerStep(euler_step_for(problem).length)
        kept = solve_partition(step.forward(problem), partition, objective, solver, literal)
        with explaining_failure():
            return VerifiedSet.of(problem, step.noted(kept.load()), kept.volume)
    centre = resting_centre(problem)
    fan_problem = fan_problem_for(problem, centre, Options(objective=objective, solver=solver))
    with explaining_failure():
        if len(partition) == 1 and not len(partition.cones[0].normals) and not literal:
            return _ellipsoid(fan_problem, centre)
        in_model = in_fan_problem(partition, fan_problem)
        fan, owners = in_model.triangulation
        if literal:
            from pwse_refine.methods.piecewise.program.literal import LiteralProgram

            fan_set, _ = literal_optimum(fan_problem, LiteralProgram(fan_problem, in_model))
            return VerifiedSet.of(problem, fan_problem.exported(fan_set, (in_model, owners)))
        program = FanProgram(fan_problem, fan, None if len(owners) == len(in_model) else owners)
        program.start([FanSet.ball(fan)])
        return fitted(fan_problem, program, FanSet.ball(fan), (in_model, owners))


@contextmanager
def explaining_failure() -> Iterator[None]:
    try:
        yield
    except (NumericalError, Rejection, np.linalg.LinAlgError) as error:
        raise NoSetError(f"partition: no set on it could be proved: {getattr(error, 'verdict', error)}") from None


def resting_centre(problem: Problem) -> Centred:
    problem.require_one_node("a solve on a given partition")
    problem.require_samples("this program")
    centre = centred(problem)
    if not centre.resting:
        raise NoSetError(f"state: {centre.notes[0]} A run still finds the polytope.")
    return centre


def fan_problem_for(problem: Problem, centre: Centred, options: Options) -> FanProblem:
    """The kernel bound is slow, so it is found only where the integral's domain needs it."""
    centre = within_reach(problem, centre)
    model = centre.model
    if not why_out_of_reach(model) and (why := obstacle(centre, centre.limits)):
        raise NoSetError(f"partition: it cannot be solved: {why}")
    open_limits = not np.isfinite(LinearProgram(model.F, model.f).extent(model.n)).all()
    bound = first_bound(problem, centre, 0).rows if open_limits and options.objective == "integral" else centre.limits
    return replace(fan_problem_of(problem, centre, bound, options), frame=np.eye(problem.n))


def in_fan_problem(partition: ConicPartition, fan_problem: FanProblem) -> ConicPartition:
    """The partition in the model's coordinates. Lifting takes each cone times each orthant of the inputs."""
    n = fan_problem.states
    W = fan_problem.model.W
    if partition.n != n:
        raise InputError(f"partition: its cones have {partition.n} coordinates, but the problem has {n} states")
    inverse = np.linalg.inv(W[:n, :n])
    in_model = partition.preimage(inverse.T)
    size = ProgramSize(fan_problem.model.n, len(partition) * 2 ** (fan_problem.model.n - n), len(fan_problem.model.A))
    if size.bytes <= 2 * MOST_BYTES:
        try:
            size = replace(size, cells=len(in_model.triangulation[1]) * 2 ** (fan_problem.model.n - n))
        except PartitionError as error:
            raise PartitionError(error.reason, None if error.direction is None else error.direction @ inverse) from None
    if size.bytes > 2 * MOST_BYTES:
        raise InputError(f"partition: the program is out of reach, at {size}")
    return in_model.times_orthants(fan_problem.model.n - n) if fan_problem.is_lifted else in_model


def literal_optimum(fan_problem: FanProblem, program: LiteralProgram) -> tuple[FanSet, float]:
    fan = program.partition.triangulation[0]
    if fan_problem.domain is not None:
        fan_set, value = program.maximise(program.linear(integral_weights(fan, fan_problem.domain)))
        return thickened(fan_set, fan_problem), value
    fan_set = FanSet.ball(fan)
    for _ in range(fan_problem.tuning.solving.most_refits):
        fan_set, value = program.maximise(program.volume(fan_problem.volume_model(fan_set)))
        if abs(value - AT_REST) < _AT_REST_WITHIN:
            break
    return fan_set, value


def _ellipsoid(fan_problem: FanProblem, centre: Centred) -> VerifiedSet:
    if centre.ellipsoid is None:
        raise NoSetError(f"partition: {centre.notes[0]}")
    if fan_problem.domain is None:
        return centre.ellipsoid
    n = fan_problem.problem.n
    change = np.linalg.solve(centre.model.W, fan_problem.model.W[:n, :n])
    weight = simplex_moments(fan_problem.domain @ np.linalg.inv(change)).sum(axis=0)
    solution = solve_ellipsoid(centre.model, 1 - centre.margin, weight, solver=fan_problem.solver, share=centre.share)
    return verified_ellipsoid(fan_problem.problem, solution)
