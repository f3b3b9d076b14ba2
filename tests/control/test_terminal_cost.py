"""Sets that contract, and the cost that falls on them."""

import numpy as np
import pytest
from hostile import near_boundary
from plants import EXPLICIT, GUSTS, PLAIN, next_states, run_of
from support import BOX, seeded

from pwse_refine import InputError, OutsideSetError, Problem, open_run, terminal_cost, verify
from pwse_refine.paper import Polytope

FACTOR = 0.95
CASES = [("plain", kind) for kind in (*EXPLICIT, "implicit")] + [("free input", "polytope")]
CASES += [
    pytest.param(name, kind, marks=pytest.mark.long)
    for name in ("unknown modes", "known modes", "joint limits", "two inputs", "blocks", "line", "free input")
    for kind in EXPLICIT
]


def test_the_largest_contracting_interval_has_its_closed_form(tmp_path):
    """With x+ = 2x + u and |u| <= 1, the end r must obey 2r - 1 <= c r."""
    plant = Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX, contraction=0.5)
    assert seeded(plant, out=tmp_path / "run").polytope.volume == pytest.approx(2 / 1.5, rel=1e-5)
    assert open_run(tmp_path / "run").problem.fingerprint == plant.fingerprint
    assert plant.modes[0][0] == 2
    assert verify(plant, Polytope([[1], [-1]], [0.666, 0.666])).proved
    assert not verify(plant, Polytope([[1], [-1]], [0.668, 0.668]))
    assert not verify(plant, Polytope([[1], [-1]], [0.666, 0.666], center=[-0.3]))  # the gauge is another


def test_an_invariant_set_need_not_contract():
    contracting = run_of("plain", FACTOR).problem
    assert not any(verify(contracting, getattr(run_of("plain"), kind)) for kind in ("polytope", "piecewise"))


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_cost_falls_by_the_stage_cost(name, kind):
    plant, safe, rng = run_of(name, FACTOR).problem, getattr(run_of(name, FACTOR), kind), np.random.default_rng(0)
    root = rng.standard_normal((plant.n, plant.n)) * np.isfinite(safe.support(np.eye(plant.n)))
    Q, R = root.T @ root, np.diag(rng.uniform(0.1, 1, plant.m))
    terminal = terminal_cost(plant, safe, Q, R)
    for step in range(25):
        x, mode = (
            near_boundary(safe, rng, rng.choice([1, rng.uniform(), 1e-4])),
            step % 2 if name == "known modes" else None,
        )
        u = terminal.control(x, mode)
        now, later = safe.gauge(x), safe.gauge(next_states(plant, x, u, mode)).max()
        assert (plant.input.H @ u <= plant.input.h).all()
        assert later <= FACTOR * now * (1 + 1e-6)
        assert terminal.weight * (now**2 - later**2) >= x @ Q @ x + u @ R @ u


def test_a_centre_away_from_the_origin():
    plant = Problem(0.5, 1, state={"lower": 0, "upper": 4}, input={"lower": 0, "upper": 2}, center=2, contraction=0.1)
    terminal = terminal_cost(plant, seeded(plant).polytope, 1, 1)
    assert terminal.control(2) == pytest.approx([1])
    assert terminal.control(4) == pytest.approx([0.2], abs=1e-5)
    assert terminal.weight == pytest.approx((4 + 1) / (1 - 0.1**2), rel=1e-2)


def test_misuse_is_named():
    run, line = run_of("plain", FACTOR), run_of("line", FACTOR)
    for call, message in (
        (lambda: Problem(**PLAIN, contraction=1), "contraction: expected a factor"),
        (lambda: Problem(**PLAIN, contraction=0.9, disturbance=GUSTS), "contraction: under a disturbance"),
        (lambda: terminal_cost(Problem(**PLAIN), run.polytope, 1, 1), "give the problem a contraction"),
        (lambda: terminal_cost(run.problem, run.polytope, [[1, 2], [2, 1]], 1), "Q: it must be positive semidefinite"),
        (lambda: terminal_cost(run.problem, run.polytope, np.eye(3), 1), "Q: expected a matrix of 2 by 2"),
        (lambda: terminal_cost(run.problem, run.polytope, 1), "R: missing"),
        (lambda: terminal_cost(line.problem, line.polytope, 1, 1), "Q: the set is unbounded"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(OutsideSetError):
        terminal_cost(run.problem, run.polytope, 1, 1).control([9, 0])
