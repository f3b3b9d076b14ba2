import cvxpy as cp
import numpy as np
import pytest
from hostile import TWO_INPUTS, worst_breach
from support import BOX, problem, seeded

from pwse_refine import InputError, OutsideSetError, Problem, SafetyFilter
from pwse_refine.numerics.arrays import applied, unit
from pwse_refine.numerics.geometry.fan import faces_of, hull_fan
from pwse_refine.sets.fan_set import FanSet

A, B = np.array([[1.1, 0.3], [0, 1.1]]), np.array([0.05, 0.3])
SYSTEMS = {
    "one input": lambda: problem("chain_3d"),
    "two inputs": lambda: TWO_INPUTS,
    "free input": lambda: problem("truck_1"),
    "known mode": lambda: Problem(modes=[(A, B), (A, -B)], mode_known=True, state=BOX, input=BOX),
    "unknown mode": lambda: Problem(modes=[(A, B), (0.9 * A, 0.8 * B)], mode_known=False, state=BOX, input=BOX),
}


@pytest.fixture(
    scope="module", params=[pytest.param(own, marks=[pytest.mark.long] * ("two" in own)) for own in SYSTEMS]
)
def case(request):
    system = SYSTEMS[request.param]()
    return system, seeded(system, pieces=40, facets=150)


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_hostile_inputs_never_leave_the_set(case, kind):
    assert worst_breach(case[0], getattr(case[1], kind), steps=400) <= 1e-6


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_it_agrees_with_the_cone_program(case, kind):
    system, safe, rng = case[0], getattr(case[1], kind), np.random.default_rng(0)
    x, wanted, u = cp.Parameter(system.n), cp.Parameter(system.m), cp.Variable(system.m)
    constraints = [system.input.H @ u <= system.input.h] if len(system.input.h) else []
    for A, B in system.modes[:1] if system.mode_known else system.modes:
        constraints += safe.constraints(A @ x + B @ u)
    program, guard = cp.Problem(cp.Minimize(cp.sum_squares(u - wanted)), constraints), SafetyFilter(system, safe)
    for ray in rng.standard_normal((8, system.n)):
        x.value, wanted.value = (
            safe.center + 0.98 * ray / safe.gauge(safe.center + ray),
            2 * rng.standard_normal(system.m),
        )
        program.solve(solver=cp.CLARABEL)
        assert guard(x.value, wanted.value, mode=0 if system.mode_known else None) == pytest.approx(u.value, abs=1e-3)


def test_the_filters_gauge_agrees_with_the_sets_own_on_nearly_flat_faces():
    """Both are attained by a normal, so neither can be too large. Only a missed face makes them differ."""
    rng = np.random.default_rng(0)
    facets = unit(rng.standard_normal((20, 4))) * [1, 2, 3, 4]
    fan, used = hull_fan(facets)
    flat = FanSet.polytope(fan, 1 / np.linalg.norm(facets[used], axis=1))
    for roundness in (1e-3, 1e-5, 1e-7):
        found = FanSet(fan, flat.C + roundness * FanSet.ball(fan).C)
        Y = fan.rays[faces_of(fan, 2)[0]].sum(axis=1)
        support_points = applied(found.Q[fan.locate(Y)[0]], Y) / found.support(Y)[:, None]
        assert found.faces.boundary(support_points)[0] == pytest.approx(1, abs=1e-9)
        assert found.gauge(support_points) == pytest.approx(1, abs=3e-8)


def test_a_state_outside_raises_or_steers_back():
    system = Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX)
    guard = SafetyFilter(system, seeded(system).best)
    assert guard(0.75, 1) == pytest.approx([-0.5], abs=1e-5) and guard(0, 0.25) == [0.25]
    with pytest.raises(OutsideSetError, match="outside the set"):
        guard(1.5, 0)
    assert guard(1.5, 1, outside="closest") == pytest.approx([-1], abs=1e-8)


def test_misuse_is_named():
    system = SYSTEMS["known mode"]()
    safe = seeded(system, pieces=1, facets=0).best
    for arguments, message in (
        (([0, 0], 0), "give mode="),
        (([0], 0, 0), "x: expected 2"),
        (([0, 0], np.nan, 0), "finite"),
    ):
        with pytest.raises(InputError, match=message):
            SafetyFilter(system, safe)(*arguments)
    with pytest.raises(InputError, match="not proved invariant"):
        SafetyFilter(Problem(3 * A, B, state=BOX, input=BOX), safe)
