"""Trials on a real machine with two cores.

    python benchmarks/two_cores.py [s3 | sweep ...]

s3: the candidates that a run solves on a slow S3 server, and on a disk.
sweep: ten values as a sweep, and as separate runs.
"""

from __future__ import annotations

import sys
import tempfile
import time
from typing import Any

import numpy as np
from harness import problem
from local_s3 import local_bucket

from pwse_refine import refine, sweep
from pwse_refine.numerics.arrays import Array
from pwse_refine.run.sweeps.keys import with_value


def s3() -> None:
    with local_bucket(delay=0.03) as bucket, tempfile.TemporaryDirectory() as disk:
        for place in (disk, bucket):
            run = refine(problem("chain_3d_fast"), 50, 45, sets="piecewise", workers=2, out=f"{place}/run.zarr")
            print(f"{'S3' if place == bucket else 'Disk'}: {len(run.candidates)} candidates", flush=True)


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
    trials = {"s3": s3, "sweep": sweeps}
    for chosen in sys.argv[1:] or trials:
        trials[chosen]()
