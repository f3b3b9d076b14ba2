import json
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from hypothesis import example, given
from hypothesis import strategies as st
from paper_figures import CIRCLE, example_1
from support import BOX, problem, seeded

import pwse_refine
from pwse_refine import InputError, Problem, verify
from pwse_refine.paper import ConicPartition, Ellipsoid, PiecewiseSemiEllipsoid, Polytope
from pwse_refine.sets.quadratic import PiecewiseQuadratic

SEEDS = st.integers(0, 10**6)


def random_set(seed, n, form="gauge"):
    """`x'Px + sum max(0, a_k.x)^2` is convex, and quadratic on each cone that the planes cut out."""
    rng = np.random.default_rng(seed)
    planes, root = rng.standard_normal((n, n)) + 2 * np.eye(n), rng.standard_normal((n, n))
    kinks = 0.5 * rng.standard_normal(n) ** 2
    partition = ConicPartition.orthants(n).preimage(planes)
    Q = []
    for cone in ConicPartition.orthants(n).cones:
        active = planes * (cone.H.diagonal() > 0)[:, None]
        Q.append(root @ root.T + 0.2 * np.eye(n) + active.T @ active + np.outer(kinks @ active, kinks @ active))
    return PiecewiseSemiEllipsoid(partition, Q, form)


def test_the_polar_of_example_1():
    x1, x2 = CIRCLE.T
    table = [
        ((x1 >= 0) & (x2 >= 0), abs(x1 + x2)),
        ((x1 <= 0) & (x2 >= 0), np.hypot(x1, x2)),
        ((x1 <= x2) & (x2 <= 0), abs(x1)),
        ((x2 <= x1) & (2 * x1 + x2 <= 0), abs(x2)),
        ((2 * x1 + x2 >= 0) & (x1 + 2 * x2 <= 0), np.sqrt(4 / 3 * (x1**2 + x1 * x2 + x2**2))),
        ((x1 + 2 * x2 >= 0) & (x2 <= 0), abs(x1)),
    ]
    safe = example_1()
    assert safe.is_continuous()
    assert safe.is_convex()
    assert safe.polar().pieces == 6
    np.testing.assert_allclose(safe.polar().gauge(CIRCLE), np.select(*zip(*table, strict=True)), atol=1e-9)
    assert safe.volume == pytest.approx(1 + np.pi / 4 + 1 / 2 + np.pi / 27**0.5, rel=1e-6)


@given(SEEDS, st.integers(2, 3))
def test_the_polar_has_the_support_function_as_gauge_and_the_set_as_polar(seed, n):
    safe, X = random_set(seed, n), np.random.default_rng(seed).standard_normal((200, n))
    polar = safe.polar()
    assert safe.is_convex()
    assert polar.is_convex()
    np.testing.assert_allclose(polar.gauge(X), safe.support(X), rtol=1e-6)
    np.testing.assert_allclose(polar.polar().gauge(X), safe.gauge(X), rtol=1e-6)


@example(227, 0.98)  # the polar would have a cone of 5e-8
@example(493, 0.98)
@example(834, 0.98)  # it has cones that are nearly half-planes
@example(834, 1.02)
@given(SEEDS, st.floats(0.8, 1.25).filter(lambda rate: abs(rate - 1) > 0.01))
def test_a_set_is_invariant_exactly_where_its_polar_is_for_the_transpose(seed, rate):
    safe, A = random_set(seed, 2), np.random.default_rng(seed).standard_normal((2, 2))
    A *= rate / (safe.gauge(CIRCLE @ A.T) / safe.gauge(CIRCLE)).max()
    assert bool(verify(Problem(A), safe)) == bool(verify(Problem(A.T), safe.polar())) == (rate < 1)
    assert bool(verify(Problem(A), safe.in_form("support"))) == (rate < 1)


@given(SEEDS, st.integers(2, 3), st.sampled_from([1 - 1e-5, 1 + 1e-5]))
def test_a_gauge_is_proved_as_given_whatever_its_conversion_says(seed, n, error):
    """The plant only shrinks, so the limit decides. Its height is a closed form: the gauge's dual."""
    safe, row = random_set(seed, n), np.random.default_rng(seed).standard_normal((1, n))
    fits, convert = error > 1, PiecewiseQuadratic.round_polar
    system = Problem(np.eye(n) / 2, state={"H": row, "h": safe.support(row) * error})
    assert verify(system, safe).proved == fits

    def shrunk(*arguments):
        cones, Q = convert(*arguments)
        return cones, Q * (1 - 1e-4)

    too_tight = Problem(np.eye(n) / 2, state={"H": row, "h": safe.support(row) * (1 - 1e-5)})
    with mock.patch.object(PiecewiseQuadratic, "round_polar", shrunk):
        assert not verify(too_tight, random_set(seed, n))


@pytest.mark.long
@pytest.mark.parametrize("form", ["gauge", "support"])
def test_pieces_of_low_rank_are_proved_in_four_states(form):
    safe = random_set(1, 4).in_form(form)
    assert verify(Problem(0.99 * np.eye(4)), safe).proved
    assert not verify(Problem(1.001 * np.eye(4)), safe)


@given(SEEDS)
def test_images_preimages_and_projections(seed):
    rng, safe = np.random.default_rng(seed), random_set(seed, 3)
    M, Y = rng.standard_normal((2, 3)), rng.standard_normal((50, 2))
    np.testing.assert_allclose(safe.image(M).support(Y), safe.support(Y @ M), rtol=1e-6)
    np.testing.assert_allclose(safe.preimage(M.T).gauge(Y), safe.gauge(Y @ M), rtol=1e-9)
    np.testing.assert_allclose(
        safe.project([2, 0]).support(Y), safe.support(np.c_[Y[:, 1], 0 * Y[:, 0], Y[:, 0]]), rtol=1e-6
    )


def test_an_unbounded_set_has_no_polar():
    strip = PiecewiseSemiEllipsoid(ConicPartition.whole_space(2), [np.diag([1, 0])], "gauge")
    assert strip.contains([0.5, 1e9])
    assert strip.volume == np.inf
    with pytest.raises(InputError, match="unbounded"):
        strip.polar()


def test_jumps_and_concave_kinks_are_seen():
    quadrants, dented = ConicPartition.orthants(2), np.array([[1, -0.5], [-0.5, 1]])
    assert not PiecewiseSemiEllipsoid(quadrants, [2 * np.eye(2)] + [np.eye(2)] * 3, "gauge").is_continuous()
    kinked = PiecewiseSemiEllipsoid(quadrants, [dented] + [np.eye(2)] * 3, "gauge")
    assert kinked.is_continuous()
    assert not kinked.is_convex()


def test_ellipsoids_and_polytopes_convert_both_ways():
    X = np.random.default_rng(0).standard_normal((100, 3))
    box = Polytope(np.vstack([np.eye(3), -np.eye(3)]), [1, 2, 3, 1, 1, 1], [0.5, 0, 0])
    piecewise = PiecewiseSemiEllipsoid.from_polytope(box)
    for same in (piecewise, piecewise.to_polytope(), piecewise.in_form("gauge").to_polytope()):
        np.testing.assert_allclose(same.gauge(X), box.gauge(X), rtol=1e-6)
        assert same.volume == pytest.approx(24, rel=1e-3)
    ellipsoid = Ellipsoid(np.diag([1, 4, 9]), [1, 2, 3])
    round_trip = PiecewiseSemiEllipsoid.from_ellipsoid(ellipsoid).in_form("gauge").to_ellipsoid()
    np.testing.assert_allclose(round_trip.Q, ellipsoid.Q, atol=1e-9)
    assert (ellipsoid.volume, ellipsoid.support([0, 1, 0])) == pytest.approx((8 * np.pi, 4))
    with pytest.raises(InputError, match="not an ellipsoid"):
        piecewise.to_ellipsoid()
    with pytest.raises(InputError, match="not a polytope"):
        example_1().to_polytope()


@pytest.fixture(scope="module")
def chain_run():
    return seeded(problem("chain_3d"), pieces=60)


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_contains_agrees_with_constraints(chain_run, kind):
    safe, x, reach, aim = getattr(chain_run, kind), cp.Variable(3), cp.Variable(), cp.Parameter(3)
    furthest = cp.Problem(cp.Maximize(reach), [x == safe.center + reach * aim, *safe.constraints(x)])
    for aim.value in np.random.default_rng(1).standard_normal((8, 3)):
        furthest.solve(solver=cp.CLARABEL)
        assert safe.contains(np.outer([1 - 1e-5, 1 + 1e-5], x.value)).tolist() == [True, False]
    assert safe.gauge(safe.center) == 0
    assert safe.contains(np.zeros((0, 3))).shape == (0,)
    with pytest.raises(InputError, match="3 coordinates"):
        safe.contains([1, 2])


def test_the_walk_finds_the_same_gauge_as_trying_every_face(chain_run):
    X = np.random.default_rng(2).standard_normal((400, 3))
    np.testing.assert_allclose(chain_run.piecewise.gauge(X), [chain_run.piecewise.normal(x) @ x for x in X], rtol=1e-7)


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_exports_open_again(reference, cli, tmp_path, kind, ending):
    path = tmp_path / f"set.{ending}"
    assert cli("export", reference, "--out", path, "--set", kind).status == 0
    safe, reported = pwse_refine.load_set(path), json.loads(cli("status", reference, "--json").out)["sets"][kind]
    assert verify(problem("chain_3d"), safe)
    assert (safe.volume, safe.pieces) == pytest.approx((reported["volume"], reported["pieces"]), rel=2e-3)


def test_the_mat_file_pages_along_its_last_axis(reference, cli, tmp_path):
    cli("export", reference, "--out", tmp_path / "set.mat", "--set", "piecewise")
    saved, safe = scipy.io.loadmat(tmp_path / "set.mat"), pwse_refine.load_set(tmp_path / "set.mat")
    for R, C in zip(np.moveaxis(saved["R"], 2, 0), np.moveaxis(saved["C"], 2, 0), strict=True):
        assert safe.support(R.sum(axis=0)) - R.sum(axis=0) @ saved["center"][:, 0] == pytest.approx(np.sqrt(C.sum()))


def test_a_newer_set_file_is_refused(tmp_path):
    (tmp_path / "set.json").write_text('{"format": 9}')
    with pytest.raises(InputError, match="format 9"):
        pwse_refine.load_set(tmp_path / "set.json")


def test_one_state():
    safe = seeded(Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX)).piecewise
    assert safe.contains([[0.99], [-1.01]]).tolist() == [True, False]
