import numpy as np
import pytest
from simulation import SimulatedPool, simulated
from support import BOX, SMALL_RUN, assert_safe, config, problem, seeded, status_of, stored_sets

from pwse_refine import Edit, InputError, Problem, Rule, paper
from pwse_refine.methods.piecewise.log import candidates
from pwse_refine.methods.piecewise.method import PiecewiseMethod
from pwse_refine.methods.piecewise.refinement.fitting import Outcome
from pwse_refine.methods.piecewise.refinement.signals import kinks, wall_middles
from pwse_refine.methods.piecewise.refinement.stages import Ascending, Drafting
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.piecewise.strategy import FanSearch
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning, ScheduleTuning, SeedTuning
from pwse_refine.methods.registry import new_state
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.run.store.codec import state_of
from pwse_refine.run.store.reader import read_commit
from pwse_refine.search.options import Options
from pwse_refine.sets.fan_set import FanSet


def state_in(store):
    return state_of(read_commit(store, pytest.fail))


def test_the_log_tells_the_whole_search(reference):
    state, status = state_in(reference), status_of(reference)
    log, history = candidates(state), status["history"]
    assert status["rounds"] == 4 and history[-1] > 1.005 * history[0]
    kept = log[log["outcome"] == Outcome.KEPT]
    assert history == [kept["volume"][kept["round"] <= number].max() for number in range(5)]
    assert history[-1] == status["sets"]["piecewise"]["volume"] == log["volume"][log["outcome"] == Outcome.KEPT].max()
    assert len(set(log["key"])) == len(log) == status["candidates"] and log["pieces"].max() <= 30
    assert (log["outcome"][log["parent"][log["round"] > 0]] == Outcome.KEPT).all()
    gained = sum(rule["gain"] for rule in status["rules"])
    assert gained == pytest.approx(history[-1] - status["sets"]["ellipsoid"]["volume"])


@pytest.mark.long
@pytest.mark.parametrize("rules", ["kernel", "dual", "random"])
def test_each_group_of_rules_gains_on_its_own(rules):
    found = seeded(problem("chain_2d"), pieces=8, rounds=2 if rules == "dual" else 8, rules=rules)
    assert_safe(problem("chain_2d"), found.piecewise)
    assert found.history[-1] > found.history[0] and found.piecewise.pieces <= 8


@pytest.mark.long
def test_a_run_in_parts_ends_where_a_whole_one_does(reference, cli, tmp_path):
    store = tmp_path / "run.zarr"
    cli("run", config("chain_3d"), "--out", store, "--time-limit", 0.01, *SMALL_RUN)
    assert status_of(store)["history"] == [] and status_of(store)["sets"]["ellipsoid"]
    for rounds in (0, 1, 4, 2):
        assert cli("resume", store, "--rounds", rounds, "--workers", 0).status == 0
    assert stored_sets(store) == stored_sets(reference)
    assert candidates(state_in(store))["key"].tolist() == candidates(state_in(reference))["key"].tolist()


@pytest.mark.long
def test_more_pieces_grow_the_stored_set(store, cli, refused):
    before = state_in(store)
    assert "already have" in refused("resume", store, "--pieces", 10)
    assert cli("resume", store, "--pieces", 70, "--rounds", 6, "--workers", 0).status == 0
    after = state_in(store)
    assert (
        30 < after.sets["piecewise"].pieces <= 70 and after.sets["piecewise"].volume > before.sets["piecewise"].volume
    )
    assert (candidates(after)["parent"][len(candidates(before)) :] >= 0).all()


@pytest.mark.long
def test_the_integral_ranks_the_partitions(cli, tmp_path):
    cli(
        "run",
        config("chain_2d"),
        "--out",
        tmp_path / "r",
        "--objective",
        "integral",
        "--rounds",
        2,
        "--pieces",
        8,
        "--workers",
        0,
    )
    state = state_in(tmp_path / "r")
    best, fan_problem = fan_results(state.blocks[0]).members[0].solved, fan_results(state.blocks[0]).fan_problem
    diamond = np.vstack([np.eye(2), -np.eye(2)])
    assert paper.integral(fan_problem.exported(best.set), diamond) == pytest.approx(
        best.score / fan_problem.unit_volume, rel=1e-4
    )
    assert state.sets["piecewise"].volume >= state.sets["ellipsoid"].volume


@pytest.mark.long
def test_a_large_fan_has_at_most_two_ascents_and_gains_in_its_first_round(monkeypatch):
    tuning = PiecewiseTuning(seeds=SeedTuning(costly_pieces=64), schedule=ScheduleTuning(large_pieces=64))
    propose, ascents = FanSearch.propose, []

    def counting(search):
        ascents.append(sum(isinstance(work.stage, Drafting | Ascending) for work in search.open_work))
        return propose(search)

    monkeypatch.setattr(FanSearch, "propose", counting)
    options = Options(pieces=100, batch=4, sets=("piecewise",))
    state = new_state(problem("chain_4d_fast"), options, PiecewiseMethod(tuning))
    simulated(state, "piecewise", SimulatedPool(1), rounds=1)
    volumes = fan_results(state.blocks[0]).history["volume"]
    assert 1 <= max(ascents) <= 2
    assert volumes[1] > volumes[0]


def test_a_wall_is_free_to_flip_only_where_the_two_forms_are_one():
    """On the quadrants, diagonal forms meet with no kink whatever their entries."""
    fan = Fan(np.vstack([np.eye(2), -np.eye(2)]), np.array([[0, 1], [1, 2], [2, 3], [0, 3]]))
    egg = FanSet(fan, np.array([np.diag(np.where(cell == 2, 4.0, 1.0)) for cell in fan.cells]))
    upright = np.abs(wall_middles(fan)[:, 1]) > 0.5  # across these walls the half-axis changes from 1 to 2
    assert kinks(egg) == pytest.approx(0) and kinks(egg, curvature=True) == pytest.approx(0.75 * upright)


def test_a_faulty_rule_is_named():
    class Careless(Rule):
        def propose(self, parent, rng):
            return [Edit.insert([1, 2, 3])]

    with pytest.raises(InputError, match="Careless must propose"):
        seeded(problem("chain_2d"), pieces=8, rounds=1, rules=[Careless()])


@pytest.mark.long
def test_an_uncertain_system_is_refined_by_lifting():
    modes = [([[1, 0.2], [0, 1]], [0.02, 0.2]), ([[1.05, 0.2], [0, 1.05]], [0.02, 0.15])]
    system = Problem(modes=modes, mode_known=False, state=BOX, input=BOX)
    found = seeded(system, pieces=14, rounds=2)
    assert_safe(system, found.piecewise)
    assert found.piecewise.pieces <= 14 and found.piecewise.volume > found.ellipsoid.volume


@pytest.mark.parametrize(
    "option", ["--pieces=0", "--time-limit=nan", "--workers=-1", "--rules=best", "--seed=-1", "--batch=x"]
)
def test_bad_options(refused, tmp_path, option):
    assert option[2:].split("=")[0] in refused("run", config("paper"), "--out", tmp_path / "r", option)
    assert not list(tmp_path.iterdir())
