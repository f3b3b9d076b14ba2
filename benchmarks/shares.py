"""The share of the maximal volume that `run` reaches, against each target, with its time and memory.

    python benchmarks/shares.py [--full] [--keep FOLDER] [PROBLEM ...]

A run is stopped as soon as it is past its target, unless `--full` lets it use its whole time limit.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from harness import COMMAND, CONFIGS, MAXIMAL

from pwse_refine import InputError
from pwse_refine.store.reader import read_commit

# The problem, the set that counts, --pieces, --time-limit, and the target.
CASES = [
    *((name, "piecewise", 200, 60, 0.995) for name in ("paper", "cis2m_2d", "mpt3_demo_2d", "switched_2d", "truck_1")),
    ("cis2m_3d", "piecewise", 200, 60, 0.99),
    ("lane_keeping_4d", "piecewise", 200, 60, 0.99),
    ("chain_3d_fast", "piecewise", 200, 60, 0.98),
    ("switched_3d", "piecewise", 200, 60, 0.95),
    ("cartpole_4d", "piecewise", 200, 60, 0.88),
    ("chain_4d", "piecewise", 200, 60, 0.84),
    ("integrator_3d", "piecewise", 300, 120, 0.95),
    ("chain_3d_fast", "piecewise", 50, 300, 0.96),
    ("switched_3d", "piecewise", 50, 300, 0.94),
    ("chain_4d", "piecewise", 120, 300, 0.83),
    ("cartpole_4d", "piecewise", 120, 300, 0.91),
    ("chain_4d_fast", "piecewise", 200, 300, 0.85),
    ("chain_4d", "piecewise", 500, 60, 0.95),
    ("chain_4d_fast", "piecewise", 500, 120, 0.92),
    ("chain_5d", "piecewise", 1500, 600, 0.75),
    ("corner_2d", "best", 200, 120, 0.995),
    ("cartpole_4d", "best", 200, 120, 0.97),
    ("chain_4d", "best", 200, 120, 0.97),
    ("afti16_4d", "best", 200, 120, 0.55),
    ("chain_5d", "best", 200, 120, 0.82),
    ("oscillating_masses_6d", "best", 200, 120, 0.35),
    ("truck_3", "best", 200, 120, 0.92),
    ("quadcopter_boxed_12d", "best", 200, 120, 0.30),
]


def volume_in(store: Path, kind: str) -> float:
    with suppress(InputError):
        sets = read_commit(store, print).state["sets"]
        return max([found["volume"] for name, found in sets.items() if found and kind in (name, "best")], default=0)
    return 0.0


def measure(store: Path, name: str, kind: str, pieces: int, seconds: int, enough: float) -> str:
    options = ["--out", str(store), "--pieces", str(pieces), "--time-limit", str(seconds)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    began, largest, total = time.monotonic(), 0, 0
    run = psutil.Popen([*COMMAND, "run", str(CONFIGS / f"{name}.toml"), *options], **quiet)
    while run.poll() is None and volume_in(store, kind) < enough * MAXIMAL[name]:
        with suppress(psutil.Error):
            sizes = [process.memory_info().rss for process in (run, *run.children(recursive=True))]
            largest, total = max(largest, *sizes), max(total, sum(sizes))
        time.sleep(0.4)
    took = time.monotonic() - began
    if run.poll() is None:
        run.send_signal(signal.SIGINT)
    run.wait()
    return f"{volume_in(store, kind) / MAXIMAL[name]:.3f} | {took:.0f} | {largest / 1e9:.2f} | {total / 1e9:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    print("| Problem | Set | Pieces | Limit (s) | Target | Reached | After (s) | Largest process (GB) | In all (GB) |")
    with tempfile.TemporaryDirectory() as scratch:
        for name, kind, pieces, seconds, target in CASES:
            if name in given.problems or not given.problems:
                store = (given.keep or Path(scratch)) / f"{name}-{kind}-{pieces}.zarr"
                # The margin covers the error of a sampled volume.
                reached = measure(store, name, kind, pieces, seconds, 2 if given.full else target + 0.003)
                print(f"| {name} | {kind} | {pieces} | {seconds} | {target} | {reached} |", flush=True)


if __name__ == "__main__":
    main()
