"""More workers, and more rounds: throughput, the coordinator's share, and the cost of a long store."""

from __future__ import annotations

import copy
import heapq
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from harness import continued, problem

from pwse_refine.deadline import Deadline
from pwse_refine.options import Options
from pwse_refine.search.jobs import Job, Step
from pwse_refine.search.state import State
from pwse_refine.store.writer import Writer
from pwse_refine.workers.connection import local_ray
from pwse_refine.workers.ray_pool import RayPool

ROUNDS = 5
USUAL_ROUNDS = 100


class TimedPool(RayPool):
    """Keeps each job's seconds, by the kind of its batch."""

    def __init__(self, ray: Any, workers: int) -> None:
        super().__init__(ray, workers, print)
        list(super().run([Step(time.sleep, (2,))] * workers, None, Deadline()))  # start-up is not throughput
        self.seconds: dict[str, list[float]] = {}

    def run(self, jobs: Sequence[Job], setting: object, deadline: Deadline) -> Iterator[tuple[int, Any]]:
        for index, result in super().run(jobs, setting, deadline):
            self.seconds.setdefault(type(jobs[0]).__name__, []).append(result.seconds)
            yield index, result


def projected(seconds: dict[str, list[float]], serial_share: float, workers: int) -> float:
    """Rounds of twice as many jobs as workers, drawn from the measured times and dealt to the first free worker."""
    rng, work, elapsed = np.random.default_rng(0), 0.0, 0.0
    for times in [*seconds.values()] * 50:
        jobs, free = rng.choice(times, 2 * workers), [0.0] * workers
        for job in jobs:
            heapq.heapreplace(free, free[0] + job)
        work, elapsed = work + jobs.sum(), elapsed + max(free)
    return work / (elapsed + serial_share * work)


def throughput(start: State, folder: Path) -> State:
    with local_ray(2) as ray:
        for workers in (1, 2):
            state = copy.deepcopy(start)
            with (
                closing(TimedPool(ray, workers)) as pool,
                closing(Writer.create(folder / str(workers), state, print)) as writer,
            ):
                writer.commit(state)
                began, cpu = time.perf_counter(), time.thread_time()
                continued(state, ROUNDS, pool, writer.commit)
                took, cpu = time.perf_counter() - began, time.thread_time() - cpu
            count, solving = len(state.candidates) - len(start.candidates), sum(map(sum, pool.seconds.values()))
            print(
                f"{workers} workers: {60 * count / took:.1f} candidates a minute, {solving / count:.2f} s each; "
                f"busy {solving / took / workers:.0%}; the coordinator works {cpu / solving:.2%} of the solving time",
                flush=True,
            )
    print("Projected speed-up:", {n: round(projected(pool.seconds, cpu / solving, n)) for n in (16, 64, 256)})
    return state


RESUME = """
import sys, time
began = time.perf_counter()
from pwse_refine.store.writer import Writer, folder_at
Writer(folder_at(sys.argv[1]), print)
import psutil
print(f"resume {time.perf_counter() - began:.2f} s, {psutil.Process().memory_info().rss / 1e6:.0f} MB")
"""


def long_stores(real: State, folder: Path) -> None:
    """A real round is committed over and over, so that only the length of the run differs."""
    for rounds in (USUAL_ROUNDS, 10 * USUAL_ROUNDS):
        state, times = copy.deepcopy(real), []
        with closing(Writer.create(folder / f"long{rounds}", state, print)) as writer:
            for _ in range(rounds):
                state.candidates = np.append(state.candidates, real.candidates[-8:])
                state.history = np.append(state.history, real.history[-1:])
                began = time.perf_counter()
                writer.commit(state)
                times.append(time.perf_counter() - began)
        print(f"{rounds} rounds: checkpoint {1e3 * np.median(times[rounds // 2 :]):.1f} ms, ", end="", flush=True)
        subprocess.run([sys.executable, "-c", RESUME, str(folder / f"long{rounds}")], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seeds = continued(State(problem("chain_4d"), Options(facets=200)), 0)
        long_stores(throughput(seeds, Path(scratch)), Path(scratch))
