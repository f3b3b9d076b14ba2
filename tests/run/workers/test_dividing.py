from dataclasses import dataclass, replace

import pytest
from simulation import SimulatedCheckpoints, SimulatedCluster, SimulatedPool, simulated
from support import problem

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.methods.piecewise import candidates
from pwse_refine.methods.registry import new_state
from pwse_refine.run.workers.dividing import Dividing
from pwse_refine.run.workers.recent import Recent
from pwse_refine.search.jobs import Call
from pwse_refine.search.options import Options


@dataclass(frozen=True)
class Sum:
    numbers: range
    sums: tuple = ()

    def __call__(self, context):
        return sum(self.sums or self.numbers)

    def parts(self, workers):
        return [Call(sum, (self.numbers[k :: workers + 1],)) for k in range(workers + 1)]

    def given(self, results):
        return replace(self, sums=tuple(results))


@pytest.mark.parametrize(("workers", "jobs"), [(1, 1), (3, 5)])
def test_a_job_is_divided_only_among_free_workers(workers, jobs):
    pool = Dividing(inner := SimulatedPool(workers))
    pool.submit("sum", Sum(range(101)))
    while not (ended := pool.collect(0)):
        pass
    assert ended == [("sum", 5050)] and len(inner.spans) == jobs and pool.free == workers


@pytest.mark.long
def test_a_fan_that_is_proved_in_shares_is_the_same_set(monkeypatch):
    monkeypatch.setattr(candidates, "_CELLS_IN_A_SHARE", 10)
    joined, of_shares, sets = [], VerifiedSet.of_shares, set()
    monkeypatch.setattr(VerifiedSet, "of_shares", lambda *call: joined.append(call) or of_shares(*call))
    for workers in (1, 6):
        state = new_state(problem("chain_4d"), Options(pieces=40, sets=("piecewise",)))
        state.blocks[0].steps.add("final bound")
        simulated(state, "piecewise", SimulatedPool(workers), rounds=0)
        sets.add(state.sets["piecewise"])
    assert joined and len(sets) == 1


@pytest.mark.long
def test_a_fan_that_is_searched_in_shares_is_the_same_set(monkeypatch):
    monkeypatch.setattr(candidates, "_LARGE_FAN", 1)
    searched, search, sets = [], candidates._SearchJob.__call__, set()
    monkeypatch.setattr(candidates._SearchJob, "__call__", lambda *call: searched.append(call) or search(*call))
    for workers in (1, 7):
        state = new_state(problem("chain_4d_gust"), Options(pieces=40, batch=16, sets=("piecewise",)))
        state.blocks[0].steps.add("final bound")
        cluster = SimulatedCluster(workers)
        simulated(state, "piecewise", cluster, rounds=0, checkpoints=SimulatedCheckpoints(state, cluster))
        sets.add(state.sets["piecewise"])
        assert bool(searched) == (workers > 1)
    assert len(sets) == 1 and sets.pop().pieces > 1


def test_a_context_is_made_again_only_after_four_others():
    recent, made = Recent(), []
    for key in "abacdefa":
        recent.use(key, lambda key=key: made.append(key))
    assert "".join(made) == "abcdefa"
