import itertools
import math
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, QhullError

from pwse_refine import InputError, paper
from pwse_refine.check.proofs.piecewise.cones import may_meet
from pwse_refine.check.proofs.piecewise.copositive import copositive
from pwse_refine.numerics.geometry import polytopes, surgery
from pwse_refine.numerics.geometry.cones import Cone, cdd_rays
from pwse_refine.numerics.geometry.fan import hull_fan, mirror_rays
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.inputs import InputSet
from pwse_refine.numerics.geometry.partition import ConicPartition

SEEDS = st.integers(0, 10**6)


def cube(n):
    return np.array(list(itertools.product((1.0, -1.0), repeat=n)))


def assert_covers_once(fan, rng):
    holders = ((fan.H @ rng.standard_normal((fan.n, 500))).min(axis=1) >= 0).sum(axis=0)
    assert (holders == 1).all()


def test_neighbours_and_normals_of_the_cones_over_a_cube():
    partition = ConicPartition.over_facets(cube(3))
    assert (len(partition), len(partition.walls)) == (6, 12)
    assert all(len(partition.neighbours(i)) == 4 for i in range(6))
    for wall in partition.walls:
        assert wall.normal @ partition.cones[wall.i].rays.sum(axis=0) > 0
        np.testing.assert_allclose(np.sort(np.abs(wall.normal)), [0, 0.5**0.5, 0.5**0.5], atol=1e-12)


def test_cones_with_lines_that_do_not_meet_face_to_face():
    partition = ConicPartition([[[0, 0, 1]], [[0, 0, -1], [1, 1, 0]], [[0, 0, -1], [-1, -1, 0]]])
    assert [(wall.i, wall.j) for wall in partition.walls] == [(0, 1), (0, 2), (1, 2)]
    assert ConicPartition.whole_space(3).walls == ()


def test_a_pointed_cone_beside_two_smaller_ones():
    octants = [cone.H for cone in ConicPartition.orthants(3).cones]
    halves = [np.vstack([octants[0], [sign, -sign, 0]]) for sign in (1, -1)]
    assert len(ConicPartition(halves + octants[1:]).neighbours(2)) == 4


def test_validation_names_the_gap_and_the_overlap():
    quadrants = [cone.H for cone in ConicPartition.orthants(2).cones]
    with pytest.raises(InputError, match="no cone covers") as gap:
        ConicPartition(quadrants[1:]).validate()
    assert (gap.value.direction > 0).all()
    with pytest.raises(InputError, match="cones 0 and 4 overlap"):
        ConicPartition([*quadrants, [[1, -1], [0, 1]]]).validate()
    with pytest.raises(InputError, match="cone 4 has no interior"):
        ConicPartition([*quadrants, [[1, 0], [-1, 0]]]).validate()


def test_a_fan_that_winds_twice_is_refused():
    rays = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(6) * 4 * np.pi / 5])
    with pytest.raises(InputError, match="overlap"):
        ConicPartition(Cone.spanned_by(rays[k : k + 2]) for k in range(5)).validate()


@given(SEEDS, st.integers(2, 5), st.booleans())
def test_surgery_keeps_a_partition(seed, n, mirrored):
    rng = np.random.default_rng(seed)
    points = np.vstack([np.eye(n), rng.standard_normal((2 * n, n))])
    fan, changes = hull_fan(np.vstack([points, -points]))[0], 0
    for _ in range(12):
        y = rng.standard_normal(n)
        for change in (
            surgery.insertion,
            lambda fan, y: surgery.flip(fan, *np.ravel(surgery.nearest_walls(fan, y[None, ::-1]))),
            lambda fan, y: surgery.removal(fan, int((fan.rays @ np.roll(y, 1)).argmax())),
        ):
            if (patch := change(fan, y)) and (new := surgery.patched(fan, [patch], mirrored)):
                fan, changes = new, changes + 1
                assert_covers_once(fan, rng)
                assert not mirrored or mirror_rays(fan) is not None
    assert changes


@given(SEEDS, st.integers(2, 4))
def test_integral_of_a_ball_over_a_box(seed, n):
    rng = np.random.default_rng(seed)
    partition = ConicPartition.over_facets(np.vstack([rng.standard_normal((6, n)), 0.3 * np.eye(n), -0.3 * np.eye(n)]))
    ball = paper.PiecewiseSemiEllipsoid(partition, [np.eye(n)] * len(partition), "support")
    assert paper.integral(ball, cube(n)) == pytest.approx(n * 2**n / 3, rel=1e-9)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6])
def test_volume_of_a_skewed_simplex(n):
    scale = np.logspace(-3, 3, n)
    centre = np.full(n, 0.01)
    rows = Halfspaces(np.vstack([-np.eye(n), np.ones(n)]), np.r_[np.zeros(n), 1])
    assert polytopes.volume(rows.around(centre) / scale) == pytest.approx(scale.prod() / math.factorial(n), rel=0.01)


@given(SEEDS, st.sampled_from([3, 4, 7]))
def test_projection_agrees_with_the_hull_of_projected_vertices(seed, n):
    points = np.random.default_rng(seed).standard_normal((n + 3, n))
    planes = ConvexHull(points).equations
    projection = Halfspaces(planes[:, :-1], -planes[:, -1]).without_last().irredundant()
    expected = ConvexHull(points[:, :-1]).equations
    assert len(projection) == len(expected)
    assert np.abs(np.c_[projection.H, -projection.h][:, None] - expected).max(axis=2).min(axis=0).max() < 1e-7


@given(SEEDS, st.integers(2, 5))
def test_the_copositivity_test_proves_no_form_that_sampling_refutes_and_refutes_the_rest(seed, k):
    rng = np.random.default_rng(seed)
    S = rng.standard_normal((40, k, k))
    S = S + S.transpose(0, 2, 1) + 3 * np.eye(k)
    w = rng.dirichlet(np.full(k, 0.4), 4000)
    sampled = np.einsum("wi,sij,wj->sw", w, S, w).min(axis=1).clip(max=0)
    proved, points = copositive(S)
    assert (sampled[proved] == 0).all()
    assert (points >= 0).all()
    assert (np.einsum("si,sij,sj->s", points, S, points)[~proved] < 0).all()


def test_generators_of_a_mixed_input_set():
    G, g = np.array([[1.0, 0, 0], [-1, 0, 0], [0, -1, 0]]), np.array([2.0, 1, 3])
    inputs = InputSet.of(np.eye(3), G, g)
    assert sorted(inputs.vertices.tolist()) == [[-1, -3, 0], [2, -3, 0]]
    assert (inputs.rays.tolist(), np.abs(inputs.lines).round(12).tolist()) == ([[0, 1, 0]], [[0, 0, 1]])


def big_cone():
    """Over the cross-polytope in five dimensions: 32 walls, and 10 rays."""
    return Cone(np.c_[cube(5), np.ones(32)])


def test_without_pycddlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cdd", None)
    with pytest.raises(InputError, match="pip install pycddlib-standalone"):
        _ = big_cone().rays
    assert len(ConicPartition.orthants(5).walls) == 80


def test_pycddlib_converts_large_cones_and_stands_in_for_qhull(monkeypatch):
    pytest.importorskip("cdd", reason="pycddlib is an optional extra that needs a C compiler")

    def fail(*_, **__):
        raise QhullError

    assert len(big_cone().rays) == len(cdd_rays(1e-8 * big_cone().H)) == 10
    monkeypatch.setattr(polytopes, "ConvexHull", fail)
    assert sorted(polytopes.vertices(np.vstack([np.eye(3), -np.eye(3)])).round(9).tolist()) == sorted(cube(3).tolist())


@given(SEEDS, st.integers(1, 5), st.integers(1, 5))
def test_a_simplex_with_a_point_in_its_cell_is_never_left_out(seed, walls, corners):
    rng = np.random.default_rng(seed)
    side, point = rng.integers(-9, 3, (300, walls, corners)), rng.integers(0, 3, (300, corners))
    point[:, 0] = 1
    side[:, :, 0] -= np.einsum("swc,sc->sw", side, point)  # in integers, so the point is exactly on every wall
    assert len(may_meet(side * 10.0 ** rng.uniform(-3, 0, (300, walls, 1)), -1e-12)) == 300


def test_a_segment_that_passes_a_corner_of_its_cell_is_left_out():
    passing, cutting = [[1.0, -2.0], [-2.0, 1.0]], [[2.0, -1.0], [-1.0, 2.0]]
    assert may_meet(np.array([passing, cutting, np.full((2, 2), np.nan)]), 0.0).tolist() == [1, 2]
