"""Do more workers reach a good set sooner? The real coordinator runs on a simulated clock.

    python benchmarks/scaling.py [--minutes 15] [--workers 4 16 64] [--volume V] [--cap SECONDS] [--real]

One worker runs for `--minutes`, which sets the volume to reach, unless `--volume` gives it. `--real` sets one and two
real workers beside their simulation. Only the search for a partition counts: no polytope and no implicit set is sought.
"""

from __future__ import annotations

import argparse

import numpy as np
from harness import MAXIMAL, problem, simulate

from pwse_refine import refine
from pwse_refine.options import Options, default_batch
from pwse_refine.search.state import State

NAME, PIECES = "chain_4d_fast", 200
FIRST, LAST = 5, 13  # the rounds between which the pace of real workers is measured


def fresh(workers: int) -> State:
    return State.new(problem(NAME), Options(pieces=PIECES, batch=default_batch(workers)))


def row(workers: int, seconds: float, enough: float) -> float:
    state = fresh(workers)
    pool, trace = simulate(state, workers, seconds, enough)
    busy = f"{pool.busy(0):.0%} | {pool.busy(state.history['seconds'][0]):.0%}"
    shares = ", ".join(f"{volume / MAXIMAL[NAME]:.4f} at {when:.0f} s" for when, volume in trace[1:])
    print(
        f"| {workers} | {busy} | {pool.now:.0f} | {len(state.candidates)} | {trace[-1][1]:.5f} | {shares} |", flush=True
    )
    return trace[-1][1]


def real() -> None:
    """The candidates are the same for any number of workers, so the same rounds are timed."""
    for workers in (1, 2):
        run = refine(problem(NAME), PIECES, facets=1, steps=1, rounds=LAST, workers=workers)._state
        simulated, seconds = fresh(workers), np.diff(run.history["seconds"][[FIRST, LAST]])[0]
        simulate(simulated, workers, 1.3 * run.history["seconds"][-1])
        model = np.diff(simulated.history["seconds"][[FIRST, LAST]])[0]
        print(f"{workers} workers, rounds {FIRST} to {LAST}: {seconds:.1f} s, simulated {model:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--workers", type=int, nargs="*", default=[4, 16, 64])
    parser.add_argument("--volume", type=float)
    parser.add_argument("--cap", type=float)
    parser.add_argument("--real", action="store_true")
    given = parser.parse_args()
    if given.real:
        return real()
    print("| Workers | Busy | Busy after the seeds | Seconds | Candidates | Volume | Shares |")
    volume = given.volume or row(1, 60 * given.minutes, np.inf)
    for workers in given.workers:
        row(workers, given.cap or 60 * given.minutes / np.sqrt(workers), volume)


if __name__ == "__main__":
    main()
