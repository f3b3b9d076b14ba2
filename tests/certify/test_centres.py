"""A set's centre must lie strictly inside it, and under a contraction an input must hold it still."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BOX, case, seeded

from pwse_refine import InputError, NoSetError, Problem, SafetyFilter, load_problem, load_set, verify
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.tables import set_from_table

QUADRANTS = [np.diag([a, b]).tolist() for a in (1, -1) for b in (1, -1)]


def around(kind, middle, center):
    """A set of about radius 1 around `middle`, whose file states `center`."""
    shift = np.subtract(middle, center).tolist()
    disc = np.eye(2).tolist()
    box = np.vstack([np.eye(2), -np.eye(2)])
    tables = {
        "polytope": {"H": box.tolist(), "h": (1 + box @ middle).tolist()},
        "hull": {"ellipsoids": [{"Q": disc, "offset": shift}]},
        "series": {"series_step": [[0, 0], [0, 0]], "series_points": [[shift]], "series_count": 1, "series_tail": disc},
        "implicit": {"lifted_H": box.tolist(), "lifted_h": (1 + box @ middle).tolist()},
    }
    certificate = {"gains": [[[]]], "successors": [[0, 0, 0]]} if kind == "implicit" else {}
    return set_from_table({"center": list(center), "certificate": certificate, **tables[kind]})


@pytest.mark.parametrize("name", ["hull_centre", "series_centre", "moving_centre", "spiral"])
def test_the_known_wrong_sets_are_rejected(cli, name):
    assert cli("verify", case(f"{name}.toml"), case(f"{name}.json")).status == 1


def test_a_hull_that_misses_its_centre_in_a_narrow_cone_of_directions_is_rejected():
    plain = Problem(np.zeros((4, 4)), offset=[0, 0, 0, 0.24], state={"lower": -2, "upper": 2})
    assert verify(plain, load_set(case("hull_centre.json")), strict=False).failed == "interior"


def test_no_filter_is_made_on_a_set_that_misses_its_centre():
    with pytest.raises(InputError, match="centre is not strictly inside"):
        SafetyFilter(load_problem(case("series_filter.toml")), load_set(case("series_filter.json")))


@pytest.mark.parametrize("kind", ["polytope", "hull", "series", "implicit"])
@pytest.mark.parametrize("time", [{}, {"continuous": True}, {"graph": [[0, 1, 0], [1, 0, 0]]}], ids=str)
@pytest.mark.parametrize("distance", [1.0, 1 + 1e-9, 1.5], ids=["on the boundary", "just outside", "outside"])
def test_a_centre_that_is_not_strictly_inside_never_passes(kind, time, distance):
    """Every state goes to the middle of the set, so only the centre is wrong."""
    middle = np.array([3.0, 0.0])
    A = -np.eye(2) if time.get("continuous") else np.zeros((2, 2))
    plant = Problem(A, offset=middle, state={"lower": -9, "upper": 9}, **time)
    try:
        safe = around(kind, middle, middle - [distance, 0])
    except InputError:
        return
    assert not verify(plant, NodeSets([safe, safe]) if "graph" in time else safe, strict=False)


@pytest.mark.parametrize("kind", ["polytope", "hull"])
def test_the_same_sets_pass_with_a_centre_inside(kind):
    plant = Problem(np.zeros((2, 2)), offset=[3, 0], state={"lower": -9, "upper": 9})
    assert verify(plant, around(kind, [3, 0], [2.1, 0])).proved


@given(st.integers(0, 10**6))
def test_a_centre_between_the_members_of_a_hull_passes_exactly_where_they_surround_it(seed):
    """Small discs at three points of the unit circle surround the origin if no two are half a turn apart."""
    gaps = np.random.default_rng(seed).dirichlet([2, 2, 2]) * 2 * np.pi
    if abs(gaps.max() - np.pi) < 0.2:
        return
    points = np.c_[np.cos(gaps.cumsum()), np.sin(gaps.cumsum())]
    members = [{"Q": (0.0025 * np.eye(2)).tolist(), "offset": point.tolist()} for point in points]
    plant = Problem(np.zeros((2, 2)), offset=points[0], state={"lower": -2, "upper": 2})
    try:
        is_proved = verify(plant, set_from_table({"center": [0, 0], "ellipsoids": members})).proved
    except InputError:
        is_proved = False
    assert is_proved == (gaps.max() < np.pi)


def test_a_summed_set_with_a_tiny_core_must_hold_its_centre():
    """The points pass the origin at a billionth of their size, and the core is far smaller than that."""
    core = [{"H": H, "Q": (1e-24 * np.eye(2)).tolist()} for H in QUADRANTS]
    safe = set_from_table({"center": [0, 0], "core": core, "plus": [[-1, 1e-10], [1, 1e-10], [0, 1]]})
    assert (
        verify(Problem(np.zeros((2, 2)), offset=[0, 0.5], state={"lower": -2, "upper": 2}), safe).failed == "interior"
    )


@pytest.mark.parametrize("offset", [0.2, 1e-6, 1e-12])
@pytest.mark.parametrize("graph", [None, [[0, 1, 0], [1, 0, 0]]], ids=["plain", "graph"])
def test_a_contraction_needs_a_centre_that_rests(offset, graph):
    table = {"center": [0], "H": [[1], [-1]], "h": [1, 1]}
    safe = set_from_table({"nodes": [table, table]} if graph else table)
    assert verify(Problem(0.1, state=BOX, contraction=0.5, graph=graph), safe).proved
    moving = Problem(0.1, offset=offset, state=BOX, contraction=0.5, graph=graph)
    assert verify(moving, safe, strict=False).failed == "equilibrium"


def test_the_input_that_holds_the_centre_must_keep_its_limits():
    safe = set_from_table({"center": [0], "H": [[1], [-1]], "h": [1, 1]})
    keys = {"offset": 0.2, "state": BOX, "contraction": 0.5}
    assert verify(Problem(0.1, 1, input={"lower": -0.2, "upper": 1}, **keys), safe).proved
    assert verify(Problem(0.1, 1, input={"lower": -0.19, "upper": 1}, **keys), safe).failed == "equilibrium"


def test_modes_that_share_no_equilibrium_have_no_set_that_contracts():
    with pytest.raises(NoSetError, match="no state is an equilibrium in every mode"):
        seeded(load_problem(case("no_common_centre.toml")))


def test_a_centre_that_is_written_to_a_few_digits_stands_for_the_equilibrium():
    plant = Problem(0.1, offset=0.2, state=BOX, contraction=0.5, center=0.222222222)
    run = seeded(plant)
    for safe in (run.polytope, run.ellipsoid):
        assert verify(plant, safe).proved
        assert safe.center[0] == pytest.approx(2 / 9, abs=1e-15)
