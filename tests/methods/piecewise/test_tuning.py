"""A method's tuning reaches its jobs."""

import pytest
from simulation import SimulatedPool, simulated
from support import assert_safe, problem

from pwse_refine.methods.piecewise.method import PiecewiseMethod
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.piecewise.tuning import GraphTuning, PiecewiseTuning, SolvingTuning
from pwse_refine.methods.registry import new_state
from pwse_refine.search.options import Options


def searched(name, tuning=None, rounds=0):
    state = new_state(problem(name), Options(pieces=8, sets=("piecewise",)), PiecewiseMethod(tuning))
    simulated(state, "piecewise", SimulatedPool(1), rounds=rounds)
    return state


def test_jobs_that_may_solve_nothing_do_not_beat_the_ellipsoid():
    usual = searched("chain_2d")
    idle = searched("chain_2d", PiecewiseTuning(solving=SolvingTuning(most_solves=0)))
    ellipsoid = usual.sets["ellipsoid"].volume
    assert usual.sets["piecewise"].volume > 1.05 * ellipsoid
    assert idle.sets[idle.best_kind].volume == pytest.approx(ellipsoid, rel=0.01)


@pytest.mark.long
def test_a_graph_that_is_solved_a_node_at_a_time_nears_the_one_that_is_solved_at_once():
    whole = searched("dwell_time_2d").sets["piecewise"].volume
    state = searched("dwell_time_2d", PiecewiseTuning(graph=GraphTuning(window=1)), rounds=2)
    volumes = fan_results(state.blocks[0]).history["volume"]
    assert volumes[0] < 0.97 * whole < volumes[-1]
    assert_safe(state.problem, state.sets["piecewise"].load(), samples=1)
