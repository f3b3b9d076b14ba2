"""The paper's known answers, and the literal program as a second opinion on the fan program."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BOX, assert_safe, config, problem, random_problem

from pwse_refine import InputError, Problem, load_set, paper
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.program.literal import LiteralProgram
from pwse_refine.methods.piecewise.program.objectives import integral_weights, linear
from pwse_refine.methods.piecewise.refinement import single
from pwse_refine.paper import ConicPartition
from pwse_refine.search.options import Options
from pwse_refine.sets.fan_set import FanSet

QUADRANTS = ConicPartition.orthants(2)
SIDES = ConicPartition.over_facets([[1, 1], [1, -1], [-1, 1], [-1, -1]])
ALGEBRAIC = Problem(E=[[1, 0]], C=[[1, 0.5]], state=BOX)
HORN = np.array([np.roll([1, -1, 1, 1, -1], k) for k in range(5)])


def matrices_at(found, directions):
    return found.Q[found.partition.locate(np.array(directions, float))]


def test_the_largest_ellipsoids():
    found = paper.largest_ellipsoid(problem("paper"))
    np.testing.assert_allclose(found.Q, [[1, -0.25], [-0.25, 1]], atol=1e-5)
    assert found.volume == pytest.approx(3.041834, abs=1e-5)
    assert np.trace(paper.largest_ellipsoid(problem("paper"), "trace").Q) == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("system", [problem("paper"), ALGEBRAIC], ids=["free input", "algebraic"])
def test_example_2_on_quadrants(system):
    best = paper.solve(system, QUADRANTS, objective="cones", margin=0)
    assert (best.objective, best.set.volume) == pytest.approx((19 / 6, 3.265574), abs=1e-5)
    expected = [[[1, -0.25], [-0.25, 1]], [[1, -1], [-1, 1]]] * 2
    np.testing.assert_allclose(matrices_at(best.set, [[1, 1], [-1, 1], [-1, -1], [1, -1]]), expected, atol=1e-5)


def test_example_2_on_the_first_iterate():
    partition = paper.iterate_partition(problem("paper"), 1)
    best = paper.solve(problem("paper"), partition, objective="cones", margin=0)
    assert len(partition) == 6
    assert (best.objective, best.set.volume) == pytest.approx((2.9909434642, 3.5), abs=1e-5)
    expected = [[[1, 0], [0, 0]], [[0.25, 0.5], [0.5, 1]], [[1, -1], [-1, 1]]]
    np.testing.assert_allclose(matrices_at(best.set, [[1, 0.2], [1, 2], [-1, 1]]), expected, atol=1e-5)


@pytest.mark.parametrize("A", [np.eye(2), np.zeros((2, 2))])
def test_the_box_alone(A):
    assert paper.solve(Problem(A, state=BOX), QUADRANTS, objective="cones", margin=0).objective == pytest.approx(
        4, abs=1e-5
    )
    best = paper.solve(Problem(A, state=BOX), SIDES, objective="cones", margin=0)
    assert best.objective == pytest.approx(8 / 3, abs=1e-5)
    np.testing.assert_allclose(best.set.Q, [np.eye(2)] * 4, atol=1e-5)


def test_the_integral_is_over_the_polar_of_the_limits():
    best = paper.solve(Problem(np.zeros((2, 2)), state=BOX), QUADRANTS, margin=0)
    assert best.objective == pytest.approx(1, abs=1e-6)  # (|y1| + |y2|)^2 over the diamond
    assert paper.integral(best.set, [[1, 0], [0, 1], [-1, 0], [0, -1]]) == pytest.approx(1, abs=1e-6)


def test_the_gauge_form_finds_the_maximal_set_of_a_switched_system():
    system = problem("switched_2d")
    corners = [[1, 1 / 3], [1 / 3, 1], [-1, 1], [-1, -1 / 3], [-1 / 3, -1], [1, -1]]
    best = paper.solve(system, ConicPartition.over_facets(corners), form="gauge", margin=0)
    assert best.set.form == "gauge" and best.set.volume == pytest.approx(32 / 9, abs=1e-5)


@pytest.mark.parametrize("inputs", ["direct", "lifted"])
@pytest.mark.parametrize("gains", [[2], [2, -2]], ids=["one mode", "known modes"])
def test_input_limits(inputs, gains):
    system = Problem(modes=[(gain, 1) for gain in gains], mode_known=True, state={"lower": -5, "upper": 5}, input=BOX)
    found = paper.solve(system, ConicPartition.orthants(1), inputs=inputs).set
    assert_safe(system, found)
    assert found.volume == pytest.approx(2, rel=1e-3)  # 2 |x| - 1 <= |x|


def test_only_the_next_level_certifies_horns_matrix():
    assert not paper.is_copositive(HORN, tolerance=1e-2)
    assert paper.is_copositive(HORN, level=1)
    assert not paper.is_copositive(HORN - 0.01 * np.eye(5), level=1)


def test_the_next_level_solves_example_2():
    best = paper.solve(problem("paper"), QUADRANTS, objective="cones", level=1, margin=0)
    assert best.objective == pytest.approx(19 / 6, abs=1e-5)


def both_optima(system, seed, lifted=False):
    centre = single.resting_centre(system)
    centre = replace(centre, margin=0.0, model=replace(centre.model, mode_known=not lifted))
    fan_problem = single.fan_problem_for(system, centre, Options(objective="integral"))
    n, plant = fan_problem.model.n, fan_problem
    points = np.vstack([np.eye(n), -np.eye(n), np.random.default_rng(seed).standard_normal((3, n))])
    partition = ConicPartition.over_facets(points / np.linalg.norm(points, axis=1, keepdims=True))
    fan = partition.triangulation[0]
    weights = integral_weights(fan, fan_problem.domain)
    literal, fast = LiteralProgram(plant, partition), FanProgram(plant, fan)
    fast.start([FanSet.ball(fan)])
    for _ in range(60):
        solution = fast.solve(*linear(fast.unknowns, weights), tolerance=1e-9)
        if not fast.tighten(solution.set):
            break
    return solution.objective, literal.maximise(literal.linear(weights))[1]


@pytest.mark.long
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([(2, 0), (2, 1), (3, 1)]))
def test_the_two_programs_reach_the_same_optimum(seed, size):
    """On plane cones the paper's multipliers are exact."""
    fast, literal = both_optima(random_problem(seed, *size, free=True), seed)
    assert fast == pytest.approx(literal, rel=1e-5)


@pytest.mark.long
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_same_optimum_with_input_limits_by_lifting(seed):
    fast, literal = both_optima(random_problem(seed, 2), seed, lifted=True)
    assert fast == pytest.approx(literal, rel=1e-5)


@pytest.mark.long
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (2, 2), (3, 0), (3, 1)]))
def test_elsewhere_the_literal_program_is_the_more_conservative(seed, size):
    """Its multipliers, and its one tangent for each cell, are only sufficient. The cuts are exact."""
    fast, literal = both_optima(random_problem(seed, *size), seed)
    assert literal * (1 - 1e-6) <= fast


def write_partition(path, partition):
    path.write_text(json.dumps({"pieces": [{"H": cone.H.tolist()} for cone in partition.cones]}))
    return path


@pytest.mark.parametrize("options", [[], ["--literal"], ["--objective", "integral"], ["--solver", "scs"]])
def test_the_solve_command(cli, tmp_path, options):
    partition = write_partition(tmp_path / "p.json", paper.iterate_partition(problem("paper"), 1))
    assert cli("solve", config("paper"), "--partition", partition, "--out", tmp_path / "s.json", *options).status == 0
    assert load_set(tmp_path / "s.json").volume == pytest.approx(3.5, rel=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["chain_3d", "integrator_3d"])
def test_solve_on_general_cones(cli, tmp_path, name):
    cube = ConicPartition.over_facets([[a, b, c] for a in (1, -1) for b in (1, -1) for c in (1, -1)])
    halves = ConicPartition([[[1, 1, 0]], [[-1, -1, 0]]])
    for partition in (cube, halves, ConicPartition.whole_space(3)):
        path = write_partition(tmp_path / "p.json", partition)
        assert cli("solve", config(name), "--partition", path, "--out", tmp_path / "s.json").status == 0
        assert_safe(problem(name), load_set(tmp_path / "s.json"))


def test_solve_names_a_gap(refused, tmp_path):
    path = write_partition(tmp_path / "p.json", ConicPartition(QUADRANTS.cones[1:]))
    assert "no cone covers" in refused("solve", config("paper"), "--partition", path, "--out", tmp_path / "s.json")


@pytest.mark.long
def test_run_with_another_solver(cli, refused, tmp_path):
    outcome = cli("run", config("paper"), "--out", tmp_path / "a", "--solver", "scs", "--rounds", 0)
    assert "within 0.1%" in outcome.out
    assert "cannot solve semidefinite" in refused("run", config("paper"), "--out", tmp_path / "b", "--solver", "osqp")
    assert "not installed" in refused("run", config("paper"), "--out", tmp_path / "b", "--solver", "nothing")


def test_mosek_builds_its_task_and_says_that_it_has_no_licence(refused, tmp_path, monkeypatch):
    mosek = pytest.importorskip("mosek")
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    system = problem("paper")
    plant = single.fan_problem_for(system, single.resting_centre(system), Options())
    literal = LiteralProgram(plant, QUADRANTS)
    program = cp.Problem(cp.Maximize(cp.trace(sum(literal.Q))), literal.constraints)
    with pytest.raises(mosek.Error, match="1008"):
        program.solve(solver=cp.MOSEK, save_file=str(tmp_path / "task.ptf"))
    assert "Objective" in (tmp_path / "task.ptf").read_text()
    assert "MOSEK found no valid licence" in refused(
        "run", config("paper"), "--out", tmp_path / "r", "--solver", "mosek"
    )


def test_the_gauge_form_needs_no_input():
    with pytest.raises(InputError, match="no input"):
        paper.solve(problem("paper"), QUADRANTS, form="gauge")
