"""Legat, Raković and Jungers, "Piecewise semi-ellipsoidal control invariant sets" (2020), under its own names."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from pwse_refine.certify.verifier import checked
from pwse_refine.check.lemmas.steps import euler
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.methods.piecewise.program.copositivity import copositive
from pwse_refine.methods.piecewise.program.literal import ContinuousProgram, LiteralProgram
from pwse_refine.methods.piecewise.refinement import single
from pwse_refine.methods.piecewise.refinement.fitting import thickened
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.cones import Cone
from pwse_refine.numerics.geometry.fan import hull_fan
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.integration import cell_moments
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.numerics.solvers import by_cvxpy
from pwse_refine.prepare.centring import Centred, verified_ellipsoid
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.kernel.iterates import predecessor
from pwse_refine.prepare.step_choice import euler_step_for
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.whole_numbers import whole_number
from pwse_refine.search.options import Options
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.numbers import real_array
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope

__all__ = [
    "Cone",
    "ConicPartition",
    "Ellipsoid",
    "Optimum",
    "PiecewiseSemiEllipsoid",
    "Polytope",
    "integral",
    "is_copositive",
    "iterate_partition",
    "largest_ellipsoid",
    "solve",
]

_CONTINUOUS_MARGIN = 1e-4  # of an Euler step. The proof takes a far shorter step, whose error this covers.
_MOST_FACETS = 5000  # of an iterate


@dataclass(frozen=True)
class Optimum:
    """What `solve` returns.

    Attributes:
        set: The verified set.
        objective: The value of the objective on it.

    Examples:
        >>> paper.solve(problem, paper.ConicPartition.orthants(2)).set.pieces
        4
    """

    set: PiecewiseSemiEllipsoid
    objective: float


def solve(
    problem: Problem,
    partition: ConicPartition,
    *,
    objective: Literal["integral", "cones", "volume", "scale"] = "integral",
    domain: ArrayLike | None = None,
    form: Literal["support", "gauge"] = "support",
    inputs: Literal["direct", "lifted"] = "direct",
    level: int = 0,
    solver: str = "clarabel",
    margin: float | None = None,
) -> Optimum:
    """Solve the paper's program on one partition.

    In continuous time it is the program of Legat and Jungers (ADHS 2021), which needs the inputs lifted.

    Args:
        problem: The plant and its limits.
        partition: The cones on which the set's function is quadratic.
        objective: "integral" is that of `h^2` over the hull of `domain`. "cones" integrates over each cone
            cut at unit distance, as SetProg.jl does. In gauge form, the integral of `g^2` is minimised.
            "scale" is the largest g for which the set holds g times each point of `domain`, seen from the centre.
        domain: Points. The default is the polar of the limits, or in gauge form the limits themselves.
        form: Whether the "support" function or the "gauge" is piecewise quadratic. The gauge form needs a
            system with no input.
        inputs: Whether input limits enter "direct"ly, or the inputs are "lifted" to states.
        level: The test of copositivity: 0 for the paper's multipliers, or 1 for Parrilo's first level.
        solver: An SDP solver of cvxpy.
        margin: The share by which the set must contract in a step. The default suits the problem. In continuous
            time it is that of an Euler step.

    Returns:
        The verified set, and the value of the objective.

    Examples:
        >>> round(paper.solve(problem, paper.ConicPartition.orthants(2), objective="cones", margin=0).objective, 4)
        3.1667
    """
    _choose(
        objective=(objective, "integral cones volume scale"),
        form=(form, "support gauge"),
        inputs=(inputs, "direct lifted"),
    )
    level = whole_number(level, "level", 0, 1)
    if form == "gauge" and (problem.m or problem.continuous or objective in ("volume", "scale")):
        raise InputError("form: the gauge form needs a discrete system with no input, and an integral as objective")
    if problem.continuous and problem.m and inputs != "lifted":
        raise InputError("inputs: in continuous time the paper's program needs them lifted")
    if margin is not None and not 0 <= margin < 1:
        raise InputError("margin: expected a share from 0 up to 1")
    by_cvxpy.require_solver(solver.lower())
    lifting = inputs == "lifted" and problem.m > 0
    problem.require_one_node("the paper's program")
    posed = euler(problem, euler_step_for(problem).length) if problem.continuous else problem
    if problem.continuous and margin is None:
        margin = _CONTINUOUS_MARGIN
    posed = _one_input_for_each_mode(posed) if lifting and problem.mode_known else posed
    centre = single.resting_centre(posed)
    model = replace(centre.model, mode_known=centre.model.mode_known and not lifting)
    centre = replace(centre, model=model, margin=centre.margin if margin is None else margin)
    if form == "gauge":
        return _in_gauge_form(problem, centre, partition, objective, domain, level, solver)
    options = Options(objective="volume" if objective in ("volume", "scale") else "integral", solver=solver)
    fan_problem = single.fan_problem_for(posed, centre, options)
    in_model = single.in_fan_problem(partition, fan_problem)
    if lifting and problem.continuous:  # the model's own orthants of the inputs lean with its ellipsoid
        in_model = partition.times_orthants(posed.m).preimage(np.linalg.inv(fan_problem.model.W).T)
    W = fan_problem.model.W[: problem.n, : problem.n]
    if objective == "cones" or (domain is not None and objective == "integral"):
        fan_problem = replace(fan_problem, domain=_simplices(partition, objective, domain) @ W)
    with single.explaining_failure():
        program = (ContinuousProgram if problem.continuous else LiteralProgram)(fan_problem, in_model, level)
        if objective == "scale":
            points = real_array([] if domain is None else domain, "domain", (None, problem.n))
            cells, square = program.maximise(program.scale_held(points @ np.linalg.inv(W).T))
            cells = thickened(cells, fan_problem)
            value = square**0.5
        else:
            cells, value = single.literal_optimum(fan_problem, program)
            value /= fan_problem.unit_volume
        piecewise = fan_problem.exported(cells, (in_model, in_model.triangulation[1]))
        checked(problem, piecewise, search=problem.continuous)
    if not isinstance(piecewise, PiecewiseSemiEllipsoid):
        raise InputError("problem: the paper's program has no disturbance; use solve or refine")
    return Optimum(piecewise, piecewise.volume if objective == "volume" else value)


def largest_ellipsoid(problem: Problem, objective: Literal["volume", "trace"] = "volume") -> Ellipsoid:
    """Find the largest invariant ellipsoid.

    Args:
        problem: The plant and its limits.
        objective: Its "volume", or the "trace" of Q.

    Returns:
        The verified ellipsoid.

    Examples:
        >>> round(paper.largest_ellipsoid(problem).volume, 2)
        3.04
    """
    _choose(objective=(objective, "volume trace"))
    centre = single.resting_centre(problem)
    if centre.ellipsoid is None:
        raise NoSetError(f"system: {centre.notes[0]}")
    kept = centre.ellipsoid
    if objective == "trace":
        weight = centre.model.W.T @ centre.model.W
        with single.explaining_failure():
            kept = verified_ellipsoid(problem, solve_ellipsoid(centre.model, weight=weight / np.trace(weight)))
    ellipsoid = kept.load()
    assert isinstance(ellipsoid, Ellipsoid)
    return ellipsoid


def iterate_partition(problem: Problem, k: int) -> ConicPartition:
    """Make the partition that the paper takes from the viability kernel.

    Args:
        problem: The plant and its limits.
        k: The iterate. Number 0 is the limits themselves.

    Returns:
        The cones over the facets of that iterate's polar.

    Examples:
        >>> len(paper.iterate_partition(problem, 1).cones)
        6
    """
    centre = single.resting_centre(problem)
    with single.explaining_failure():
        iterate = limits = centre.limits.irredundant()
        for _ in range(whole_number(k, "k", 0, 10_000)):
            iterate = predecessor(centre.model, iterate, limits, _MOST_FACETS)
        return ConicPartition.over_facets(iterate.around(np.zeros(problem.n))).preimage(centre.model.W.T)


def integral(found: PiecewiseSemiEllipsoid, domain: ArrayLike) -> float:
    """Integrate the square of a set's gauge or support function, exactly.

    Args:
        found: The set. Its `form` says which function is meant.
        domain: Points, whose hull is the domain.

    Returns:
        The integral.

    Examples:
        >>> disc = paper.PiecewiseSemiEllipsoid.from_ellipsoid(paper.Ellipsoid(np.eye(2)))
        >>> round(paper.integral(disc, [[1, 1], [1, -1], [-1, 1], [-1, -1]]), 4)
        2.6667
    """
    fan, owners = found.partition.triangulation
    return float(np.sum(cell_moments(fan, _simplices(found.partition, "integral", domain)) * found.Q[owners]))


def is_copositive(S: ArrayLike, H: ArrayLike | None = None, *, level: int = 0, tolerance: float = 1e-6) -> bool:
    """Test whether a quadratic form is nonnegative on a cone.

    Args:
        S: The matrix of the form.
        H: The cone is `Hy >= 0`. The default is the positive orthant.
        level: 0 for the paper's multipliers, or 1 for Parrilo's first level.
        tolerance: This much of the identity is added to S.

    Returns:
        Whether the test of that level certifies it.

    Examples:
        >>> paper.is_copositive([[0, 1], [1, 0]])
        True
    """
    n = len(real_array(S, "S", (None, None)))
    walls = np.eye(n) if H is None else Cone(real_array(H, "H", (None, n))).normals
    shift = cp.Variable()
    constraints = copositive(real_array(S, "S", (n, n)) + shift * np.eye(n), walls, whole_number(level, "level", 0, 1))
    by_cvxpy.solve(cp.Problem(cp.Minimize(shift), [*constraints, shift >= -1]), "clarabel")
    return bool(shift.value <= tolerance)


def _choose(**choices: tuple[str, str]) -> None:
    for field, (given, allowed) in choices.items():
        if given not in allowed.split():
            raise InputError(f"{field}: expected one of {', '.join(allowed.split())}, got {given!r:.40}")


def _simplices(partition: ConicPartition, objective: str, domain: ArrayLike | None) -> Array:
    if objective == "integral":
        points = real_array([] if domain is None else domain, "domain", (None, partition.n))
        fan, used = hull_fan(points)
        return np.asarray(points[used][fan.cells])
    if any(len(cone.lines) for cone in partition.cones):
        raise InputError("objective: cones needs pointed cones")
    fan, owners = partition.triangulation
    axes = unit(np.array([cone.rays.sum(axis=0) for cone in partition.cones]))
    return np.asarray(fan.R / (fan.R @ axes[owners][:, :, None]))


def _one_input_for_each_mode(problem: Problem) -> Problem:
    """Choosing every mode's input in advance is the same as seeing the mode first."""
    count = len(problem.modes)
    limits = problem.input
    modes = [(A, np.kron(np.eye(count)[k], B)) for k, (A, B) in enumerate(problem.modes)]
    rows = {"H": block_diag(*[limits.H] * count), "h": np.tile(limits.h, count)} if len(limits.h) else None
    return Problem(modes=modes, mode_known=False, state=problem.state.table, input=rows, center=problem.center)


def _in_gauge_form(
    problem: Problem,
    centre: Centred,
    partition: ConicPartition,
    objective: str,
    domain: ArrayLike | None,
    level: int,
    solver: str,
) -> Optimum:
    fan_problem = single.fan_problem_for(problem, centre, Options(solver=solver))
    W = fan_problem.model.W
    inverse = np.linalg.inv(fan_problem.model.W)
    partition.validate()
    in_model = partition.preimage(W)
    with single.explaining_failure():
        if domain is None:
            limits = Halfspaces(fan_problem.model.F, fan_problem.model.f).irredundant()
            domain = polytopes.vertices(limits.around(np.zeros(problem.n))) @ W.T
        program = LiteralProgram(fan_problem, in_model, level, gauge_form=True)
        weights = cell_moments(in_model.triangulation[0], _simplices(partition, objective, domain) @ inverse.T)
        _, value = program.maximise(-program.linear(weights))
        Q = inverse.T @ np.array([Q.value for Q in program.Q]) @ inverse
        piecewise = PiecewiseSemiEllipsoid(partition, Q, "gauge", fan_problem.model.center)
        checked(problem, piecewise)
    return Optimum(piecewise, -value * fan_problem.model.unit_volume)
