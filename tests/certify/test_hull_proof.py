"""Hulls of ellipsoids: right ones are proved, with or without a certificate, and wrong ones do not slip past."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from support import BOX, seeded

from pwse_refine import InputError, Problem, verify
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.proofs.hull import are_definite
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.tables import set_from_table, set_table

SEEDS = st.integers(0, 10**6)
CIRCLE = np.c_[np.cos(angles := np.linspace(0, 2 * np.pi, 20_000)), np.sin(angles)]
A, B = np.array([[1.1, 0.3], [0, 1.1]]), np.array([[0.05], [0.3]])
LIMITS = {"state": {"lower": [-1, -0.8], "upper": [2, 1]}, "input": {"lower": -1, "upper": 0.7}}
GUSTS = {"lower": -0.01, "upper": 0.02}


def random_hull(seed, count=4, radius=0.5):
    """One member is a disc about the centre. The others are ellipses, a segment and a point, off the centre."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((count, 2, 2)) * np.array([[1, 1], [1, 1], [1, 0], [0, 0]])[:count, None]
    offsets = rng.standard_normal((count, 2))
    roots = np.round(16 * roots) / 16  # so that a singular Q is exactly singular
    roots[0], offsets[0] = radius * np.eye(2), 0
    return Hull(roots @ roots.mT, offsets, np.zeros(2)), (CIRCLE @ roots.mT + offsets[:, None]).reshape(-1, 2)


@settings(max_examples=6)
@given(SEEDS)
def test_the_gauge_and_the_volume_are_those_of_a_fine_polygon(seed):
    hull, points = random_hull(seed)
    polygon, X = ConvexHull(points), np.random.default_rng(seed).standard_normal((30, 2))
    facets = polygon.equations[:, :2] / -polygon.equations[:, 2:]
    assert hull.gauge(X) == pytest.approx((X @ facets.T).max(axis=1), rel=1e-6)
    assert hull.volume == pytest.approx(polygon.volume, rel=2e-3)


@given(SEEDS, st.sampled_from([0.5, 0.02]))
def test_no_point_outside_passes_for_one_inside(seed, radius):
    """A gauge is cut short once it is low enough. With a small disc, the centre may lie close to the boundary."""
    hull, points = random_hull(seed, radius=radius)
    polygon, X = ConvexHull(points), np.random.default_rng(seed).standard_normal((30, 2))
    gauges = (X @ (polygon.equations[:, :2] / -polygon.equations[:, 2:]).T).max(axis=1)
    outside = 1.001 * X / gauges[:, None]
    assert (hull.boundary(outside, enough=1.0)[0] > 1).all()
    assert hull.gauge(outside) == pytest.approx(1.001, rel=1e-5)


@pytest.mark.parametrize("depth", [1e-4, 1e-6, 1e-8, 1e-10])
def test_the_gauge_is_right_where_the_centre_is_barely_inside(depth):
    """A unit disc whose boundary passes at that distance from the centre."""
    hull = Hull([np.eye(2), 0.01 * np.eye(2)], [[1 - depth, 0], [0.5, 0]], np.zeros(2))
    assert hull.gauge([-2 * depth, 0]) == pytest.approx(2, rel=1e-3)
    assert hull.boundary(np.array([[-2 * depth, depth]]), enough=1.0)[0][0] > 1
    assert hull.contains([[-0.5 * depth, 0], [-2 * depth, 0]]).tolist() == [True, False]


@given(SEEDS)
def test_a_plant_that_takes_a_point_out_is_rejected(seed):
    hull, _ = random_hull(seed)
    step = np.random.default_rng(seed).standard_normal((2, 2))
    step /= (hull.support(CIRCLE @ step) / hull.support(CIRCLE)).max()
    assert not verify(Problem(1.0001 * step), hull)
    assert verify(Problem(0.3 * step), hull).proved


@pytest.fixture(scope="module")
def grown():
    plant = Problem(modes=[(A, B), (0.95 * A, 0.8 * B)], mode_known=False, disturbance=GUSTS, **LIMITS)
    return plant, set_table(seeded(plant, sets="hull", ellipsoids=13, rounds=3).hull)


def test_the_verifier_finds_a_law_where_the_file_has_none(grown):
    plant, table = grown
    assert verify(plant, set_from_table(table | {"certificate": {}})).proved


@pytest.mark.parametrize(
    "change",
    [
        {"input": {"lower": -0.9, "upper": 0.6}},
        {"state": {"lower": [-1, -0.75], "upper": [2, 1]}},
        {"disturbance": {"lower": -0.08, "upper": 0.08}},
        {"modes": [(A, B), (0.95 * A, 0.8 * B), (1.2 * A, B)]},
        {"modes": [(A, B), (A, -B)]},
        {"output": {"C": [[1, 0]], "D": [[-1]], "upper": 0.9}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_its_certificate_does_not_carry_it_to_a_harder_problem(grown, change):
    plant, table = grown
    harder = Problem(**{"modes": list(plant.modes), "mode_known": False, "disturbance": GUSTS, **LIMITS, **change})
    assert not verify(harder, set_from_table(table))


@settings(max_examples=5)
@given(SEEDS)
def test_no_certificate_passes_a_member_that_cannot_be_held(grown, seed):
    """From (1.9, 0.9) the first state passes its limit in one step, whatever the input."""
    (plant, table), rng = copy.deepcopy(grown), np.random.default_rng(seed)
    member = int(rng.integers(len(table["ellipsoids"])))
    table["ellipsoids"][member] = {"Q": [[1e-4, 0], [0, 1e-4]], "offset": np.subtract([1.9, 0.9], table["center"])}
    weights = np.array(table["certificate"]["weights"])
    weights[:, 4] *= rng.choice([1, -1, 0, 5, 1e9], len(weights))
    table["certificate"] |= {
        "weights": weights,
        "inputs": np.array(table["certificate"]["inputs"]) * rng.choice([1, 30]),
    }
    assert not verify(plant, set_from_table(table))


def test_a_negative_weight_proves_nothing():
    """`x+ = 1.5 x` on [-1, 1], with a second member [-0.1, 0.1]. The weights 4 and -3.5 would make the sum definite."""
    table = {"center": [0], "ellipsoids": [{"Q": [[1]]}, {"Q": [[0.01]]}]}
    weights = [[0, -1, -1, 0, 4], [0, -1, -1, 1, -3.5], [1, -1, -1, 0, 0.5]]
    assert not verify(
        Problem(1.5), set_from_table(table | {"certificate": {"inputs": [], "gains": [], "weights": weights}})
    )


def test_a_matrix_that_is_not_semidefinite_is_named():
    table = {"ellipsoids": [{"Q": np.eye(2)}, {"Q": [[0.1, 0], [0, -1e-18]]}]}
    assert (
        verify(Problem(np.eye(2) / 2, state={"lower": -2, "upper": 2}), set_from_table(table)).failed
        == "semidefiniteness"
    )


def test_a_hull_with_no_margin_is_within_tolerance():
    hull = Hull([np.diag([1, 0.25]), np.diag([0.25, 1])], np.zeros((2, 2)), [0, 0])
    verdict = verify(Problem([[0, 1], [1, 0]], state=BOX), hull, strict=False)
    assert verdict
    assert not verdict.proved


@pytest.mark.parametrize(
    ("member", "field"), [({"Q": [[1]], "ofset": [5]}, "ofset"), ({"Q": [[1]], "center": [5]}, "center"), ({}, "Q")]
)
def test_a_malformed_member_is_refused(member, field):
    with pytest.raises(InputError, match=rf"ellipsoids\[0\]\.{field}"):
        set_from_table({"center": [0], "ellipsoids": [member]})


def test_definiteness_holds_for_every_matrix_in_the_ball():
    nearly = np.array([[[1, 1], [1, 1 + 1e-9]]])
    assert are_definite(Ball(nearly)).all()
    assert not are_definite(Ball(nearly, 1e-9)).any()
