import copy
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from referee import TOLERANCE, worst_fault
from support import BOX, config, problem, random_problem, seeded

from pwse_refine import Problem, verify
from pwse_refine.paper import ConicPartition, PiecewiseSemiEllipsoid, Polytope
from pwse_refine.sets.tables import set_from_table, set_table

UNCERTAIN = {
    "modes": [([[1.1, 0.5], [0, 1.1]], [0, 1]), ([[0.9, 0.4], [0, 0.5]], [0, -0.3])],
    "state": BOX,
    "input": {"lower": -0.5, "upper": 0.5},
}


@pytest.fixture(scope="module", params=["cis2m_2d", "switched_2d", "truck_1", "chain_3d", "lane_keeping_4d"])
def case(request):
    system = problem(request.param)
    return system, seeded(system, pieces=80)


def verdict_on(system, table):
    return verify(system, set_from_table(table))


def scaled(table, factor):
    table = copy.deepcopy(table)
    for piece in table.get("pieces", []):
        piece["Q"] = (factor**2 * np.array(piece["Q"])).tolist()
    if "h" in table:
        at_centre = np.array(table["H"]) @ table["center"]
        table["h"] = (at_centre + factor * (table["h"] - at_centre)).tolist()
    return table


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_sets_pass_but_not_larger_or_for_other_dynamics(case, kind):
    system, table = case[0], set_table(getattr(case[1], kind))
    assert worst_fault(system, table, samples=20) <= TOLERANCE
    assert verdict_on(system, table)
    assert verdict_on(system, {**table, "certificate": None})
    assert verdict_on(system, scaled(table, 1.01)).failed == "state limits"
    others = [(1.3 * A, B) for A, B in system.modes]
    wrong = Problem(
        modes=others, mode_known=True, state=system.state.table, input=system.input.table if system.m else None
    )
    assert verdict_on(wrong, table).failed in ("invariance", "equilibrium")


def test_each_missing_doubled_or_disturbed_piece_is_caught(case):
    system, table = case[0], set_table(case[1].piecewise)
    pieces = table["pieces"]
    for k in range(0, len(pieces), 1 + len(pieces) // 8):
        gap = verdict_on(system, {**table, "pieces": pieces[:k] + pieces[k + 1 :]})
        assert gap.failed == "partition"
        assert (np.array(pieces[k]["H"]) @ gap.direction >= 0).all()
        assert "overlap" in verdict_on(system, {**table, "pieces": [*pieces, pieces[k]]}).reason
        disturbed = {**pieces[k], "Q": (np.array(pieces[k]["Q"]) * 0.9999).tolist()}
        assert (
            verdict_on(system, {**table, "pieces": [*pieces[:k], disturbed, *pieces[k + 1 :]]}).failed == "continuity"
        )


@pytest.mark.parametrize(("corner", "failed"), [(-0.5, "convexity"), (1.5, "semidefiniteness")])
def test_a_function_that_is_no_support_function(corner, failed):
    Q = [[[1, corner], [corner, 1]]] + [np.eye(2)] * 3
    assert (
        verify(Problem(np.zeros((2, 2))), PiecewiseSemiEllipsoid(ConicPartition.orthants(2), Q, "support")).failed
        == failed
    )


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("excess", [-1e-5, 1e-5])
def test_a_breach_in_one_hidden_direction(n, excess):
    """The unit ball survives `x+ = (I + 0.2 a a') x + a u` exactly where |u| may reach 0.2."""
    a = np.random.default_rng(n).standard_normal(n)
    a /= np.linalg.norm(a)
    system = Problem(0.5 * np.eye(n) + 0.7 * np.outer(a, a), a, input={"lower": excess - 0.2, "upper": 0.2 - excess})
    verdict = verify(system, PiecewiseSemiEllipsoid(ConicPartition.orthants(n), [np.eye(n)] * 2**n, "support"))
    assert bool(verdict) == (excess < 0)
    assert verdict or abs(verdict.state @ a) == pytest.approx(1, abs=1e-3)


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (3, 0), (3, 1), (3, 2)]), st.floats(-4, -1))
def test_what_sampling_refutes_is_rejected(seed, size, exponent):
    system = random_problem(seed, *size)
    table = set_table(seeded(system, pieces=30, facets=100).piecewise)
    (A, B), noise = system.modes[0], np.random.default_rng(seed).standard_normal((size[0],) * 2)
    other = Problem(
        A + 10**exponent * noise, B, state=system.state.table, input=system.input.table if system.m else None
    )
    verdict = verdict_on(other, table)
    assert worst_fault(other, table, samples=20) <= TOLERANCE or not verdict
    assert verdict or set_from_table(table).gauge(verdict.state) == pytest.approx(1, abs=1e-5)


def test_the_centre_needs_an_admissible_input():
    ball = PiecewiseSemiEllipsoid(ConicPartition.orthants(1), [[[0.01]]] * 2, "support", center=[3.0])
    assert verify(Problem(0.5, 1, input=BOX), ball).failed == "equilibrium"
    assert verify(Problem(0.5, 1, input={"lower": -2, "upper": 2}), ball)


@pytest.mark.long
def test_a_set_that_needs_the_mode_is_rejected_without_it():
    known, unknown = Problem(**UNCERTAIN, mode_known=True), Problem(**UNCERTAIN, mode_known=False)
    seeing, blind = seeded(known, pieces=40), seeded(unknown, pieces=40)
    table = set_table(blind.piecewise)
    assert worst_fault(unknown, table) <= TOLERANCE < worst_fault(unknown, set_table(seeing.piecewise))
    assert verify(unknown, blind.piecewise)
    assert verify(known, blind.piecewise)
    assert not verify(unknown, seeing.piecewise)
    assert not verify(unknown, seeing.polytope)
    borrowed = {**set_table(seeing.piecewise), "certificate": table["certificate"]}
    assert verdict_on(unknown, borrowed).failed == verdict_on(unknown, scaled(table, 0.99)).failed == "projection"


@pytest.mark.parametrize("m", [0, 1, 2])
@pytest.mark.parametrize("excess", [-1e-5, 1e-5])
@pytest.mark.parametrize("n", [3, 7], ids=["vertices", "multipliers"])
def test_a_box_at_the_edge_of_invariance(n, m, excess):
    A = np.diag(np.r_[np.full(m, 1.5), np.full(n - m, 0.5)])
    A[0, 0] += excess + 0.5 * (m == 0)
    system = Problem(A, np.eye(n, m), state=BOX, input={"lower": -0.5, "upper": 0.5} if m else None)
    verdict = verify(system, Polytope(system.state.H, system.state.h))
    assert bool(verdict) == (excess < 0)
    assert verdict or abs(verdict.state[0]) == pytest.approx(1)


def test_a_forged_certificate_proves_nothing():
    system = Problem(2 * np.eye(7), np.eye(7), state=BOX, input={"lower": -0.5, "upper": 0.5})
    table = {"center": [0] * 7, "H": system.state.H.tolist(), "h": [1] * 14}
    gains, wide = (-2 * np.eye(7))[None].tolist(), np.c_[system.state.H, np.full(14, 3)].tolist()
    assert verdict_on(system, {**table, "certificate": {"gains": gains, "directions": []}}).failed == "invariance"
    assert verdict_on(system, {**table, "certificate": {"target": wide, "directions": []}}).failed == "certificate"
    ball = {"center": [0] * 7, "pieces": [{"H": [], "Q": np.eye(7).tolist()}], "certificate": {"gains": gains}}
    assert verdict_on(system, ball).failed == "input limits"


def test_exit_statuses(cli, refused, tmp_path):
    hexagon = {"center": [0, 0], "H": [[1, 0], [-1, 0], [0, 1], [0, -1], [1, 0.5], [-1, -0.5]], "h": [1] * 6}
    path = tmp_path / "set.json"
    for table, status, text in (
        (hexagon, 0, "verified"),
        ({**hexagon, "h": [1, 1, 1, 1, 2, 2]}, 1, "no input keeps this vertex inside; state ["),
        ({**hexagon, "H": [[1, 0]] * 6}, 1, "unbounded"),
        ({**hexagon, "center": [2, 0]}, 1, "not strictly inside"),
    ):
        path.write_text(json.dumps(table))
        outcome = cli("verify", config("paper"), path)
        assert outcome.status == status
        assert text in outcome.out
    path.write_text(json.dumps({**hexagon, "h": [float("nan")] * 6}))
    assert "h: every entry must be finite" in refused("verify", config("paper"), path)
