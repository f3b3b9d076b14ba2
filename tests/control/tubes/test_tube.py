"""Tubes, against the sum of the series and against a tube MPC's own promise."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_discrete_are
from support import BOX, config, problem, seeded

from pwse_refine import InputError, NoSetError, Problem, SafetyFilter, load_problem, load_set, open_run, tube, verify
from pwse_refine.errors import RunWarning

CART = {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "state": BOX, "input": BOX}
GUSTS = {"lower": -0.005, "upper": 0.005}


def minimal_support(step, E, lower, upper, Y):
    total = np.zeros(len(Y))
    while np.abs(Y).max() > 1e-13:
        total, Y = total + np.maximum(Y @ E * lower, Y @ E * upper).sum(axis=1), Y @ step
    return total


def test_the_published_example():
    found = tube(problem("tube_2d"))
    ratios = found.set.support(np.vstack([np.eye(2), -np.eye(2)])) / np.tile([1.29870, 2.59740], 2)
    assert (ratios >= 1).all() and (ratios <= 1 + found.accuracy + 1e-5).all() and found.accuracy <= 0.01
    assert found.tightened.state.h == pytest.approx(10 - ratios * np.tile([1.29870, 2.59740], 2))
    assert np.array_equal(found.tightened.input.H, [[1], [-1]]) and not found.tightened.disturbance.size


@given(st.integers(0, 10**6))
def test_random_loops_with_flat_and_lopsided_disturbances(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    M, E = rng.standard_normal((n, n)), rng.standard_normal((n, rng.integers(1, n + 1)))
    step = expm(0.2 * (M - (np.linalg.eigvals(M).real.max() + 1) * np.eye(n)))
    lower = rng.uniform(-1, 0.5, E.shape[1])
    found = tube(Problem(step, disturbance={"E": E, "lower": lower, "upper": lower + 1}))
    Y = rng.standard_normal((50, n))
    least, centre = minimal_support(step, E, lower, lower + 1, Y), Y @ found.set.center
    ratios = (found.set.support(Y) - centre) / (least - centre)
    assert ratios.min() >= 1 and ratios.max() <= 1.01


def test_a_state_that_no_disturbance_reaches():
    for n in (2, 3):
        found = tube(Problem(0.5 * np.eye(n), disturbance={"E": np.eye(n)[0], **BOX}))
        assert found.set.support(np.eye(n)[:2]) == pytest.approx([2, 0], abs=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [2, 8])
def test_several_modes_against_every_short_sequence(n):
    """Two states get a polytope, and eight a series."""
    rng = np.random.default_rng(0)
    base = 0.2 * np.linalg.qr(rng.standard_normal((n, n)))[0]
    steps = [base + sign * np.outer(np.eye(n)[0], np.eye(n)[1]) * (0.2 if n == 2 else 0.002) for sign in (1, -1)]
    found, Y = tube(Problem(modes=[{"A": A} for A in steps], disturbance=BOX)), np.eye(n)
    least = np.zeros(n)
    for sequence in itertools.product(steps, repeat=8):
        least = np.maximum(least, sum(np.abs(own).sum(axis=1) for own in itertools.accumulate([Y, *sequence], np.dot)))
    assert (found.set.support(Y) >= least).all() and (found.set.support(Y) <= 1.011 * least).all()


def test_modes_that_differ_much_get_a_rougher_tube_and_a_warning():
    turns = [0.9 * np.linalg.qr(np.random.default_rng(seed).standard_normal((7, 7)))[0] for seed in range(2)]
    plant = Problem(modes=[{"A": A} for A in turns], disturbance={"E": np.eye(7)[0], **BOX})
    with pytest.warns(RunWarning, match="only shown to be within"):
        found = tube(plant)
    assert verify(plant, found.set).proved and 0.01 < found.accuracy < 2


def test_the_chosen_gain_loses_less_than_lqr():
    A, B = np.array(CART["A"]), np.array(CART["B"])[:, None]
    P = solve_discrete_are(A, B, np.eye(2), 1)
    gains = None, -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    nominals = [tube(Problem(**CART, disturbance=GUSTS, gain=gain)).tightened for gain in gains]
    chosen, lqr = (1 - min(own.state.h.min(), own.input.h.min()) for own in nominals)
    assert chosen < 0.9 * lqr


def test_the_true_plant_keeps_its_limits_around_any_nominal_path(tmp_path):
    """With noise, a delay, an output and a lopsided disturbance. The nominal filter drives along the limits."""
    stated = CART | {"input": BOX | {"delay": 1}, "output": {"C": [[1, 0.5]], "D": [[0.2]], **BOX}}
    true = Problem(**stated)
    found = tube(
        Problem(**stated, disturbance={"lower": -0.002, "upper": 0.004}, noise={"lower": -1e-3, "upper": 1e-3})
    )
    run = seeded(found.tightened, sets="polytope", out=tmp_path / "run")
    assert open_run(tmp_path / "run").problem.fingerprint == found.tightened.fingerprint
    guard, ((A, B),), rng = SafetyFilter(found.tightened, run.polytope), true.modes, np.random.default_rng(0)
    z, x, closest = np.zeros(3), found.set.center, np.inf
    for step in range(400):
        side = (-1) ** (step // 100)
        v, error = guard(z, 9 * side), x + np.r_[rng.choice([-1e-3, 1e-3], 2), 0] - z
        u = v + found.gain @ error
        closest = min(closest, *(true.state.h - true.state.H @ x), *(1 - np.abs(u)))
        assert step % 40 or found.set.contains(error)
        z, x = A @ z + B @ v, A @ x + B @ u + np.array([1, 1, 0]) * (0.004 if side > 0 else -0.002)
    assert 0 <= closest < 0.1


def test_the_command_writes_a_set_that_verifies_and_the_nominal_problem(cli, tmp_path):
    files = "--out", tmp_path / "tube.json", "--nominal", tmp_path / "nominal.json"
    outcome = cli("tube", config("tube_2d"), *files)
    assert outcome.status == 0 and "x2 <= 10" in outcome.out and " 2.6" in outcome.out
    assert verify(problem("tube_2d"), load_set(tmp_path / "tube.json")).proved
    assert load_problem(tmp_path / "nominal.json").state.h[0] == pytest.approx(10 - 1.3, abs=0.02)


def test_misuse_and_misfit_are_named():
    cramped = Problem(
        1, 1, gain=-0.5, state={"lower": -9, "upper": 9}, input={"lower": -0.75, "upper": 0.75}, disturbance=BOX
    )
    swapped = [{"A": [[0, 2], [0, 0]]}, {"A": [[0, 0], [1, 0]]}]
    for error, call, message in (
        (NoSetError, lambda: tube(cramped, 1e-4), r"does not fit: it passes u1 .= -?0.75 by 0.25"),
        (NoSetError, lambda: tube(Problem(1, 1, gain=0.5, disturbance=BOX)), "eigenvalue of size 1.5"),
        (NoSetError, lambda: tube(Problem(modes=swapped, disturbance=BOX)), "some sequence of the modes is unstable"),
        (NoSetError, lambda: tube(Problem(2 * np.eye(2), [1, 0], disturbance=BOX)), "no gain makes the plant stable"),
        (InputError, lambda: tube(Problem(**CART)), "disturbance: missing"),
        (InputError, lambda: tube(cramped, 0), "accuracy: expected a share"),
    ):
        with pytest.raises(error, match=message):
            call()
