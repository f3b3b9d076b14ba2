"""What every kind of set promises: its queries, its files, the filter, threads and pickling agree with each other."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from referee import TOLERANCE, disturbance_corners, worst_fault
from scipy.linalg import block_diag
from support import BOX, seeded

from pwse_refine import Problem, SafetyFilter, load_set, verify
from pwse_refine.sets.tables import set_table

A, B = np.array([[1.1, 0.3], [0, 1.1]]), np.array([[0.05], [0.3]])
LOPSIDED = {"lower": [-1, -0.8], "upper": [2, 1]}
PLANTS = {
    "plain": lambda: Problem(A, B, state=LOPSIDED, input=BOX),
    "origin": lambda: Problem(A, B, state=BOX, input=BOX),
    "disturbed": lambda: Problem(A, B, state=LOPSIDED, input=BOX, disturbance={"lower": -0.01, "upper": 0.02}),
    "blocks": lambda: Problem(block_diag(A, A, A), block_diag(B, B, B), state=BOX, input=BOX),
    "line": lambda: Problem(
        [[1, 0.1, 0], [0, 1.1, 0.3], [0, 0, 1.1]],
        [0, 0.05, 0.3],
        state={"lower": [-np.inf, -1, -1], "upper": [np.inf, 1, 1]},
        input=BOX,
    ),
    "ray": lambda: Problem(
        [[1, 0.3], [0, 1]], [0.045, 0.3], state={"lower": [-np.inf, -1], "upper": [1, 1]}, input=BOX
    ),
}
SETS = [
    ("plain", "ellipsoid", "Ellipsoid"),
    ("plain", "polytope", "Polytope"),
    ("plain", "piecewise", "PiecewiseSemiEllipsoid"),
    ("plain", "implicit", "ImplicitSet"),
    ("plain", "hull", "Hull"),
    ("disturbed", "hull", "Hull"),
    ("blocks", "hull", "ProductSet"),
    ("line", "hull", "UnboundedSet"),
    ("ray", "hull", "UnboundedSet"),
    ("disturbed", "piecewise", "SummedSet"),
    ("disturbed", "implicit", "ImplicitSet"),
    ("blocks", "piecewise", "ProductSet"),
    ("line", "piecewise", "UnboundedSet"),
    ("line", "polytope", "Polytope"),
    ("ray", "piecewise", "UnboundedSet"),
    ("ray", "polytope", "Polytope"),
]


@cache
def run_of(name):
    return seeded(PLANTS[name](), pieces=10, facets=60, steps=3, ellipsoids=9, sets="polytope,piecewise,implicit,hull")


@pytest.fixture(params=SETS, ids=[f"{plant} {kind}" for plant, kind, _ in SETS])
def posed(request):
    name, kind, class_name = request.param
    safe = getattr(run_of(name), kind)
    assert type(safe).__name__ == class_name
    return run_of(name).problem, safe


def boundary(safe, count=12):
    rays = np.random.default_rng(0).standard_normal((4 * count, safe.n))
    gauges = safe.gauge(safe.center + rays)
    ending = gauges > 0.05
    return (safe.center + rays[ending] / gauges[ending, None])[:count]


def scaled(safe, points, factor):
    return safe.center + factor * (points - safe.center)


def test_contains_follows_the_gauge(posed):
    _, safe = posed
    points = boundary(safe)
    assert safe.contains(scaled(safe, points, 1 - 1e-6)).all()
    assert not safe.contains(scaled(safe, points, 1.0001)).any()


def test_the_support_function_touches_the_boundary(posed):
    _, safe = posed
    points = boundary(safe)
    normals = np.array([safe.normal(point - safe.center) for point in points]).round(12)
    assert safe.support(normals) == pytest.approx((normals * points).sum(axis=1), abs=1e-5)


def test_the_constraints_end_at_the_boundary(posed):
    _, safe = posed
    reach = cp.Variable()
    for point in boundary(safe, 3):
        program = cp.Problem(cp.Maximize(reach), safe.constraints(safe.center + reach * (point - safe.center)))
        assert program.solve(solver=cp.CLARABEL) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
def test_each_file_holds_the_proved_set(posed, ending, tmp_path):
    problem, safe = posed
    safe.save(tmp_path / f"set.{ending}")
    read = load_set(tmp_path / f"set.{ending}")
    assert verify(problem, read).proved
    assert read.gauge(boundary(safe)) == pytest.approx(1, abs=1e-9)


def test_the_filter_keeps_the_boundary_inside(posed):
    problem, safe = posed
    guard, ((A, B),), rng = SafetyFilter(problem, safe, verify=False), problem.modes, np.random.default_rng(1)
    disturbed = disturbance_corners(problem) @ problem.disturbance.E[0].T
    for x in boundary(safe, 6):
        u = guard(x, 100 * rng.standard_normal(problem.m))
        assert np.abs(u).max() <= 1
        assert safe.contains(A @ x + B @ u + disturbed).all()


def test_threads_share_a_set_and_its_filter(posed):
    problem, safe = posed
    guard, points = SafetyFilter(problem, safe, verify=False), scaled(safe, boundary(safe), 0.99)

    def answers(x):
        return [safe.gauge(x), *guard(x, np.full(problem.m, 5.0))]

    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(answers, np.tile(points, (2, 1))))
    assert np.allclose(together, [answers(x) for x in points] * 2, atol=1e-5)


def test_a_used_set_and_its_filter_can_be_pickled(posed):
    problem, safe = posed
    guard, x = SafetyFilter(problem, safe, verify=False), scaled(safe, boundary(safe)[0], 0.99)
    u = guard(x, np.ones(problem.m))
    safe_copy, guard_copy = pickle.loads(pickle.dumps((safe, guard)))
    assert safe_copy.gauge(x) == pytest.approx(0.99)
    assert guard_copy(x, np.ones(problem.m)) == pytest.approx(u, abs=1e-6)


def test_the_referee_accepts_it_and_refutes_it_for_a_weaker_input(posed):
    problem, safe = posed
    ((A, B),) = problem.modes
    weaker = Problem(A, B / 20, state=problem.state.table, input=BOX)
    assert worst_fault(problem, set_table(safe), samples=4) <= TOLERANCE < worst_fault(weaker, set_table(safe), 8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [2.0**-560, 2.0**-1000])
def test_a_direction_may_be_so_short_that_its_square_underflows(posed, scale):
    _, safe = posed
    x = boundary(safe, 1)[0] - safe.center
    y = safe.normal(x)
    assert safe.normal(scale * x) @ x == pytest.approx(y @ x)
    assert safe.support(scale * y) / scale == pytest.approx(safe.support(y))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise", "implicit", "hull"])
@pytest.mark.parametrize("name", ["origin", "blocks"])
def test_a_regulated_state_may_come_ever_closer_to_the_centre(name, kind):
    run = run_of(name)
    safe = getattr(run, kind)
    x = boundary(safe, 1)[0]
    wanted = np.full(run.problem.m, 5.0)
    guard = SafetyFilter(run.problem, safe, decay=0.05)
    assert safe.gauge(1e-170 * x) == pytest.approx(1e-170, rel=1e-6, abs=0)
    for tiny in (1e-170 * x, 1e-320 * x, np.where(np.arange(safe.n) < 2, 1e-170, 1e-12) * x):
        assert safe.contains(tiny)
        assert guard(tiny, wanted) == pytest.approx(guard(0 * x, wanted), abs=1e-6)
