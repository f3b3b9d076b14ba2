"""The Python that a run prints works as it stands."""

import textwrap

import cvxpy as cp
import numpy as np
import pytest
from pairs_of_keys import drawn
from support import BOX, seeded

from pwse_refine import Problem
from pwse_refine.report.problems import usage_text


def executed(printed):
    names = {}
    exec(textwrap.dedent(printed.partition("To use a set in Python:\n")[2]), names)
    return names


@pytest.mark.parametrize("pair", [("dwell", "measured"), ("mixtures", "measured"), ("known modes", "delay")])
def test_it_gives_the_filter_all_that_it_needs(pair, tmp_path):
    plant = Problem(**drawn(pair)[0])
    safe = seeded(plant, sets="polytope", out=tmp_path / "r").recommended
    assert -5 <= executed(usage_text(plant, str(tmp_path / "r"), safe))["u"][0] <= 6


def test_its_terminal_constraint_keeps_an_mpc_feasible_on_the_boundary(cli, tmp_path):
    """The tutorial's cart, with a setpoint beyond its limit. OSQP is cvxpy's default for this program."""
    (tmp_path / "cart.toml").write_text(
        "system = {A = [[0, 1], [0, 0]], B = [0, 1], continuous = true, sample_time = 0.1}\n"
        "state = {lower = -1, upper = 1}\ninput = {lower = -0.5, upper = 0.5}"
    )
    names = executed(cli("run", tmp_path / "cart.toml", "--out", tmp_path / "r", "--rounds", 0, "--workers", 0).err)
    ((A, B),) = names["run"].problem.modes
    now = cp.Parameter(2, value=[-0.9, 0])
    X = cp.Variable((4, 2))
    U = cp.Variable((3, 1))
    model = [X[0] == now, X[1:] == X[:-1] @ A.T + U @ B.T, X[3] == names["x"]]
    limits = [cp.abs(X[1:]) <= 1, cp.abs(U) <= 0.5]
    cost = cp.sum_squares(X[:, 0] - 2) + 0.05 * cp.sum_squares(X[:, 1])
    mpc = cp.Problem(cp.Minimize(cost), model + limits + names["terminal"])
    for _ in range(200):
        mpc.solve(solver=cp.OSQP, max_iter=1_000_000)  # its tolerance holds only once it has converged
        assert mpc.status == cp.OPTIMAL
        now.value = A @ now.value + B @ U.value[0]
        assert np.abs(now.value).max() <= 1 + 1e-4  # the tolerance of OSQP
    assert now.value[0] > 0.99


def test_its_margin_grows_with_the_distance_from_the_origin(tmp_path):
    state = {"lower": [320, 305], "upper": [350, 335]}
    plant = Problem([[0.9, 0.1], [0.05, 0.9]], [1, 0], offset=[1.5, 15.25], state=state, input=BOX)
    safe = seeded(plant, sets="polytope", out=tmp_path / "r").recommended
    names = executed(usage_text(plant, str(tmp_path / "r"), safe))
    for goal in safe.center + 40 * np.random.default_rng(0).standard_normal((12, 2)):
        cp.Problem(cp.Minimize(cp.sum_squares(names["x"] - goal)), names["terminal"]).solve(solver=cp.OSQP)
        assert safe.contains(names["x"].value)
