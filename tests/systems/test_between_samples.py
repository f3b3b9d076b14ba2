"""Limits that hold at all times. The curves are checked with SciPy's exponential."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from support import BOX, problem, seeded

from pwse_refine import InputError, Problem, SafetyFilter, open_run, verify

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
