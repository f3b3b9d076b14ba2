"""The chain program against cvxpy, and the search for a hull on the problems that it must take."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import xarray
from hostile import worst_breach
from simulation import SimulatedCluster, simulated
from support import BOX, assert_safe, config, problem, seeded, stored_sets

from pwse_refine import InputError, Problem, resume, verify
from pwse_refine.methods.hull.certifying import CertifyJob
from pwse_refine.methods.hull.chain_program import Objective, solved_chains
from pwse_refine.methods.hull.chains import GrowingHull
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.methods.hull.steering import Steered
from pwse_refine.methods.hull.tuning import HullTuning
from pwse_refine.methods.registry import new_state
from pwse_refine.prepare.centring import centred
from pwse_refine.prepare.reduction.reduced import Reduction
from pwse_refine.search.coordinator import Search
from pwse_refine.search.options import Options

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


@pytest.mark.parametrize(("advance", "stiffness"), [(1.0, 0.0), (0.4, 0.0), (0.4, 0.5)])
def test_the_chains_solver_finds_the_optimum_that_cvxpy_finds(advance, stiffness):
    plant = Problem(modes=[(A, B), (0.9 * A, B)], mode_known=False, state=LOPSIDED, input=BOX)
    posed = HullProblem(Reduction.none(plant), centred(plant))
    first = posed.of_states(posed.first_member)
    aims = np.pad(np.random.default_rng(0).uniform(0.5, 1, (3, 2))[:, :, None] * np.eye(2), ((0, 0), (0, 1), (0, 1)))
    unit = np.tile(np.eye(3), (3, 1, 1))
    objective = Objective(aims, stiffness * unit, unit)
    (found,) = solved_chains(posed, [objective], advance, np.tile(first, (1, 2, 1, 1, 1)), 1e-7)

    links, weights = [cp.Variable((4, 4), symmetric=True) for _ in range(3)], cp.Variable(2, nonneg=True)
    states = [posed.on_state.T @ link @ posed.on_state for link in links]
    constraints = [links[0][-1, -1] >= -1]
    for k, link in enumerate(links):
        constraints += [link[:-1, :-1] >> 1e-5 * np.eye(3), cp.diag(posed.limits @ link @ posed.limits.T) <= 0]
        for j, step in enumerate(posed.steps):
            following = states[k + 1] if k < 2 else weights[j] * first
            constraints.append(
                (1 - advance) * states[k] + advance * following - step.T @ link @ step >> posed.margin * np.eye(3)
            )
    gain = sum(cp.trace(aim @ own) - stiffness / 2 * cp.sum_squares(own) for aim, own in zip(aims, states, strict=True))
    best = cp.Problem(cp.Maximize(gain), constraints).solve(solver=cp.CLARABEL)
    for link, value in zip(links, found.links, strict=True):
        link.value = value
    weights.value = found.weights.ravel()
    assert gain.value == pytest.approx(best, rel=1e-4) and max(np.max(own.violation()) for own in constraints) < 1e-7


def test_the_hull_depends_on_neither_the_workers_nor_the_batch():
    plant, sets = Problem(modes=[(A, B), (0.9 * A, B)], mode_known=False, state=LOPSIDED, input=BOX), set()
    for workers, batch in ((1, 1), (7, 16)):
        state = new_state(plant, Options(ellipsoids=60, batch=batch, sets=("hull",)))
        simulated(state, "hull", SimulatedCluster(workers), rounds=5)
        sets.add(state.sets["hull"])
    assert len(sets) == 1


def test_a_chain_that_ends_outside_is_repaired_or_left_out():
    run = seeded(Problem(**PLANTS["gusts"]), rounds=3, sets="hull", ellipsoids=30)
    (block,) = run._state.blocks
    memory = block.checkpoints["hull"].memory
    hull = GrowingHull(HullProblem(block.reduction, block.centred), memory.chains, memory.frame)
    ends = Steered.stacked([end for survey in memory.surveys for end in survey.ends])
    ends.is_held[0] = False
    job = CertifyJob(0, memory.chains, ends, memory.shrinkings, memory.frame, 256)
    repaired = job(hull).kept
    unrepaired = replace(hull, problem=replace(hull.problem, tuning=HullTuning(most_repairs=0)))
    assert job(unrepaired).kept.pieces <= repaired.pieces - memory.chains.length and repaired.pieces == run.hull.pieces
    assert_safe(run.problem, repaired.load())


def test_a_run_says_what_would_use_its_workers_or_end_its_stall():
    run = seeded(Problem(**PLANTS["gusts"]), rounds=0, sets="hull", ellipsoids=9)
    search = Search(run._state, {})
    assert search.use_for(2) is None and "resume with --batch 80 --ellipsoids 241" in search.use_for(40)
    assert "(--ellipsoids 6)" in seeded(Problem(**PLANTS["gusts"]), rounds=12, sets="hull", ellipsoids=3).report()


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
    while "round limit" not in resume(tmp_path / "parts", rounds=3, workers=0)._stop.reason:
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
