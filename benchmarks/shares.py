"""The share of the maximal volume that `run` reaches, against each target, with its time and memory.

    python benchmarks/shares.py [--full] [--keep FOLDER] [GROUP | PROBLEM | PROBLEM/PIECES ...]

A run is stopped as soon as it is past its target, unless `--full` lets it use its whole time limit.
A star marks a set that is within tolerance, but not proved.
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
from harness import COMMAND, CONFIGS, MAXIMAL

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
KINDS = "ellipsoid", "piecewise", "polytope", "implicit"


def sets_in(store: Path) -> dict[str, Any]:
    with suppress(InputError):
        return {kind: found for kind, found in read_commit(store, print).state["sets"].items() if found}
    return {}


def has_met(store: Path, name: str, targets: dict[str, float]) -> bool:
    sets = sets_in(store)
    return all(kind in sets and sets[kind]["volume"] >= share * MAXIMAL[name] for kind, share in targets.items())


def measure(store: Path, name: str, pieces: int, seconds: int, targets: dict[str, float] | None) -> list[str]:
    options = ["--out", str(store), "--pieces", str(pieces), "--time-limit", str(seconds)]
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
    sets = {
        kind: f"{own['volume'] / MAXIMAL[name]:.3f}" + "*" * (not own["proved"]) for kind, own in sets_in(store).items()
    }
    return [name, str(pieces), *(sets.get(kind, "") for kind in KINDS), f"{took:.0f}", f"{largest / 1e9:.2f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--keep", type=Path)
    given, missed = parser.parse_args(), []
    print("| Problem | Pieces | " + " | ".join(map(str.title, KINDS)) + " | Seconds | Largest process (GB) |")
    with tempfile.TemporaryDirectory() as scratch:
        for group, cases in GROUPS.items():
            for name, pieces, seconds, targets in cases:
                if {name, group, f"{name}/{pieces}"} & set(given.names) or not given.names:
                    store = (given.keep or Path(scratch)) / f"{name}-{pieces}.zarr"
                    cells = measure(store, name, pieces, seconds, None if given.full else targets)
                    print("| " + " | ".join(cells) + " |", flush=True)
                    missed += [] if has_met(store, name, targets) else [f"{name}/{pieces}"]
    print("Below the target:", ", ".join(missed) or "none")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
