"""The share of the maximal volume that `run` reaches, against each target, with its time and memory.

    python benchmarks/shares.py [--seeds N] [--early] [GROUP | PROBLEM | PROBLEM/PIECES ...]

Each run goes to its time limit. With `--early` it is stopped as soon as it is past its target. A cell has the median
over the seeds, and their range. A star marks a set that is within tolerance, but not proved.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from harness import COMMAND, CONFIGS, MAXIMAL, SEEDS, spread

from pwse_refine import InputError
from pwse_refine.store.reader import read_commit

# The problem, --pieces, --time-limit, and the target of each set that counts.
SMALL = ("paper", "cis2m_2d", "mpt3_demo_2d", "switched_2d", "truck_1", "cis2m_3d")
POSED = ("motor_2d", "chain_2d_slew", "chain_2d_delay", "truck_gain_3d", "brake_2d_fast", "car_box_4d")
GROUPS = {
    "plain": [
        *((name, 200, 60, {"piecewise": 0.997}) for name in SMALL),
        ("corner_2d", 200, 60, {"polytope": 0.997}),
        ("lane_keeping_4d", 200, 60, {"piecewise": 0.994}),
        ("chain_3d_fast", 200, 60, {"piecewise": 0.988}),
        ("chain_3d_fast", 50, 60, {"piecewise": 0.967}),
        ("switched_3d", 200, 8, {"piecewise": 0.974}),
        ("switched_3d", 50, 60, {"piecewise": 0.94, "polytope": 0.92}),
        ("integrator_3d", 300, 60, {"piecewise": 0.985}),
        ("cartpole_4d", 120, 60, {"piecewise": 0.912, "polytope": 0.994}),
        ("chain_4d", 120, 60, {"piecewise": 0.841, "polytope": 0.994}),
        ("cartpole_4d", 200, 60, {"piecewise": 0.95}),
        ("chain_4d", 200, 60, {"piecewise": 0.92}),
        ("chain_4d", 500, 60, {"piecewise": 0.965}),
        ("chain_4d_fast", 200, 120, {"piecewise": 0.859}),
        ("afti16_4d", 200, 60, {"piecewise": 0.777}),
    ],
    "disturbed": [
        ("rational_integrator_2d", 200, 60, {"piecewise": 0.99}),
        ("lane_keeping_4d_robust", 200, 60, {"piecewise": 0.98}),
        ("switched_3d_gust", 200, 60, {"piecewise": 0.95}),
        ("chain_3d_fast_gust", 200, 60, {"piecewise": 0.94}),
        ("chain_4d_gust", 200, 60, {"piecewise": 0.86}),
        ("integrator_3d_robust", 200, 60, {"piecewise": 0.95, "polytope": 0.98}),
        ("lateral_wind_4d", 200, 60, {"polytope": 0.96}),
        ("drift_3d", 200, 60, {"polytope": 0.99}),
    ],
    "posed": [(name, 200, 30, {"polytope": 0.98}) for name in POSED],
    "wide": [
        ("oscillating_masses_6d", 200, 60, {"implicit": 0.96, "polytope": 0.348}),
        ("planar_quadrotor_6d", 200, 60, {"polytope": 0.96}),
        ("truck_3", 200, 60, {"polytope": 0.943}),
        ("platoon_8d", 200, 60, {"implicit": 0.90}),
        ("jerk_quadrotor_9d", 200, 60, {"polytope": 0.97}),
        ("quadcopter_boxed_12d", 200, 60, {"implicit": 0.95, "polytope": 0.655}),
    ],
    "large": [
        ("chain_4d_fast", 500, 120, {"piecewise": 0.93}),
        ("chain_4d_fast", 2000, 300, {"piecewise": 0.965}),
        ("chain_5d", 1500, 300, {"piecewise": 0.785}),
        ("chain_5d", 5000, 600, {"piecewise": 0.88, "polytope": 0.958}),
    ],
}
KINDS = "ellipsoid", "piecewise", "polytope", "implicit", "hull"


def sets_in(store: Path) -> dict[str, Any]:
    with suppress(InputError):
        return {kind: found for kind, found in read_commit(store, print).state["sets"].items() if found}
    return {}


def has_met(store: Path, name: str, targets: dict[str, float]) -> bool:
    sets = sets_in(store)
    return all(kind in sets and sets[kind]["volume"] >= share * MAXIMAL[name] for kind, share in targets.items())


def measure(
    store: Path, name: str, pieces: int, seconds: int, seed: int, targets: dict[str, float] | None
) -> tuple[float, float]:
    """The run's seconds, and the gigabytes of its largest process."""
    options = ["--out", str(store), "--pieces", str(pieces), "--time-limit", str(seconds), "--seed", str(seed)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    began, largest = time.monotonic(), 0
    run = psutil.Popen([*COMMAND, "run", str(CONFIGS / f"{name}.toml"), *options], **quiet)
    while run.poll() is None and not (targets and has_met(store, name, targets)):
        with suppress(psutil.Error):
            largest = max(largest, *(process.memory_info().rss for process in (run, *run.children(recursive=True))))
        time.sleep(0.7)
    took = time.monotonic() - began
    if run.poll() is None:
        run.send_signal(signal.SIGINT)
    run.wait()
    return took, largest / 1e9


def cell(stores: list[Path], name: str, kind: str) -> str:
    found = [sets_in(store).get(kind) for store in stores]
    if not any(found):
        return ""
    shares = [own["volume"] / MAXIMAL[name] if own else 0.0 for own in found]
    return spread(shares, ".3f") + "*" * any(own and not own["proved"] for own in found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--early", action="store_true")
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    given = parser.parse_args()
    missed = []
    print("| Problem | Pieces | " + " | ".join(map(str.title, KINDS)) + " | Seconds | Largest process (GB) |")
    cases = [(group, *case) for group, own in GROUPS.items() for case in own]
    for group, name, pieces, seconds, targets in cases:
        if given.names and not {name, group, f"{name}/{pieces}"} & set(given.names):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            stores = [Path(scratch) / f"{seed}.zarr" for seed in range(given.seeds)]
            stop_at = targets if given.early else None
            costs = [measure(store, name, pieces, seconds, seed, stop_at) for seed, store in enumerate(stores)]
            times, sizes = zip(*costs, strict=True)
            cells = [name, str(pieces), *(cell(stores, name, kind) for kind in KINDS), spread(times, ".0f")]
            print("| " + " | ".join(cells) + f" | {max(sizes):.2f} |", flush=True)
            missed += [] if all(has_met(store, name, targets) for store in stores) else [f"{name}/{pieces}"]
    print("Below the target:", ", ".join(missed) or "none")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
