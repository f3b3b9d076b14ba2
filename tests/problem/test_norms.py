"""Limits in the 2-norm. A limit's rows must lie inside it, and a disturbance's around it."""

import hashlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, HalfspaceIntersection
from support import BOX, seeded

from pwse_refine import InputError, Problem, SafetyFilter, open_run, verify
from pwse_refine.paper import Ellipsoid, Polytope
from pwse_refine.problem.reading.limits import read_limits

UNIT = {"norms": [{"bound": 1}]}


def vertices(limits):
    return HalfspaceIntersection(np.c_[limits.H, -limits.h], np.zeros(limits.H.shape[1])).intersections


@pytest.mark.parametrize(("size", "share"), [(2, 0.993), (3, 0.94), (4, 0.78), (5, 0.45), (7, 0.029)])
def test_the_rows_of_a_limit_reach_the_sphere_and_stop_there(size, share):
    corners = vertices(read_limits(UNIT, "state", size))
    ball = np.pi ** (size / 2) / math.gamma(size / 2 + 1)
    assert 1 - 1e-5 < np.linalg.norm(corners, axis=1).max() <= 1
    assert ConvexHull(corners, qhull_options="QJ").volume >= share * ball


def test_the_rows_never_change():
    """A stored problem keeps only its norms."""
    rows = [read_limits(UNIT, field, size).H + 0.0 for field in ("state", "noise") for size in range(1, 8)]
    assert hashlib.sha256(b"".join(own.tobytes() for own in rows)).hexdigest()[:16] == "a0d0b04dd384d74b"


@given(st.integers(0, 10**6))
def test_a_limit_implies_its_cone_and_a_cone_implies_its_range(seed):
    rng = np.random.default_rng(seed)
    M, slope = rng.standard_normal((rng.integers(1, 5), 3)), rng.uniform(-1, 1, 3)
    cone = {"norms": [{"M": M, "slope": slope, "bound": 2}]}
    Z = rng.standard_normal((3000, 3))
    is_inside = np.linalg.norm(Z @ M.T, axis=1) <= Z @ slope + 2
    limit, around = (
        (own.h >= Z @ own.H.T).all(axis=1) for own in (read_limits(cone, f, 3) for f in ("input", "noise"))
    )
    assert limit.any() and is_inside[limit].all() and around[is_inside].all()


def test_sets_that_pass_the_norm_are_rejected():
    turned = Problem(2 * np.eye(2), np.eye(2), input=UNIT)  # its maximal set is the unit disc
    assert verify(turned, Ellipsoid(0.99**2 * np.eye(2))).proved and not verify(turned, Ellipsoid(1.0001 * np.eye(2)))
    calm = Problem(np.zeros((2, 2)), state=UNIT)
    square = np.vstack([np.eye(2), -np.eye(2)])
    assert verify(calm, Polytope(square, np.full(4, 0.70))) and not verify(calm, Polytope(square, np.full(4, 0.7072)))
    assert not verify(Problem(np.zeros((2, 2)), disturbance=UNIT), Ellipsoid(0.9999 * np.eye(2)))


@pytest.mark.long
def test_every_kind_of_set_keeps_the_true_norms_and_a_store_keeps_the_problem(tmp_path):
    scaled = {"norms": [{"M": [[0.3, 0.1], [0, 0.7]], "bound": 0.3}]}  # its rows are no doubles
    gusts = {"norms": [{"bound": 0.01}]}
    plant = Problem([[1.2, 0.3], [0, 1.2]], 0.3 * np.eye(2), state=UNIT, input=scaled, disturbance=gusts)
    kinds = "polytope", "piecewise", "implicit", "hull"
    run, rng = (
        seeded(plant, pieces=12, steps=2, ellipsoids=7, sets=kinds, out=tmp_path / "run"),
        np.random.default_rng(0),
    )
    assert open_run(tmp_path / "run").problem.fingerprint == plant.fingerprint
    assert [row["label"] for row in run.mine()["state_limits"]] == ["norm(x1, x2) <= 1"]
    for kind in ("ellipsoid", *kinds):
        guard, x = SafetyFilter(plant, getattr(run, kind), verify=False), np.zeros(2)
        for step in range(40):
            u = guard(x, 5 * np.array([np.cos(step // 20), np.sin(step // 20)]))
            x = plant.modes[0][0] @ x + 0.3 * u
            x = x + 0.01 * (x + 0.1 * rng.standard_normal(2)) / np.linalg.norm(x) / 1.5
            assert np.linalg.norm(x) <= 1 and np.linalg.norm(scaled["norms"][0]["M"] @ u) <= 0.3


@pytest.mark.parametrize(
    ("norms", "message"),
    [
        (1, r"state.norms: expected a list"),
        ([{}], r"state.norms\[0\].bound: missing"),
        ([{"bound": -1}], "no norm is at most -1"),
        ([{"bound": "inf"}], "bound: it must be finite"),
        ([{"bound": 1, "M": [[1, 2, 3]]}], "M: expected 2 columns"),
        ([{"bound": 1, "M": [[0, 0]]}], "M: it is all zeros"),
        ([{"slope": [1, 2, 3]}], "slope: expected 2 entries"),
        ([{"bund": 1}], "did you mean bound"),
    ],
)
def test_bad_norms_are_named(norms, message):
    with pytest.raises(InputError, match=message):
        Problem(np.eye(2), state=BOX | {"norms": norms})
