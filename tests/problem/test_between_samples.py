"""Limits that hold at all times. The curves are checked with SciPy's exponential."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import BOX, problem, seeded

from pwse_refine import InputError, Problem, SafetyFilter, open_run, verify
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.sampling.mixtures import curvature_within_sample, gap_divisor, mixtures
from pwse_refine.problem.planning.mixtures import order_within_sample
from pwse_refine.problem.uncertainty import spread_of
from pwse_refine.problem.untying import untied

CART = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "sample_time": 0.5}
CART |= {"state": {"lower": -2, "upper": 2}, "input": {"lower": -4, "upper": 4}}


def flows(generator, period):
    whole = np.pad(generator, ((0, generator.shape[1] - len(generator)), (0, 0)))
    return np.array([expm(whole * time)[: len(generator)] for time in np.linspace(0, period, 101)])


@given(st.integers(0, 10**6))
def test_the_rows_bound_the_curve(seed):
    """With an offset, a disturbance, and an output that the input enters."""
    rng = np.random.default_rng(seed)
    step, row = rng.standard_normal((2, 5)) * [2, 2, 1, 0.2, 1], rng.uniform(-1, 1, 3)
    plant = Problem(
        *(step[:, :2], step[:, 2]),
        offset=step[:, 3],
        continuous=True,
        sample_time=0.5,
        between_samples=True,
        state=BOX,
        input=BOX,
        disturbance={"E": step[:, 4], "lower": -0.02, "upper": 0.05},
        output={"C": [row[:2]], "D": [row[2:]], "upper": 0.6},
    )
    Z = rng.uniform(-1, 1, (4000, 3))
    curves = np.array([np.c_[Z, np.tile([1, w], (len(Z), 1))] @ flows(step, 0.5).mT for w in (-0.02, 0.05)])
    is_within = (np.abs(curves) <= 1).all(axis=(0, 1, 3))
    is_within &= (curves @ row[:2] + row[2] * Z[:, 2] <= 0.6).all(axis=(0, 1))
    passes = (np.abs(curves[:, -1]) <= 1).all(axis=(0, 2)) & (plant.joint.h >= Z @ plant.joint.H.T).all(axis=1)
    passes &= (Z[:, :2] @ plant.state.H.T <= plant.state.h).all(axis=1)
    assert is_within[passes].all() and passes.sum() >= 0.97 * is_within.sum()


def test_every_kind_of_set_keeps_the_speed_at_all_times(tmp_path):
    plant, kinds = problem("between_samples_2d"), ("polytope", "piecewise", "implicit", "hull")
    run = seeded(plant, pieces=12, steps=2, ellipsoids=7, sets=kinds, out=tmp_path / "run")
    assert open_run(tmp_path / "run").problem.fingerprint == plant.fingerprint
    assert not verify(plant, seeded(Problem(**CART, between_samples=False), sets="polytope").polytope)
    curve = flows(np.eye(2, 3, k=1), 0.5)
    for kind in ("ellipsoid", *kinds):
        guard, x = SafetyFilter(plant, getattr(run, kind), verify=False), np.zeros(2)
        for step in range(24):
            states = curve @ np.r_[x, guard(x, 9 * (-1) ** (step // 6))]
            x = states[-1]
            assert np.abs(states).max() <= 2 + 1e-12


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"between_samples": "yes"}, "system.between_samples: expected true or false"),
        ({"continuous": False}, "it needs continuous = true"),
        ({"A": [[0, 900], [-900, 0]]}, "would need more than 2000 rows"),
        ({"disturbance": BOX | {"measured": True, "held": False}}, "disturbance.held: a measured disturbance"),
        ({"disturbance": BOX | {"held": False}, "between_samples": False}, "disturbance.held: with between_samples"),
        ({"disturbance": BOX | {"held": 1.5}}, "disturbance.held: expected true or false"),
        (
            {"disturbance": BOX | {"held": True}, "sample_time": None, "between_samples": None},
            "disturbance.held: it needs",
        ),
    ],
)
def test_misuse_is_named(more, message):
    with pytest.raises(InputError, match=message):
        Problem(**CART | {"between_samples": True} | more)


def drawn_plant(rng, n, p):
    """Slow and fast, stiff and sparse."""
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.7) * 10 ** rng.uniform(-2, 0.3)
    A[-1, -1] -= rng.choice([0, 0, 300])
    return A, rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)


def reach_of_changing(A, E, lower, upper, Y):
    """The support of all that a disturbance in a box can add in one unit of time. It errs on the low side."""
    step = expm(np.pad(np.c_[A, E], ((0, E.shape[1]), (0, 0))) / 400)[: len(A)]
    total = 0
    for _ in range(400):
        effect = Y @ step[:, len(A) :]
        total = total + np.maximum(effect * lower, effect * upper).sum(axis=1)
        Y = Y @ step[:, : len(A)]
    return total


def reach_of_posed(plant, Y):
    """The same for the discrete plant, over its modes."""
    disturbance = plant.disturbance
    spreads = (spread_of(disturbance) @ Y.T).max(axis=2).sum(axis=1)
    return ((plant.offsets + disturbance.E @ disturbance.middle) @ Y.T + spreads).max(axis=0)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.booleans())
@settings(max_examples=40)
def test_the_discrete_disturbance_holds_all_that_a_changing_one_can_do(seed, n, p, is_mixed):
    rng = np.random.default_rng(seed)
    A, E = drawn_plant(rng, n, p)
    lower, upper = -rng.uniform(0, 1, p), rng.uniform(0.1, 1, p)
    other = A + 0.05 * rng.standard_normal(A.shape) * (A != 0)
    modes = {"modes": [{"A": A}, {"A": other}], "mode_known": False} if is_mixed and A[-1, -1] > -99 else {"A": A}
    gusts = {"E": E, "lower": lower, "upper": upper}
    plant = Problem(**modes, continuous=True, sample_time=1, state={"lower": -99, "upper": 99}, disturbance=gusts)
    aims = rng.standard_normal((300, n))
    held = plant.disturbance.E[0, :, :p].T
    for Y in (aims, aims - aims @ np.linalg.pinv(held) @ held):
        true = reach_of_changing((A + other) / 2 if "modes" in modes else A, E, lower, upper, Y)
        assert (true <= reach_of_posed(plant, Y) + 1e-9).all()


@pytest.mark.parametrize("period", [0.01, 0.3, 2.0])
def test_a_gust_on_a_double_integrator_loses_next_to_nothing(period):
    """A gust that turns half way moves the position by `T^2 / 4`, and the speed by nothing."""
    gusts = {"E": [0, 1], "lower": -1, "upper": 1}
    plant = Problem(**CART | {"sample_time": period}, disturbance=gusts)
    Y = np.array([[1, 0], [0, 1], [1, -period / 2]])
    assert reach_of_posed(plant, Y[:2]) == pytest.approx([period**2 / 2, period], rel=1e-12)
    assert period**2 / 4 <= reach_of_posed(plant, Y[2:])[0] <= 1.001 * period**2 / 2


def test_a_disturbance_whose_direction_never_turns_is_as_good_as_held():
    plant = Problem(-2, continuous=True, sample_time=1, state=BOX, disturbance=BOX)
    assert reach_of_posed(plant, np.eye(1)) == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-14)


def test_a_fast_plant_gets_no_further_rows():
    """So a piecewise set keeps its dimension, and a search its speed. The position loses `T^2 / 8` times the input."""
    plant = Problem(**CART | {"sample_time": 0.01})
    assert (len(plant.state.h), len(plant.joint.h)) == (4, 0)
    assert plant.state.h == pytest.approx([2 - 0.5e-4, 2, 2 - 0.5e-4, 2], abs=1e-12)


def test_a_set_that_touches_a_limit_safely_is_proved_and_filtered_in_the_precise_form():
    plant = Problem(**CART | {"sample_time": 0.1})
    precise = seeded(plant.posed_again(is_precise=True), sets="polytope").polytope
    assert (precise.support(plant.state.H) > plant.state.h).any()
    assert verify(plant, precise).proved
    x = np.array([1.996, 0.17])
    curve = flows(np.eye(2, 3, k=1), 0.1) @ np.r_[x, SafetyFilter(plant, precise, verify=False)(x, 4)]
    assert curve[:, 0].max() <= 2


def test_a_nodes_limit_holds_on_an_edge_only_if_the_other_end_has_it():
    low = {"state": {"upper": [1, None]}}
    plant = Problem(**CART, graph=[[0, 1, 0], [1, 2, 0], [2, 0, 0]], nodes=[low, low, {}])
    overshooting = [0.99, 0.9, -4]  # it peaks at 1.09, and ends at 0.94
    allows = [(own.joint.H @ overshooting <= own.joint.h).all() for own in plant.at_nodes]
    assert allows == [False, True, True]


def test_a_piecewise_set_stays_within_reach_where_tied_rows_would_add_dimensions():
    rates = np.array([3.0, 4.0])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.diag(rates**2) + 1 - np.eye(2), -np.eye(2)]])
    keys = {"state": {"lower": [-1, -1, -4, -4], "upper": [1, 1, 4, 4]}, "input": {"lower": -9, "upper": 9}}
    plant = Problem(A, np.eye(4)[:, 2:], continuous=True, sample_time=0.17, **keys)
    run = seeded(plant, pieces=40, sets="piecewise")
    assert len(plant.joint.h)
    assert run.piecewise.volume > 1.5 * run.ellipsoid.volume
    assert verify(plant, run.piecewise).proved


@given(st.integers(0, 10**6), st.booleans())
def test_the_untied_limits_imply_the_tied_ones(seed, measured):
    rng = np.random.default_rng(seed)
    step = rng.standard_normal((2, 5)) * [1, 1, 1, 0.1, 1]
    gusts = {"E": step[:, 4], "lower": -0.05, "upper": 0.1, "measured": measured}
    output = {"C": rng.standard_normal((2, 2)), "D": rng.standard_normal((2, 1)), "upper": 1.5}
    plant = Problem(step[:, :2], step[:, 2], offset=step[:, 3], state=BOX, input=BOX, disturbance=gusts, output=output)
    state = untied(plant).state
    Z = rng.uniform(-1, 1, (5000, 3))
    stays = [(np.abs(np.c_[Z, np.tile([1, w], (len(Z), 1))] @ step.T) <= 1).all(axis=1) for w in (-0.05, 0.1)]
    is_allowed = (np.any if measured else np.all)(stays, axis=0) & (Z[:, :2] @ state.H.T <= state.h).all(axis=1)
    assert (Z[is_allowed] @ plant.joint.H.T <= plant.joint.h).all()


@pytest.mark.parametrize("row", [[1, 0.1], [10, 1], [3, 0.3]])
def test_a_nodes_limit_is_the_same_one_however_it_is_scaled(row):
    nodes = [{"state": {"H": [own], "h": [0.5 * own[0]]}} for own in ([1, 0.1], row)]
    plant = Problem(**CART | {"A": [[0, 1], [-9, 0]], "sample_time": 0.8}, graph=[[0, 1, 0], [1, 0, 0]], nodes=nodes)
    pairs = np.random.default_rng(0).uniform(-2, 2, (20_000, 3))
    curves = pairs @ flows(np.array([[0, 1, 0], [-9, 0, 1]]), 0.8).mT @ [1, 0.1]
    for own in plant.at_nodes:
        passes = (pairs @ own.joint.H.T <= own.joint.h).all(axis=1) & (curves[[0, -1]] <= 0.5).all(axis=0)
        assert 0.49 < curves[:, passes].max() <= 0.5


def test_a_rounded_zero_does_not_part_two_nodes_limits():
    nodes = [{"state": {"H": [[1, own]], "h": [1]}} for own in (0, np.cos(np.pi / 2))]
    plant = Problem(**CART, graph=[[0, 1, 0], [1, 0, 0]], nodes=nodes)
    overshooting = [0.99, 0.9, -4]  # it peaks at 1.09, and ends at 0.94
    assert not any((own.joint.H @ overshooting <= own.joint.h).all() for own in plant.at_nodes)


@pytest.mark.parametrize("rate", [300, 1000, 1e5])
def test_a_fast_actuator_loses_little_to_a_changing_disturbance(rate):
    """No entry of its answer to w changes sign, so a held w is the worst along each axis."""
    A = np.array([[-rate, 0], [1, 0.5]])
    E = np.array([[rate], [0]])
    keys = {"continuous": True, "sample_time": 0.1, "state": BOX, "input": BOX}
    plant = Problem(A, E, disturbance={"E": E, "lower": -0.1, "upper": 0.2}, **keys)
    Y = np.vstack([np.eye(2), -np.eye(2), np.random.default_rng(0).standard_normal((50, 2)) * [1, 10]])
    true = reach_of_changing(0.1 * A, 0.1 * E, np.array([-0.1]), np.array([0.2]), Y)
    assert (true <= reach_of_posed(plant, Y) + 1e-9).all()
    assert (reach_of_posed(plant, Y)[:4] <= 1.5 * true[:4]).all()


def test_a_mixture_on_which_a_disturbance_all_but_cancels_keeps_its_set():
    """With `u = 0.25 - 0.55 x`, no mixture takes a state of [-1, 1] beyond 0.68."""
    modes = [{"A": -3, "B": 1, "offset": 1, "E": 1}, {"A": 1, "B": 3, "offset": -0.5, "E": -1}]
    keys = {"state": BOX, "input": {"lower": -2, "upper": 2}, "disturbance": {"lower": 0.1, "upper": 0.3}}
    plant = Problem(modes=modes, mode_known=False, continuous=True, sample_time=0.5, **keys)
    assert seeded(plant, sets="polytope").recommended.volume > 1.98


def test_the_grid_of_a_stiff_mixture_bounds_the_curves_between_its_points():
    ends = np.array([[[-0.01, 1, 0], [-0.5, -resistance, 10]] for resistance in (15, 25)])
    corners = list(rational(ends))
    widest = curvature_within_sample(corners)
    order = order_within_sample(2, rounded(widest).max() / 1e-3)
    grid, gaps = mixtures(corners, order), widest / gap_divisor(2, order)
    on_grid = np.array([flows(rounded(own), 1) for own in grid])
    between = np.array([flows(rounded(one + other) / 2, 1) for one, other in pairwise(grid)])
    errors = np.abs(between - (on_grid[1:] + on_grid[:-1]) / 2).max(axis=(0, 1))
    assert (errors <= rounded(gaps)).all()
    assert rounded(gaps).max() <= 1e-3
