"""Do more workers reach a good set sooner? The real coordinator runs on a simulated clock.

    python benchmarks/scaling.py [--minutes 15] [--workers 4 16 64] [--volume V] [--cores N] [--seed S] [--real]

One worker runs for `--minutes`, which sets the volume to reach, unless `--volume` gives it. More workers get a wider
batch, and so another search: one worker repeats each of those too, which tells the gain of the workers from that of the
search. `--real` sets one and two real workers beside their simulation. Only the search for a partition counts: no
polytope and no implicit set is sought.
"""

from __future__ import annotations

import argparse
from collections import defaultdict

import numpy as np
from harness import MAXIMAL, problem, simulate

from pwse_refine import refine
from pwse_refine.options import Options, cores, default_batch
from pwse_refine.search.state import State

NAME, PIECES = "chain_4d_fast", 200
FIRST, LAST = 1, 8  # the rounds between which the pace of real workers is measured: by then Ray has started


class Trials:
    """Simulated runs. Those of one batch have the same jobs, which are solved once."""

    def __init__(self, seed: int, helpers: int) -> None:
        self.seed, self.helpers, self.records = seed, helpers, defaultdict(dict)

    def run(self, workers: int, batch: int, seconds: float, enough: float = np.inf) -> tuple[State, float]:
        """It prints a row, and returns the volume too."""
        state = State.new(problem(NAME), Options(pieces=PIECES, batch=batch, seed=self.seed, sets=("piecewise",)))
        pool, trace = simulate(state, workers, seconds, enough, self.helpers, self.records[batch])
        busy = f"{pool.busy(0):.0%} | {pool.busy(state.history['seconds'][0]):.0%}"
        shares = ", ".join(f"{volume / MAXIMAL[NAME]:.4f} at {when:.0f} s" for when, volume in trace[1:])
        row = workers, batch, busy, f"{pool.now:.0f}", len(state.candidates), f"{trace[-1][1]:.5f}", shares
        print("|", " | ".join(map(str, row)), "|", flush=True)
        return state, trace[-1][1]


def real(seed: int) -> None:
    """The candidates are the same for any number of workers, so the same rounds are timed."""
    trials = Trials(seed, 1)
    for workers in (1, 2):
        run = refine(problem(NAME), PIECES, sets="piecewise", rounds=LAST, workers=workers, seed=seed)._state
        simulated = trials.run(workers, run.options.batch, 1.3 * run.history["seconds"][-1])[0]
        seconds, model = (np.diff(own.history["seconds"][[FIRST, LAST]])[0] for own in (run, simulated))
        print(f"{workers} workers, rounds {FIRST} to {LAST}: {seconds:.1f} s, simulated {model:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--workers", type=int, nargs="*", default=[4, 16, 64])
    parser.add_argument("--volume", type=float)
    parser.add_argument("--cores", type=int, default=cores())
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--real", action="store_true")
    given = parser.parse_args()
    print("| Workers | Batch | Busy | Busy after the seeds | Seconds | Candidates | Volume | Shares |")
    if given.real:
        return real(given.seed)
    trials, seconds = Trials(given.seed, given.cores), 60 * given.minutes
    volume = given.volume or trials.run(1, default_batch(1), seconds)[1]
    for workers in given.workers:
        batch = default_batch(workers)
        reached = trials.run(workers, batch, seconds / np.sqrt(workers), volume)[1]
        if batch != default_batch(1):
            trials.run(1, batch, workers * seconds, min(volume, reached))


if __name__ == "__main__":
    main()
