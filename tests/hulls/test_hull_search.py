"""The chain program against cvxpy, and the search for a hull on the problems that it must take."""

import cvxpy as cp
import numpy as np
import pytest
import xarray
from hostile import worst_breach
from support import BOX, assert_safe, config, problem, seeded, stored_sets

from pwse_refine import InputError, Problem, resume, verify
from pwse_refine.baselines.centring import centred
from pwse_refine.hulls.chain_program import ChainProgram
from pwse_refine.hulls.chains import member_quadrics
from pwse_refine.hulls.problem import HullProblem
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.search.coordinator import Search
from pwse_refine.solvers.interior_point import maximise

A, B = np.array([[1.1, 0.3], [0, 1.1]]), np.array([[0.05], [0.3]])
LOPSIDED = {"lower": [-1, -0.4], "upper": [2, 1]}
PLANTS = {
    "no input": {"A": [[0.7, 0.6], [-0.3, 0.8]], "state": BOX},
    "known modes": {"modes": [(A, B), (A, -B)], "mode_known": True, "state": BOX, "input": BOX},
    "free input": {"A": A, "B": B, "state": LOPSIDED},
    "joint limits": {"A": A, "B": B, "state": BOX, "input": BOX, "output": {"C": [[1, 0]], "D": [[-1]], **BOX}},
    "delay": {"A": A, "B": B, "state": BOX, "input": BOX | {"delay": 1}},
    "gusts": {"A": A, "B": B, "state": BOX, "input": BOX, "disturbance": {"lower": -0.02, "upper": 0.02}},
    "very slow": {"A": np.eye(2) + 1e-5 * (A - np.eye(2)), "B": 1e-5 * B, "state": BOX, "input": BOX},
}
SMALL = {"sets": "hull", "ellipsoids": 17}


@pytest.mark.parametrize("advance", [1.0, 0.4])
def test_the_structured_solver_finds_the_optimum_that_cvxpy_finds(advance):
    plant = Problem(modes=[(A, B), (0.9 * A, B)], mode_known=False, state=LOPSIDED, input=BOX)
    posed = HullProblem(Reduction.none(plant), centred(plant))
    program = ChainProgram(posed, 3, advance, np.tile(member_quadrics(posed, ()), (2, 1, 1, 1)))
    aims = np.pad(np.random.default_rng(0).uniform(0.5, 1, (3, 2))[:, :, None] * np.eye(2), ((0, 0), (0, 2), (0, 2)))
    c = program.gradient(aims)
    x, slopes = cp.Variable(len(c)), [program.apply(axis) for axis in np.eye(len(c))]
    constraints = []
    for group, constants in enumerate(program.constants):
        size = constants.shape[-1]
        linear = np.array([own[group] for own in slopes]).reshape(len(c), -1, size * size)
        for k, constant in enumerate(constants.reshape(-1, size, size)):
            constraints.append(cp.reshape(x @ linear[:, k], (size, size), order="C") + constant >> 0)
    best = cp.Problem(cp.Maximize(c @ x), constraints).solve(solver=cp.CLARABEL)
    assert c @ maximise(program, c, 1e-6, 1e-9).x == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("name", [pytest.param(own, marks=[pytest.mark.long] * ("slow" in own)) for own in PLANTS])
def test_each_kind_of_problem_gets_a_proved_hull_that_beats_its_ellipsoid(name):
    plant = Problem(**PLANTS[name])
    run = seeded(plant, rounds=4, **SMALL)
    assert verify(plant, run.hull).proved and run.hull.pieces <= 17
    assert run.hull.volume > min(1.05 * run.ellipsoid.volume, 0.7 * run.ellipsoid.volume + 0.3 * run.upper_bound)
    assert run.polytope is run.piecewise is run.implicit is None and run.upper_bound
    assert_safe(plant, run.hull)


@pytest.mark.long
def test_it_comes_near_the_maximal_set_of_the_paper_and_its_filter_holds():
    run = seeded(problem("paper"), sets="hull", ellipsoids=30, rounds=6)
    assert run.hull.volume > 0.97 * 3.5 and worst_breach(run.problem, run.hull, steps=100) <= 1e-8


def test_a_run_that_stops_after_every_few_jobs_ends_at_the_same_hull(tmp_path, monkeypatch):
    plant = Problem(**PLANTS["gusts"])
    seeded(plant, rounds=3, out=tmp_path / "whole", **SMALL)
    seeded(plant, out=tmp_path / "parts", batch=1, **SMALL)
    told, tell, finished = [], Search.tell, Search.finished.fget
    monkeypatch.setattr(Search, "tell", lambda *call: told.append(call[0]) or tell(*call))
    monkeypatch.setattr(Search, "finished", property(lambda own: "stop" if told.count(own) > 1 else finished(own)))
    while "round limit" not in resume(tmp_path / "parts", rounds=3, workers=0)._stopped:
        assert len(told) < 100
    assert len(set(told)) > 5 and stored_sets(tmp_path / "parts") == stored_sets(tmp_path / "whole")
    monkeypatch.undo()
    assert resume(tmp_path / "parts", ellipsoids=40, rounds=7, workers=0).hull.pieces > 17
    with pytest.raises(InputError, match="ellipsoids: the stored hull already has"):
        resume(tmp_path / "parts", ellipsoids=5)


@pytest.mark.long
def test_mined_prices_match_the_closed_form_of_example_2(tmp_path):
    """With |x1| <= a and |x2| <= b, the area is 4ab - b^2 / 2."""
    run = seeded(problem("paper"), sets="hull", ellipsoids=30, rounds=6)
    limits = run.mine(tmp_path / "duals.zarr")["state_limits"]
    assert [row["label"][:2] for row in limits] == ["x1", "x1", "x2", "x2"]
    assert [row["sensitivity"] for row in limits] == pytest.approx([2 / 3.5] * 2 + [1.5 / 3.5] * 2, rel=0.2)
    duals = xarray.open_zarr(tmp_path / "duals.zarr", chunks=None)
    assert float(duals.limit_elasticity.sel(limit=limits[0]["label"])[-3:].mean()) == pytest.approx(
        limits[0]["elasticity"]
    )
    assert run.plot(tmp_path / "run.png").axes


@pytest.mark.parametrize("option", ["--sets=hul", "--sets=,", "--ellipsoids=0"])
def test_bad_options(refused, tmp_path, option):
    assert option[2:].split("=")[0] in refused("run", config("paper"), "--out", tmp_path / "r", option)
