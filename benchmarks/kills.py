"""`kill -9` at random moments, each followed by `resume`, on a folder and on a local S3 server.

python benchmarks/kills.py [KILLS]
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import random
import sys
import tempfile
import time

from harness import problem
from moto.server import ThreadedMotoServer

from pwse_refine import open_run, refine, resume

OPTIONS = {"pieces": 20, "facets": 30, "steps": 3, "batch": 4, "workers": 0}
CHILDREN = multiprocessing.get_context("forkserver")  # a child starts with the package loaded


def progress(store: str) -> tuple[int, list[float]]:
    """The jobs that the store holds as finished, and its history."""
    result = open_run(store)
    (part,) = result._state.blocks
    return len(part.steps) + part.slices - sum(lane.result is None for lane in part.lanes), result.history


def main(folder: str, kills: int, longest: float) -> None:
    store, rng, advanced = f"{folder}/killed.zarr", random.Random(0), 0
    refine(problem("chain_3d"), out=store, rounds=0, **OPTIONS)
    for kill in range(kills):
        run = CHILDREN.Process(target=resume, args=[store], kwargs={"rounds": 10**6, "workers": 0})
        before = progress(store)
        done = before[0]
        run.start()
        while kill % 2 and progress(store)[0] == before[0]:  # every other run gets some work done first
            time.sleep(0.05)
        time.sleep(rng.uniform(0, longest))
        before = progress(store) if kill % 2 else before
        assert run.is_alive(), "the run ended before it could be killed"
        run.kill()
        run.join()
        jobs, history = progress(store)
        assert jobs >= before[0] and history[: len(before[1])] == before[1], "stored work was lost"
        advanced += jobs > done
    rounds = len(history) + 1
    ends = resume(store, rounds=rounds, workers=0), refine(problem("chain_3d"), rounds=rounds, **OPTIONS)
    assert len({(end._state.sets["piecewise"].text, tuple(end.history)) for end in ends}) == 1, "it ended elsewhere"
    print(
        f"{folder}: {kills} kills in {rounds} rounds, {advanced} after new work; the same set to the last bit",
        flush=True,
    )


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server, count = ThreadedMotoServer("127.0.0.1", 0, verbose=False), int(sys.argv[1]) if sys.argv[1:] else 200
    server.start()
    os.environ |= {"AWS_ACCESS_KEY_ID": "none", "AWS_SECRET_ACCESS_KEY": "none", "AWS_EC2_METADATA_DISABLED": "true"}
    os.environ["AWS_ENDPOINT_URL"] = "http://{}:{}".format(*server.get_host_and_port())
    import s3fs

    CHILDREN.set_forkserver_preload(["__main__", "pwse_refine.api", "s3fs"])
    s3fs.S3FileSystem().mkdir("runs", region_name="eu-west-1")
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch, count, 0.2)
    main("s3://runs", count, 0.6)
