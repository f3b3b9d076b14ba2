"""`kill -9` at random moments, each followed by `resume`, on a folder and on a local S3 server.

python benchmarks/kills.py [--kills 200] [--sets hull | piecewise]
"""

from __future__ import annotations

import argparse
import multiprocessing
import random
import tempfile
import time

from harness import problem
from local_s3 import local_bucket

from pwse_refine import refine, resume
from pwse_refine.run.store.codec import state_of
from pwse_refine.run.store.reader import read_commit

SEARCHES = {
    "hull": ("masses_uncertain_6d", {"ellipsoids": 300, "batch": 16}),
    "piecewise": ("chain_3d", {"pieces": 20, "batch": 4}),
}
CHILDREN = multiprocessing.get_context("forkserver")  # a child starts with the package loaded


def progress(store: str, kind: str) -> tuple[int, int]:
    """The rounds and the jobs that the store holds as finished."""
    state = state_of(read_commit(store, lambda _: None), resuming=print)
    checkpoint = state.blocks[0].checkpoints[kind]
    return state.rounds, checkpoint.planned - sum(slot.result is None for slot in checkpoint.slots)


def killed(folder: str, kind: str, kills: int, longest: float) -> None:
    name, options = SEARCHES[kind]
    store = f"{folder}/killed.zarr"
    rng = random.Random(0)
    advanced = 0
    refine(problem(name), out=store, rounds=0, workers=0, sets=kind, **options)
    after = progress(store, kind)
    for _ in range(kills):
        before = after
        run = CHILDREN.Process(target=resume, args=[store], kwargs={"rounds": 10**6, "workers": 0})
        run.start()
        time.sleep(rng.uniform(0, longest))
        assert run.is_alive(), "the run ended before it could be killed"
        run.kill()
        run.join()
        after = progress(store, kind)
        assert after >= before, "stored work was lost"
        advanced += after > before
    rounds = after[0] + 2
    ends = (
        resume(store, rounds=rounds, workers=0),
        refine(problem(name), rounds=rounds, workers=0, sets=kind, **options),
    )
    assert len({end._state.sets[kind].text for end in ends}) == 1, "it ended elsewhere"
    print(f"{folder}: {kills} kills in {rounds} rounds, {advanced} after new work; the same set to the last bit")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--sets", choices=SEARCHES, default="hull")
    given = parser.parse_args()
    with local_bucket() as bucket, tempfile.TemporaryDirectory() as scratch:
        CHILDREN.set_forkserver_preload(
            ["__main__", "pwse_refine.run.api", "pwse_refine.methods.hull.strategy", "s3fs"]
        )
        killed(scratch, given.sets, given.kills, 0.7)
        killed(bucket, given.sets, given.kills, 2.5)


if __name__ == "__main__":
    main()
