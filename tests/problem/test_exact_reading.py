"""Random problems go from a file to a verdict. The oracles work in Python's fractions, on the numbers as written."""

import json
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from gmpy2 import mpq
from scipy.linalg import expm
from support import BOX, seeded

from pwse_refine import InputError, Problem, SafetyFilter, load_problem, load_set, verify
from pwse_refine.check.arithmetic.rationals import rigorously
from pwse_refine.errors import InexactError

exact = np.frompyfunc(Fraction, 1, 1)


@pytest.fixture
def is_proved(tmp_path):
    """Whether the box of these half-widths is proved, or that between two corners. A refusal is no proof."""

    def call(problem, upper, lower=None):
        axes, lower = np.eye(len(upper)), -np.array(upper) if lower is None else np.array(lower)
        seen = np.isfinite(upper)
        safe = {"H": np.vstack([axes[seen], -axes[seen]]), "h": np.r_[np.array(upper)[seen], -lower[seen]]}
        for name, table in (("problem", problem), ("set", safe)):
            (tmp_path / f"{name}.json").write_text(json.dumps(table, default=np.ndarray.tolist))
        try:
            return verify(load_problem(tmp_path / "problem.json"), load_set(tmp_path / "set.json")).proved
        except InputError:
            return False

    return call


@pytest.mark.parametrize("seed", range(30))
def test_algebraic_systems_gain_no_input(is_proved, seed):
    """Each row of E is `(a, b, b k)`, so only x1+ and `x2+ + k x3+` are fixed. They give `x1+ = rate x1`."""
    rng = np.random.default_rng(seed)
    (a, c), k, rate = rng.integers(1, 9, 2), rng.integers(1, 7), rng.choice([-3, -1, 0, 1, 2])
    b, d = 3 * a, 2 * c + 7 * a  # then ad differs from bc
    b, d = (b, d) if a * d != b * c else (b, d + 1)
    system = {"E": np.array([[a, b, b * k], [c, d, d * k]]), "C": np.array([[a * rate, 0, 0], [c * rate, 0, 0]])}
    state = {"H": [[1, 0, 0], [-1, 0, 0]], "h": [1, 1]}
    assert is_proved({"system": system, "state": state}, [1, np.inf, np.inf]) == (abs(rate) <= 1)


@pytest.mark.parametrize("seed", range(30))
def test_a_gain_is_applied_exactly(is_proved, seed):
    """In floats `A + BK` is 1 or thereabouts, and what is left over decides."""
    rng = np.random.default_rng(seed)
    B, K = rng.uniform(0.1, 3), -rng.uniform(1, 1e6)
    A = 1 - B * K
    problem = {"system": {"A": A, "B": B, "gain": K}, "state": BOX}
    assert is_proved(problem, [1]) == (abs(Fraction(A) + Fraction(B) * Fraction(K)) <= 1)


@pytest.mark.parametrize("seed", range(30))
def test_limits_on_outputs_are_applied_exactly(is_proved, seed):
    rng = np.random.default_rng(seed)
    H, C, upper = rng.uniform(0.1, 3, (1, 2)), rng.uniform(0.1, 3, (2, 2)), 10 ** rng.uniform(-2, 2, 2)
    h = float((H @ C @ upper)[0])
    problem = {"system": {"A": np.eye(2) / 2}, "output": {"C": C, "H": H, "h": [h]}}
    assert is_proved(problem, upper) == ((exact(H) @ exact(C) @ exact(upper))[0] <= Fraction(h))


@pytest.mark.parametrize("seed", range(30))
def test_a_far_limit_hides_no_escape_at_a_near_one(is_proved, seed):
    rng = np.random.default_rng(seed)
    rate, lower, upper = rng.uniform(0.1, 0.9), rng.uniform(-1, 1), 10.0 ** rng.integers(1, 11)
    offset = (1 - rate) * lower + rng.choice([-1e-3, -1e-9, 0, 1e-9, 1e-3])
    problem = {"system": {"A": rate, "offset": offset}, "state": {"lower": lower, "upper": upper}}
    assert is_proved(problem, [upper], [lower]) == (Fraction(rate) * Fraction(lower) + Fraction(offset) >= lower)


def exact_step(A, period, terms=60):
    """The exponential's series in fractions. What it leaves out is below 1e-40."""
    total = term = exact(np.eye(len(A)))
    for k in range(1, terms):
        term = term @ A * Fraction(period) / k
        total = total + term
    return total


@pytest.mark.parametrize("seed", range(12))
def test_a_proved_box_holds_for_every_mixture_of_continuous_modes(is_proved, seed):
    """Both listed modes turn the box by a multiple of a right angle. Their mixtures turn its corners out."""
    rng = np.random.default_rng(seed)
    decay = (0.05, 0.6)[seed % 2] + rng.uniform(0, 0.1)
    modes = [np.array([[-decay, turn], [-turn, -decay]]) for turn in np.pi / 2 * (rng.integers(2) + np.arange(2))]
    system = {"modes": [{"A": A} for A in modes], "continuous": True, "sample_time": 1, "mode_known": False}
    system["between_samples"] = False
    mixtures = [share * exact(modes[0]) + (1 - share) * exact(modes[1]) for share in exact(np.arange(5) / 4)]
    holds = max(np.abs(exact_step(A, 1)).sum(axis=1).max() for A in mixtures) <= 1
    assert is_proved({"system": system, "state": BOX}, [1, 1]) == holds == bool(seed % 2)
    assert is_proved({"system": system | {"between_modes": False}, "state": BOX}, [1, 1])


def test_a_float_that_enters_the_rationals_is_an_error():
    with pytest.raises(InexactError), rigorously():
        mpq(1, 3) + 0.5


def spring(stiffness):
    return np.array([[0, 1], [-stiffness, -0.5]]), np.array([[0], [1.0]])


def sampled(stiffness):
    step = expm(0.1 * np.vstack([np.hstack(spring(stiffness)), np.zeros(3)]))
    return step[:2, :2], step[:2, 2:]


def test_no_spring_between_the_modes_leaves_the_set_under_the_filter():
    limits = {"state": {"lower": [-1, -15], "upper": [1, 15]}, "input": {"lower": -100, "upper": 100}}
    sampling = {"continuous": True, "sample_time": 0.1, "between_samples": False}
    uncertain = Problem(modes=[spring(100), spring(400)], mode_known=False, **sampling, **limits)
    grid = Problem(modes=[sampled(k) for k in np.linspace(100, 400, 9)], mode_known=False, **limits)
    run, on_grid = seeded(uncertain, pieces=20), seeded(grid, pieces=20)
    safe, guard = run.best, SafetyFilter(uncertain, run.best)
    assert (
        0.9 * on_grid.best.volume <= safe.volume
        and run.upper_bound > 0.999 * on_grid.best.volume
        and "maximal" not in " ".join(run.notes)
    )
    plants, rays = [sampled(k) for k in np.linspace(100, 400, 301)], np.random.default_rng(0).standard_normal((60, 2))
    for ray, wanted in product(rays * [1, 15], (-1e3, 1e3)):
        x = safe.center + ray / safe.gauge(safe.center + ray)
        u = guard(x, [wanted])
        assert safe.contains([A @ x + B @ u for A, B in plants]).all()
