"""The share of the maximal volume that each kind of set reaches on one core, with the time and the memory.

    python benchmarks/shares.py [--seeds N] [GROUP | PROBLEM | PROBLEM/PIECES ...]

The search for a partition runs alone, to its time limit or its own end. Its cell has the median over the seeds, and
their range. The other sets do not depend on the seed or the pieces, so one run to its end finds them. A star marks a
set that is within tolerance, but not proved.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from harness import COMMAND, CONFIGS, MAXIMAL, SEEDS, spread

from pwse_refine.run.store.reader import read_commit

# The problem, its pieces, and the seconds of the search for a partition. With no seconds, none is sought.
SMALL = ("paper", "cis2m_2d", "mpt3_demo_2d", "switched_2d", "truck_1", "cis2m_3d")
GROUPS = {
    "plain": [
        *((name, 200, 5) for name in SMALL),
        ("corner_2d", 200, 0),
        ("lane_keeping_4d", 200, 10),
        ("chain_3d_fast", 200, 25),
        ("chain_3d_fast", 50, 15),
        ("switched_3d", 200, 8),
        ("switched_3d", 50, 15),
        ("integrator_3d", 300, 15),
        ("cartpole_4d", 120, 25),
        ("chain_4d", 120, 20),
        ("cartpole_4d", 200, 25),
        ("chain_4d", 200, 40),
        ("chain_4d", 500, 30),
        ("chain_4d_fast", 200, 45),
        ("afti16_4d", 200, 60),
    ],
    "disturbed": [
        ("rational_integrator_2d", 200, 5),
        ("lane_keeping_4d_robust", 200, 10),
        ("switched_3d_gust", 200, 12),
        ("chain_3d_fast_gust", 200, 15),
        ("chain_4d_gust", 200, 35),
        ("integrator_3d_robust", 200, 15),
        ("lateral_wind_4d", 200, 0),
        ("drift_3d", 200, 0),
    ],
    "posed": [
        ("motor_2d", 200, 8),
        ("chain_2d_slew", 200, 12),
        *((name, 200, 0) for name in ("chain_2d_delay", "truck_gain_3d", "brake_2d_fast", "car_box_4d")),
    ],
    "wide": [
        ("planar_quadrotor_6d", 200, 15),
        *(
            (name, 200, 0)
            for name in ("oscillating_masses_6d", "truck_3", "platoon_8d", "jerk_quadrotor_9d", "quadcopter_boxed_12d")
        ),
    ],
    "large": [
        ("chain_4d_fast", 500, 120),
        ("chain_5d", 1500, 90),
        ("chain_5d", 5000, 220),
        ("chain_4d_fast", 2000, 360),
    ],
}
OTHER_KINDS = "ellipsoid", "polytope", "implicit"
OTHER_SECONDS = 60


class Run(NamedTuple):
    sets: dict[str, Any]
    seconds: float
    gigabytes: float


def measured(name: str, *options: object) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch) / "run.zarr"
        command = [*COMMAND, "run", CONFIGS / f"{name}.toml", "--out", store, "--workers", 0, *options]
        began = time.monotonic()
        largest = 0
        run = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while run.poll() is None:
            with suppress(psutil.Error):
                largest = max(largest, run.memory_info().rss)
            time.sleep(0.2)
        return Run(read_commit(store, print).state["sets"], time.monotonic() - began, largest / 1e9)


@cache
def other_sets(name: str) -> Run:
    return measured(name, "--sets", ",".join(OTHER_KINDS), "--time-limit", OTHER_SECONDS)


def cell(runs: list[Run], name: str, kind: str) -> str:
    found = [run.sets.get(kind) for run in runs]
    if not any(found):
        return ""
    shares = [own["volume"] / MAXIMAL[name] if own else 0.0 for own in found]
    return spread(shares, ".3f") + "*" * any(own and not own["proved"] for own in found)


def row(name: str, pieces: int, seconds: int, seeds: int) -> list[object]:
    options = "--sets", "piecewise", "--pieces", pieces, "--time-limit", seconds
    searches = [measured(name, *options, "--seed", seed) for seed in range(seeds if seconds else 0)]
    others = other_sets(name)
    return [
        name,
        *((pieces, seconds) if seconds else ("", "")),
        cell(searches, name, "piecewise"),
        *(cell([others], name, kind) for kind in OTHER_KINDS),
        f"{others.seconds:.0f}",
        f"{max(run.gigabytes for run in (*searches, others)):.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    given = parser.parse_args()
    print("| Problem | Pieces | Seconds | Piecewise | Ellipsoid | Polytope | Implicit | Their seconds | GB |")
    for group, cases in GROUPS.items():
        for name, pieces, seconds in cases:
            if not given.names or {name, group, f"{name}/{pieces}"} & set(given.names):
                print("|", " | ".join(map(str, row(name, pieces, seconds, given.seeds))), "|", flush=True)


if __name__ == "__main__":
    main()
