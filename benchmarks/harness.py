"""What the benchmarks share: the problems' reference volumes, and ways to run a search."""

from __future__ import annotations

import heapq
import pickle
import sys
import time
from collections.abc import Hashable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pwse_refine import Problem, load_problem
from pwse_refine.deadline import Deadline
from pwse_refine.options import Options
from pwse_refine.refinement.rules import chosen_rules
from pwse_refine.refinement.stages import best_relaxed
from pwse_refine.runner import NoCheckpoints, advance
from pwse_refine.search.coordinator import Search, Task
from pwse_refine.search.jobs import Job
from pwse_refine.search.state import State
from pwse_refine.workers.pool import Pool, execute

CONFIGS = Path(__file__).parents[1] / "configs"
COMMAND = [sys.executable, "-m", "pwse_refine"]

# Of the maximal set: a closed form, a converged kernel or a deep iterate, each found without this package.
# Expect errors of 0.3% up to four states, 1% up to seven, and several percent at twelve.
MAXIMAL = {
    "paper": 3.5,
    "cis2m_2d": 0.619257,
    "mpt3_demo_2d": 66.014,
    "switched_2d": 3.5556,
    "chain_2d": 3.6675,
    "corner_2d": 415.625,
    "cis2m_3d": 0.020074,
    "truck_1": 21.682,
    "chain_3d": 5.690,
    "chain_3d_fast": 5.685,
    "switched_3d": 3.990,
    "integrator_3d": 323.3,
    "lane_keeping_4d": 0.19543,
    "cartpole_4d": 81.6,
    "chain_4d": 7.454,
    "chain_4d_fast": 7.459,
    "afti16_4d": 3.62e9,
    "chain_5d": 8.02,
    "oscillating_masses_6d": 36.5,
    "truck_3": 9.31,
    "quadcopter_boxed_12d": 3.15e6,
    "motor_2d": 6.678,
    "brake_2d_fast": 139.57,
    "car_box_4d": 29.616,
    "chain_2d_slew": 6.626,
    "chain_2d_delay": 13.419,
    "drift_3d": 5.263,
    "truck_gain_3d": 7.983,
    "planar_quadrotor_6d": 22.08,
    "rational_integrator_2d": 47.217,
    "lane_keeping_4d_robust": 0.18738,
    "integrator_3d_robust": 304.1,
    "jerk_quadrotor_9d": 46494,
    "platoon_8d": 2.0e10,
    "chain_3d_fast_gust": 5.11,
    "switched_3d_gust": 3.445,
    "chain_4d_gust": 6.94,
    "lateral_wind_4d": 159.8,
}


SEEDS = (0, 1, 2)
# Random plants that nothing was tuned on: the seed of the plant, its states, and the pieces that it gets.
UNTUNED = ((1, 3, 40), (2, 3, 40), (7, 3, 40), (3, 4, 120), (4, 4, 120), (5, 4, 120))


def spread(figures: list[float], style: str) -> str:
    """The median, and the range if the figures differ."""
    median, least, most = (format(pick(figures), style) for pick in (np.median, min, max))
    return median if least == most else f"{median} ({least} to {most})"


def problem(name: str) -> Problem:
    return load_problem(CONFIGS / f"{name}.toml")


def random_plant(seed: int, n: int = 3) -> Problem:
    """A plant that no rule was tuned on."""
    rng, box = np.random.default_rng(seed), {"lower": -1, "upper": 1}
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, 1))
    return Problem(A, B, continuous=True, sample_time=0.1, state=box, input=box, name=f"random plant {seed}")


def seeded_state(system: Problem, pieces: int) -> State:
    """A search for a partition, after round 0."""
    state = State.new(system, Options(pieces=pieces, sets=("piecewise",)))
    _skip_other_sets(state)
    advance(
        Search(state, chosen_rules(state.options.rules), rounds=0), Simulated(1), Deadline(), NoCheckpoints(), print
    )
    return state


def reached(state: State) -> float:
    """The best volume so far, among the proved sets and the candidates that are under way."""
    (block,) = state.blocks
    relaxed = filter(None, (best_relaxed(slot.work.stage) for slot in block.checkpoints["piecewise"].slots))
    best = max((solved.score for solved in relaxed), default=0.0)
    return max(state.sets["piecewise"].volume, best * block.fans.fan_problem.unit_volume)


def _skip_other_sets(state: State) -> None:
    for block in state.blocks:
        block.steps |= {"polytope", "implicit", "final bound"}


_contexts: dict[bytes, object] = {}


def _timed(job: Job, context: object) -> tuple[Any, float]:
    if isinstance(context, bytes):  # in a helper, which like an actor unpacks it once
        context = _contexts[context] = _contexts.get(context) or pickle.loads(context)
    began = time.process_time()
    return execute(job, context, Deadline()), time.process_time() - began


class Simulated(Pool):
    """Workers on a simulated clock. Each job is really done, and ends after the processor time that it took.

    With several `cores`, helpers do the jobs as soon as they are planned. That shortens the wait, not the clock.
    Searches with the same options have the same jobs, so they may share a `record` of results and their seconds.
    """

    def __init__(self, workers: int, cores: int = 1, record: dict | None = None) -> None:
        self.workers, self.now, self._running, self.spans = workers, 0.0, [], []
        self._record, self._ahead, self._packed = {} if record is None else record, {}, {}
        self._helpers = ProcessPoolExecutor(cores, initializer=threadpool_limits, initargs=[1]) if cores > 1 else None

    def foresee(self, tasks: list[Task]) -> None:
        for task in tasks if self._helpers else ():
            if task.key not in self._record and task.key not in self._ahead:
                if id(task.context) not in self._packed:
                    self._packed[id(task.context)] = pickle.dumps(task.context)
                self._ahead[task.key] = self._helpers.submit(_timed, task.job, self._packed[id(task.context)])

    @property
    def size(self) -> int:
        return self.workers

    @property
    def free(self) -> int:
        return self.workers - len(self._running)

    def submit(self, key: Hashable, job: Job, context: object = None) -> None:
        if key not in self._record:
            self._record[key] = self._ahead.pop(key).result() if key in self._ahead else _timed(job, context)
        result, seconds = self._record[key]
        self.spans.append((self.now, self.now + seconds))
        heapq.heappush(self._running, (self.spans[-1][1], len(self.spans), key, result))

    def collect(self, seconds: float) -> list[tuple[Any, Any]]:
        self.now, _, key, result = heapq.heappop(self._running)
        return [(key, result)]

    def close(self) -> None:
        self._running = []
        if self._helpers:
            self._helpers.shutdown(cancel_futures=True)

    def busy(self, since: float) -> float:
        return float(np.ptp(np.clip(self.spans, since, self.now), axis=1).sum() / self.workers / (self.now - since))


def simulate(
    state: State, workers: int, seconds: float, enough: float = np.inf, cores: int = 1, record: dict | None = None
) -> tuple[Simulated, list[tuple[float, float]]]:
    """The search for a partition on the simulated clock, and when the piecewise set reached each volume."""
    pool, deadline, trace = Simulated(workers, cores, record), Deadline(), [(0.0, 0.0)]

    class Watched(Search):
        def gather(self) -> None:
            super().gather()
            if (kept := state.sets.get("piecewise")) and kept.volume > trace[-1][1] and pool.now <= seconds:
                trace.append((pool.now, kept.volume))
            if pool.now >= seconds or trace[-1][1] >= enough:
                deadline.cancel()
            pool.foresee(self.tasks())

    _skip_other_sets(state)
    search = Watched(state, chosen_rules(state.options.rules), clock=lambda: pool.now)
    advance(search, pool, deadline, NoCheckpoints(), print, clock=lambda: pool.now)
    pool.close()
    return pool, trace
