"""Trials on a real machine with two cores.

    python benchmarks/two_cores.py [s3 | proof | search | sweep ...]

s3: the candidates that a run solves on a slow S3 server, and on a disk. proof: a large fan's proof on one worker and on
two. search: the same for its solves and its searches for violated directions. sweep: ten values as a sweep,
and as separate runs.
"""

from __future__ import annotations

import sys
import tempfile
import time
from contextlib import closing
from typing import Any

import numpy as np
from harness import problem, seeded_state
from local_s3 import local_bucket

from pwse_refine import refine, sweep
from pwse_refine.methods.piecewise.candidates import CandidateJob
from pwse_refine.methods.piecewise.refinement.stages import Proving, Seeding, Snapshot
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.numerics.arrays import Array
from pwse_refine.run.sweeps.keys import with_value
from pwse_refine.run.workers.dividing import Dividing
from pwse_refine.run.workers.packed_pool import PackedPool
from pwse_refine.run.workers.relay import RelayedActors


def s3() -> None:
    with local_bucket(delay=0.03) as bucket, tempfile.TemporaryDirectory() as disk:
        for place in (disk, bucket):
            run = refine(problem("chain_3d_fast"), 50, 45, sets="piecewise", workers=2, out=f"{place}/run.zarr")
            print(f"{'S3' if place == bucket else 'Disk'}: {len(run.candidates)} candidates", flush=True)


def proof(pieces: int = 2000) -> None:
    (block,) = seeded_state(problem("chain_4d_fast"), 16).blocks
    stage = Seeding()
    while not isinstance(stage, Proving):
        stage = stage(fan_results(block).fan_problem, Snapshot(pieces))
    job = CandidateJob(stage, Snapshot(pieces), None)
    context = fan_results(block).fan_problem, block.reduction
    with closing(PackedPool(RelayedActors(None, 2, print))) as actors:
        while actors.size < 2:
            actors.collect(0.1)
        pools = {"warming up": Dividing(actors), "one worker": actors, "two workers": Dividing(actors)}
        for name, pool in pools.items():
            began = time.monotonic()
            pool.submit("proof", job, context)
            while not (ended := pool.collect(0.05)):
                pass
            kept = ended[0][1][0].kept
            print(f"{kept.pieces} pieces, {name}: {time.monotonic() - began:.2f} s", flush=True)


def search(pieces: int = 2000) -> None:
    (block,) = seeded_state(problem("chain_4d_fast"), 16).blocks
    context = fan_results(block).fan_problem, block.reduction
    seed = Seeding()(fan_results(block).fan_problem, Snapshot(pieces))
    with closing(PackedPool(RelayedActors(None, 2, print))) as actors:
        while actors.size < 2:
            actors.collect(0.1)
        for name, pool in {"one worker": actors, "two workers": Dividing(actors)}.items():
            began = time.monotonic()
            stage = seed
            while not isinstance(stage, Proving):
                pool.submit("solving", CandidateJob(stage, Snapshot(pieces), None, is_wide=True), context)
                while not (ended := pool.collect(0.05)):
                    pass
                stage = ended[0][1][0]
            print(f"All solves and searches, {name}: {time.monotonic() - began:.1f} s", flush=True)


def sweeps() -> None:
    """In one process, so that the separate runs are not charged for starting Ray."""
    fans = {"sets": "piecewise", "pieces": 50}
    one_sweep("chain_3d_fast", **fans, time_limit=60)
    one_sweep("chain_3d_fast", **fans, rounds=8)
    one_sweep("masses_uncertain_6d", sets="hull", ellipsoids=100, time_limit=12)


def one_sweep(name: str, **options: Any) -> None:
    """With a time limit, separate runs that get half of it show what the neighbours' sets are worth."""
    key = "input.upper,-input.lower"
    values = np.linspace(0.6, 1.5, 10)

    def separately(**changes: float) -> Array:
        runs = [refine(with_value(problem(name), key, value), workers=0, **options | changes) for value in values]
        return np.array([run.recommended.volume for run in runs])

    began = time.process_time()
    volumes = np.array(sweep(problem(name), key, values, workers=0, **options).volumes)
    between = time.process_time()
    alone = separately()
    print(f"{name}: the sweep takes {between - began:.0f} s, separate runs {time.process_time() - between:.0f} s.")
    print(f"Its volumes over theirs: {(volumes / alone).round(3)}. They never fall: {all(np.diff(volumes) >= 0)}")
    if "time_limit" in options:
        print(f"Separate runs of half the time: {(separately(time_limit=options['time_limit'] / 2) / alone).round(3)}")


if __name__ == "__main__":
    trials = {"s3": s3, "proof": proof, "search": search, "sweep": sweeps}
    for chosen in sys.argv[1:] or trials:
        trials[chosen]()
