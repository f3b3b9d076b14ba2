"""Attempts to slip a wrong set past the verifier. Each expected answer has a closed form or a counterexample."""

import json
import tarfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat
from support import BOX, case, config, problem, seeded, status_of

from pwse_refine import Problem, SafetyFilter, load_problem, load_set, verify
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.rationals import eliminated, rational
from pwse_refine.errors import BoundError
from pwse_refine.paper import ConicPartition, Ellipsoid, PiecewiseSemiEllipsoid, Polytope

UNSAFE = "idle_input faint_input faint_input_crash slow_plant creeping huge_limit sliver sliver_lifted"
SAFE = "ellipsoid_7d.json ellipsoid_unknown_mode.json no_centre.json bare_arrays.mat"
SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("name", UNSAFE.split())
def test_unsafe_sets_are_rejected(cli, name):
    outcome = cli("verify", case(f"{name}.toml"), case(f"{name}.json"))
    assert outcome.status == 1
    assert outcome.out.startswith("rejected")


@pytest.mark.parametrize("name", SAFE.split())
def test_other_tools_sets_are_verified(cli, name):
    outcome = cli("verify", case(name).with_suffix(".toml"), case(name))
    assert outcome.status == 0
    assert outcome.out.startswith("verified")


def awkward_line(rng):
    """Each state has `x+ = x + step (x + u)` and `|u| <= 1` in its own units, so the maximal set is the unit box."""
    n, step = rng.integers(1, 4), 10 ** rng.uniform(-8, 0)
    units, spare = 10 ** rng.uniform(-5, 5, n), rng.choice([0, 1e-16, 3e-11])
    B = step * np.c_[np.diag(units), spare * units]
    inputs = {"lower": [-1] * n + [-1 if spare else -np.inf], "upper": [1] * n + [1 if spare else np.inf]}
    state = {"lower": -units * rng.choice([3, 1e8, np.inf]), "upper": 3 * units}
    return Problem((1 + step) * np.eye(n), B, state=state, input=inputs), units


def shapes(units):
    """Three kinds of set that reach `units` along each axis."""
    n, Q = len(units), np.diag(units**2)
    quadrants = PiecewiseSemiEllipsoid(ConicPartition.orthants(n), [Q] * 2**n, "support", np.zeros(n))
    return Polytope(np.vstack([np.eye(n), -np.eye(n)]), np.r_[units, units]), Ellipsoid(Q, np.zeros(n)), quadrants


@pytest.mark.long
@given(SEEDS)
def test_a_maximal_set_grown_by_a_hair_is_never_proved(seed):
    system, units = awkward_line(np.random.default_rng(seed))
    for hair, grown, inside in zip(shapes(units * (1 + 3e-7)), shapes(units * 1.02), shapes(units * 0.5), strict=True):
        assert not verify(system, hair).proved
        assert not verify(system, grown)
        assert verify(system, inside)


@given(SEEDS)
def test_a_dent_in_a_thin_cell_is_found(seed):
    """Across a thin wedge, h follows the chord of a dent. The plant is still, so only convexity can fail."""
    rng = np.random.default_rng(seed)
    angle = 10 ** rng.uniform(-7, -1)
    angles = np.r_[0, angle, 2 * angle, 2.1, 4.2] + rng.uniform(0, 6)
    rays, heights = np.c_[np.cos(angles), np.sin(angles)], np.array([1, 1 + 0.1 * angle + angle**2, 1, 1, 1])
    pairs = [[k, (k + 1) % 5] for k in range(5)]
    corners = [np.linalg.solve(rays[pair], heights[pair]) for pair in pairs]
    cones = ConicPartition([np.linalg.inv(rays[pair]).T for pair in pairs])
    dented = PiecewiseSemiEllipsoid(cones, [np.outer(x, x) for x in corners], "support", np.zeros(2))
    assert not verify(Problem(0.5 * np.eye(2), state={"lower": -9, "upper": 9}), dented)


@given(SEEDS)
def test_an_inverse_holds_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((2, 2)) * 10 ** rng.uniform(-2, 2, 2)
    (a, b), (c, d) = rational(M)
    exact, inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c), Ball.inverse_of(M)
    assert (abs(exact - rational(inverse.mid)) <= rational(inverse.rad)).all()
    assert eliminated(exact @ exact.T, exact)


def test_the_three_verdicts(cli, tmp_path):
    """A rotation keeps the unit disc only up to the rounding of its entries: 0.6^2 + 0.8^2 is above 1 in floats."""
    assert Fraction(0.6) ** 2 + Fraction(0.8) ** 2 > 1
    for size, status, strict in ((0.5, 0, 0), (1.0, 0, 1), (1.001, 1, 1)):
        A = size * np.array([[0.6, -0.8], [0.8, 0.6]])
        (tmp_path / "p.json").write_text(json.dumps({"system": {"A": A.tolist()}, "state": {"lower": -2, "upper": 2}}))
        Ellipsoid(np.eye(2), np.zeros(2)).save(tmp_path / "s.json")
        plain = cli("verify", tmp_path / "p.json", tmp_path / "s.json", "--no-strict")
        assert (plain.status, "per step" in plain.err) == (status, status != strict)
        assert cli("verify", tmp_path / "p.json", tmp_path / "s.json", "--strict").status == strict
        assert cli("verify", tmp_path / "p.json", tmp_path / "s.json").status == strict


@pytest.mark.parametrize("ending", ["mat", "npz"])
def test_the_arrays_that_a_user_reads_are_the_ones_checked(cli, tmp_path, ending):
    path = tmp_path / f"set.{ending}"
    seeded(problem("paper")).polytope.save(path)
    assert cli("verify", config("paper"), path, "--strict").status == 0
    arrays = {name: array for name, array in (loadmat if ending == "mat" else np.load)(path).items() if name[0] != "_"}
    arrays["h"] = 100 * arrays["h"]
    savemat(path, arrays) if ending == "mat" else np.savez(path, **arrays)
    assert cli("verify", config("paper"), path).status == 1


@pytest.mark.long
@pytest.mark.parametrize(("name", "maximal"), [("failed_actuator", 80.334), ("idle_input", 2), ("slow_plant", 2)])
def test_no_run_passes_the_maximal_set(name, maximal):
    result = seeded(load_problem(case(f"{name}.toml")), pieces=30, steps=2)
    assert result.upper_bound == pytest.approx(maximal, rel=2e-3)
    assert all(0.99 * maximal < safe.volume < 1.001 * maximal for safe in (result.piecewise, result.polytope))


def test_a_huge_number_means_no_limit():
    best = seeded(load_problem(case("huge_limit_run.toml")), pieces=12).best
    assert best.contains([0, 0])
    assert best.support([1, 0]) == pytest.approx(2, abs=1e-4)
    free = seeded(Problem([[1, 1], [0, 1]], [0, 1], state=BOX, input={"lower": -1e16, "upper": 1e16}))
    assert free.best.volume == pytest.approx(3, rel=1e-3)


def test_a_huge_wish_keeps_the_input_limits_exactly():
    system = load_problem(case("huge_wish.toml"))
    guard = SafetyFilter(system, load_set(case("huge_wish.json")))
    u = guard(
        [-1.3774773711144916, 0.9415184983820348], [-25130719973217.773, -2.991131331393254e18, 2.0914079384282933e22]
    )
    assert (rational(system.input.H) @ rational(u) <= rational(system.input.h)).all()


def test_a_set_above_the_bound_is_withheld():
    state = seeded(problem("paper"))._state
    state.blocks[0].upper_bound = 3.0
    with pytest.raises(BoundError, match="report"):
        state.gather()


def test_an_unsafe_set_of_release_1_is_refused_and_then_replaced(cli, tmp_path):
    with tarfile.open(case("failed_actuator.zarr.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    store, out = tmp_path / "unsafe.zarr", tmp_path / "set.json"
    assert status_of(store)["sets"]["piecewise"]["volume"] > 116
    refusal = cli("export", store, "--set", "piecewise", "--out", out)
    assert refusal.status == 1
    assert "resume replaces it" in refusal.out
    assert not out.exists()
    assert cli("resume", store, "--rounds", 1, "--workers", 0).status == 0
    assert cli("export", store, "--set", "piecewise", "--out", out).status == 0
    assert 79 < load_set(out).volume < 80.4
    assert status_of(store)["upper_bound"] < 80.5


def test_a_faint_input_with_an_open_side_counts_in_the_bound():
    """It can push down without limit, so every state from 0 up is safe; and from below it, none is."""
    result = seeded(Problem(2, 1e-16, state=BOX, input={"upper": 1}), steps=1)
    assert result.upper_bound == pytest.approx(1, rel=1e-3)
    assert result.best.volume == pytest.approx(1, rel=1e-2)
