"""Runs with no sample time, and their filters against the exact flow."""

import json
from functools import cache

import numpy as np
import pytest
from compiled import CompiledFilter
from hostile import near_boundary
from plants import EXPLICIT
from referee import disturbance_corners
from scipy.linalg import block_diag, expm
from support import BOX, assert_safe, config, problem, seeded, stored_sets

import pwse_refine
from pwse_refine import InputError, NoSetError, Problem, SafetyFilter, paper, verify

A, B = np.array([[0, 1], [0.5, 0]]), np.array([[0], [1]])
PLAIN = {"A": A, "B": B, "state": {"lower": [-1, -0.8], "upper": [1.5, 1]}, "input": BOX}
PLANTS = {
    "plain": PLAIN,
    "gusts": PLAIN | {"disturbance": {"lower": -0.02, "upper": 0.05}},
    "mixtures": {"modes": [(A, B), (A.T, 0.6 * B)], "mode_known": False, "state": BOX, "input": BOX},
    "free input": PLAIN | {"input": None},
    "units": PLAIN | {"A": 1e3 * A, "B": B, "input": {"lower": -1e3, "upper": 1e3}},
    "blocks": {"A": block_diag(A, A, 5 * A), "B": block_diag(B, B, 5 * B), "state": BOX, "input": BOX},
    "line": {
        "A": [[0, 1, 0], [0, 0, 1], [0, 0.5, 0]],
        "B": [0, 0, 1],
        "state": {"lower": [-np.inf, -1, -1], "upper": [np.inf, 1, 1]},
        "input": BOX,
    },
}


@cache
def run_of(name):
    return seeded(Problem(**PLANTS[name], continuous=True), pieces=16, facets=200, ellipsoids=13, sets=EXPLICIT)


def test_the_double_integrator_has_nearly_the_maximal_area():
    run = seeded(problem("continuous_2d"), pieces=40, sets="piecewise")
    assert 0.98 * 11 / 3 < run.piecewise.volume < 11 / 3 < run.upper_bound < 1.01 * 11 / 3
    assert verify(run.problem, run.piecewise).proved


@pytest.mark.parametrize(("partition", "published"), [("whole_space", 0.80689822), ("orthants", 0.89488895)])
def test_the_published_scales(partition, published):
    """Legat and Jungers, ADHS 2021, as SetProg.jl gives them."""
    plant, corners = problem("continuous_2d"), np.array([[3**0.5 - 1] * 2, [-1, 1]])
    options = {"objective": "scale", "domain": np.r_[corners, -corners], "inputs": "lifted", "margin": 1e-7}
    found = paper.solve(plant, getattr(paper.ConicPartition, partition)(2), **options)
    assert found.objective == pytest.approx(published, abs=1e-5) == 1 / found.set.gauge(corners).max()
    assert verify(plant, found.set).proved


def worst_gauge_of_the_flow(plant, safe, guard, hold, steps):
    """Each input is held for the longest time allowed. Meanwhile the disturbance and the unknown mode jump."""
    rng, corners = np.random.default_rng(0), disturbance_corners(plant)
    flows = [
        expm(hold / 4 * np.block([[A, np.eye(plant.n)], [np.zeros((plant.n, 2 * plant.n))]])) for A, _ in plant.modes
    ]
    states = []
    for step in range(steps):
        if step % 15 == 0:
            x, wanted = near_boundary(safe, rng, 1 - 1e-9), 1e4 * rng.standard_normal(plant.m)
        u = guard(x, wanted)
        for mode, w in zip(rng.integers(len(flows), size=4), rng.choice(corners, 4), strict=True):
            x = flows[mode][: plant.n] @ np.r_[x, plant.modes[mode][1] @ u + plant.disturbance.E[mode] @ w]
            states.append(x)
    return safe.gauge(states).max()


@pytest.mark.parametrize("kind", EXPLICIT)
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.long] * (name != "plain")) for name in PLANTS])
def test_the_state_stays_inside_if_the_filter_is_called_often_enough(name, kind):
    plant, safe = run_of(name).problem, getattr(run_of(name), kind)
    assert verify(plant, safe).proved and safe.described["volume"] <= run_of(name).upper_bound
    assert_safe(plant, safe, samples=5)
    guard = SafetyFilter(plant, safe)
    assert guard.longest_hold * np.abs(plant.modes[0][0]).max() > 1e-5
    assert worst_gauge_of_the_flow(plant, safe, guard, guard.longest_hold, 150) <= 1


def test_a_far_longer_hold_lets_the_state_out_and_c_agrees(tmp_path):
    plant, safe = run_of("plain").problem, run_of("plain").polytope
    guard, compiled = SafetyFilter(plant, safe), CompiledFilter(plant, safe, tmp_path, "-O0")
    assert f"PWSE_LONGEST_HOLD {guard.longest_hold!r}" in (tmp_path / "pwse.h").read_text()
    assert worst_gauge_of_the_flow(plant, safe, compiled, guard.longest_hold, 150) <= 1
    assert worst_gauge_of_the_flow(plant, safe, compiled, 30 * guard.longest_hold, 150) > 1.001


@pytest.mark.long
def test_an_unstable_interval_has_the_closed_form():
    """`x' = 2x + u + w` can be held where `2 |x| <= 1 - 0.2`."""
    gusts = {"lower": -0.2, "upper": 0.2}
    run = seeded(Problem([[2]], [[1]], continuous=True, state=BOX, input=BOX, disturbance=gusts))
    assert 0.99 * 0.8 < run.best.volume <= 0.8 <= run.upper_bound * (1 + 1e-9) < 1.01 * 0.8


@pytest.mark.long
def test_a_light_damping_gets_a_step_that_is_short_enough():
    run = seeded(Problem([[-0.001, 1], [-1, -0.001]], continuous=True, state=BOX), sets="ellipsoid")
    assert run.ellipsoid.volume == pytest.approx(np.pi, rel=0.02) and run.ellipsoid.described["proved"]


@pytest.mark.long
def test_a_resumed_run_ends_at_the_sets_of_an_unbroken_one(tmp_path):
    plant, options = Problem(**PLAIN, continuous=True), {"pieces": 12, "batch": 2, "ellipsoids": 30, "sets": EXPLICIT}
    seeded(plant, **options, rounds=2, out=tmp_path / "whole.zarr")
    seeded(plant, **options, out=tmp_path / "parts.zarr")
    assert pwse_refine.resume(tmp_path / "parts.zarr", rounds=2, workers=0).mine()["input_limits"][0]["elasticity"] > 0
    assert stored_sets(tmp_path / "parts.zarr") == stored_sets(tmp_path / "whole.zarr")


def test_solve_takes_a_partition(cli, tmp_path):
    cones = [{"H": cone.H.tolist()} for cone in paper.ConicPartition.orthants(2).cones]
    (tmp_path / "cones.json").write_text(json.dumps({"pieces": cones}))
    file = config("continuous_2d")
    assert cli("solve", file, "--partition", tmp_path / "cones.json", "--out", tmp_path / "set.json").status == 0
    assert cli("verify", file, tmp_path / "set.json", "--strict").status == 0
    assert np.pi < pwse_refine.load_set(tmp_path / "set.json").volume < 11 / 3


def test_what_cannot_be_done_says_why(tmp_path):
    run = run_of("plain")
    with pytest.raises(NoSetError, match=r"an unstable mode cannot be controlled.*Euler step"):
        seeded(Problem([[1, 0], [0, 0]], [0, 1], continuous=True, state=BOX, input=BOX))
    with pytest.raises(InputError, match=r"system.sample_time: missing; a tube"):
        pwse_refine.tube(Problem(**PLANTS["gusts"], continuous=True))
    with pytest.raises(InputError, match=r"system.sample_time: missing; single precision"):
        pwse_refine.write_c(run.problem, run.polytope, tmp_path, float=True)
