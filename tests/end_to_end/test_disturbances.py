import numpy as np
import pytest
from hostile import worst_breach
from hypothesis import given
from hypothesis import strategies as st
from support import BOX, assert_safe, problem, seeded

from pwse_refine import InputError, NoSetError, Problem, SafetyFilter, verify
from pwse_refine.paper import Polytope

DOUBLE = {"A": [[1, 0.3], [0, 1]], "B": [0.045, 0.3], "state": BOX, "input": BOX}
GUST = {"lower": [-0.02, -0.05], "upper": [0.02, 0.05]}
SMALL = {"pieces": 24, "facets": 80, "steps": 8}


def line(size, measured=False, **more):
    """`x+ = 2x + u + w` with `|u| <= 1`: the maximal set is `|x| <= 1 - size`, if the disturbance fits into it."""
    gust = {"lower": -size, "upper": size, "measured": measured}
    return Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX, disturbance=gust, **more)


def interval(reach, middle=0.0):
    return Polytope([[1], [-1]], [reach + middle, reach - middle], [middle])


@given(st.floats(0.01, 0.45), st.booleans(), st.floats(-0.3, 0.3))
def test_the_verifier_knows_the_closed_form(size, measured, offset):
    system = line(size, measured, offset=[offset])
    assert verify(system, interval((1 - size) * 0.999, -offset)).proved
    assert not verify(system, interval((1 - size) * 1.001, -offset))
    assert bool(verify(system, interval(size * 0.9, -offset))) == measured


@pytest.mark.parametrize("measured", [False, True])
def test_every_set_reaches_the_closed_form(measured):
    found = seeded(line(0.3, measured, offset=[0.1]), **SMALL)
    assert found.upper_bound == pytest.approx(1.4, rel=1e-3)
    for safe in (found.polytope, found.piecewise):
        assert safe.support([[1], [-1]]) == pytest.approx([0.6, 0.8], abs=2e-3)


@pytest.mark.long
def test_too_large_a_disturbance_gets_the_scale_that_works():
    with pytest.raises(NoSetError, match=r"disturbance.* 0\.[56]\d"):  # 0.5 is the most that fits, which is 0.625 of it
        seeded(line(0.8), **SMALL)


KINDS = {
    "unseen": {"disturbance": GUST},
    "measured": {"disturbance": GUST | {"measured": True}},
    "flat, and without zero": {"disturbance": {"E": [[0.1], [1]], "lower": 0.01, "upper": 0.08}},
    "unknown modes": {
        "A": None,
        "B": None,
        "modes": [(DOUBLE["A"], DOUBLE["B"]), (DOUBLE["A"], [0.04, 0.25])],
        "mode_known": False,
        "disturbance": GUST,
    },
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_sets_are_proved_tight_and_keep_a_hostile_loop_safe(kind):
    arguments = DOUBLE | KINDS[kind]
    system, gust = Problem(**arguments), arguments["disturbance"]
    middle, half = np.add(gust["upper"], gust["lower"]) / 2, np.subtract(gust["upper"], gust["lower"]) / 2
    larger = Problem(**arguments | {"disturbance": gust | {"lower": middle - 1.2 * half, "upper": middle + 1.2 * half}})
    found = seeded(system, **SMALL)
    assert min(found.polytope.volume, found.piecewise.volume) > 0.9 * found.upper_bound
    for safe in filter(None, (found.ellipsoid, found.polytope, found.piecewise, found.implicit)):
        assert verify(system, safe).proved and not verify(larger, safe)
        assert worst_breach(system, safe, 100) <= 1e-8
        if safe is not found.implicit:
            assert_safe(system, safe)


@pytest.mark.long
def test_a_disturbance_of_size_zero_changes_nothing():
    plain, zero = (seeded(Problem(**DOUBLE, disturbance=gust), **SMALL) for gust in (None, {"lower": 0, "upper": 0}))
    for kind in ("ellipsoid", "polytope", "piecewise"):
        assert getattr(zero, kind).volume == pytest.approx(getattr(plain, kind).volume, rel=1e-6)


@pytest.mark.parametrize("size", [0.1, 0.35])
def test_the_price_of_the_disturbance_matches_the_closed_form(size):
    mined = seeded(line(size), **SMALL).mine()
    assert mined["disturbance"]["elasticity"] == pytest.approx(-size / (1 - size), rel=0.1)


def test_the_filter_asks_for_a_measured_disturbance_and_no_other():
    seen, unseen = (SafetyFilter(line(0.2, measured), interval(0.7)) for measured in (True, False))
    assert (seen([0.5], [0], w=[-0.1]), unseen([0.5], [0])) == pytest.approx((-0.2, -0.5))
    for call in (lambda: seen([0], [0]), lambda: unseen([0], [0], w=[0])):
        with pytest.raises(InputError, match="w: "):
            call()


@pytest.mark.long
def test_polytopes_for_several_modes_are_no_straw_man():
    found = seeded(problem("switched_3d"), pieces=1)
    assert found.polytope.pieces <= 1000 and found.polytope.volume > 0.92 * 3.990
    assert_safe(found.problem, found.polytope)
