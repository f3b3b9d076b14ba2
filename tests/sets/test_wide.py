"""Problems that split into blocks, and implicit sets."""

import json

import cvxpy as cp
import numpy as np
import pytest
from hostile import worst_breach
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog
from support import BOX, problem, seeded

from pwse_refine import Problem, SafetyFilter, load_set, open_run, resume, verify
from pwse_refine.numerics.solvers.dense_lp import maximised
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.tables import set_table

ORDER = [4, 0, 3, 1, 5, 2]


def copies(coupling=0.0):
    """Three of `chain_2d`, whose maximal volume is 3.6675, with their states shuffled."""
    A, B = (block_diag(*[own] * 3) for own in problem("chain_2d").modes[0])
    A[0, 3] = coupling
    return Problem(A[ORDER][:, ORDER], B[ORDER], state=BOX, input=BOX)


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    store = tmp_path_factory.mktemp("split") / "run.zarr"
    return seeded(copies(), pieces=30, out=store), store


@pytest.mark.long
def test_equal_blocks_are_solved_once_and_multiplied(product, tmp_path):
    found, store = product
    assert len(found._state.blocks) == 1 and len(found.mine(tmp_path / "duals.zarr")["state_limits"]) == 12
    for kind in ("polytope", "piecewise", "implicit"):
        getattr(open_run(store), kind).save(tmp_path / f"{kind}.json")
        safe = load_set(tmp_path / f"{kind}.json")
        assert verify(copies(), safe).proved and safe.volume == pytest.approx(3.6675**3, rel=0.02)
        assert not verify(copies(0.1), safe) and worst_breach(copies(), safe, 50) <= 1e-8
    polytope, piecewise = (json.loads((tmp_path / f"{kind}.json").read_text()) for kind in ("polytope", "piecewise"))
    assert (polytope["format"], piecewise["format"], len(piecewise["factors"])) == (1, 2, 3)
    assert set_table(resume(store, rounds=1, workers=0).piecewise)["factors"] == piecewise["factors"]  # it was complete
    assert "Take the" in found.report() and found.plot(tmp_path / "run.png", slices=True).axes


@pytest.fixture(scope="module")
def chain():
    return seeded(problem("chain_3d"), pieces=1)


@given(st.integers(0, 10**6))
def test_an_implicit_set_agrees_with_the_converged_kernel(chain, seed):
    x = np.random.default_rng(seed).standard_normal(3)
    assert chain.implicit.gauge(x) == pytest.approx(chain.polytope.gauge(x), rel=0.02)
    assert chain.implicit.support(x) == pytest.approx(chain.polytope.support(x), rel=0.02)
    assert abs(chain.implicit.volume - 5.690) < 4 * chain.implicit.volume_error + 0.02


@given(st.integers(0, 10**6))
def test_an_implicit_set_that_is_loosened_until_it_holds_an_unsafe_state_is_rejected(chain, seed):
    rng, safe = np.random.default_rng(seed), chain.implicit
    chances, Y = rng.random(safe.pieces), chain.polytope.H[rng.choice(chain.polytope.pieces, 12)]
    for share in (0.05, 0.3, 0.7, 1):
        loose = ImplicitSet(safe.lifted_H, safe.lifted_h * np.where(chances <= share, 1.03, 1), safe.center)
        if (loose.support(Y) > 1.0001 * chain.polytope.support(Y)).any():
            break
    else:
        pytest.fail("with every row loosened it must reach past the maximal set")
    loose.certificate = safe.certificate
    assert not verify(chain.problem, loose)


def test_the_filter_on_an_implicit_set_solves_the_same_program_as_cvxpy(chain):
    (A, B), guard, rng = chain.problem.modes[0], SafetyFilter(chain.problem, chain.implicit), np.random.default_rng(0)
    x = np.array([0.8, 0.3, 0.2])
    x *= 0.98 / chain.implicit.gauge(x)
    for wanted in (0.0, *rng.uniform(0, 3, 8)):
        u = cp.Variable(1)
        cp.Problem(cp.Minimize(cp.abs(u - wanted)), [cp.abs(u) <= 1, *chain.implicit.constraints(A @ x + B @ u)]).solve(
            cp.CLARABEL
        )
        found = guard(x, [wanted])
        assert found == pytest.approx(u.value, abs=1e-3)
        x = A @ x + B @ found


@given(st.integers(0, 10**6))
def test_the_dense_method_finds_the_level_that_highs_finds(seed):
    rng = np.random.default_rng(seed)
    V, reach = rng.standard_normal((150, 12)), rng.standard_normal(150)
    point, prices = maximised(-np.eye(13)[0], np.c_[-np.ones(150), V], -reach)
    moves = point[1:]
    best = linprog(np.eye(13)[0], np.c_[-np.ones(150), V], -reach, bounds=(None, None)).fun
    assert (reach + V @ moves).max() == pytest.approx(best) and prices @ reach == pytest.approx(best, rel=1e-5)
