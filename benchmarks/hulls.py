"""The hull of ellipsoids, with the start of the process and of Ray counted. Each run goes to its time limit.

    python benchmarks/hulls.py [--seeds N] [--workers 2] [PROBLEM ...]
    python benchmarks/hulls.py --race
    python benchmarks/hulls.py --prices

`--race` times the hull and the fan to the same share, on one core. `--prices` sets the gain that `mine` predicts for a
limit that is 2% wider beside the gain that is found.

A cell has the median over the seeds, and with several seeds their range.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import COMMAND, CONFIGS, MAXIMAL, SEEDS, problem, spread, uncertain_masses
from simulation import SimulatedPool, simulated

from pwse_refine import Result, SafetyFilter, open_run, refine, verify
from pwse_refine.methods.registry import new_state
from pwse_refine.numerics.geometry.sphere import radial_volume
from pwse_refine.problem.problem import stored_problem
from pwse_refine.search.options import Options

# The ellipsoids and the seconds.
CASES = {
    "masses_uncertain_6d": (400, 60),
    "vehicle_uncertain_6d": (400, 60),
    "masses_uncertain_10d": (400, 120),
    "quadrotor_mass_12d": (400, 120),
    "oscillating_masses_6d": (400, 60),
    "reversing_delay_6d": (400, 60),
    "chain_4d_fast": (1000, 20),
    "chain_5d": (1000, 20),
    "chain_4d_gust": (1000, 20),
    "ten_masses_20d": (400, 600),
}


def problem_file(name: str, scratch: Path) -> Path:
    """The ten masses have three uncertain springs, and so eight modes."""
    if name != "ten_masses_20d":
        return CONFIGS / f"{name}.toml"
    table = {key: entry for key, entry in uncertain_masses(10).table.items() if key != "exact"}
    (scratch / "problem.json").write_text(json.dumps(table))
    return scratch / "problem.json"


def filter_step(run: Result, steps: int = 300) -> str:
    """The median and the ninth decile. The wish is far too large, and changes every 25 steps. The mode is random."""
    guard = SafetyFilter(run.problem, run.hull)
    plant = run.problem.open_loop
    rng = np.random.default_rng(0)
    x = run.hull.center
    times = []
    for step in range(steps):
        if step % 25 == 0:
            wish = 100 * rng.standard_normal(plant.m)
        mode = int(rng.integers(len(plant.modes)))
        began = time.perf_counter()
        u = guard(x, wish, mode=mode if plant.mode_known else None)
        times.append(1e3 * (time.perf_counter() - began))
        A, B = plant.modes[mode]
        x = A @ x + B @ u + plant.offsets[mode] + plant.disturbance.E[mode] @ plant.disturbance.middle
    return "{:.2g}, {:.2g}".format(*np.percentile(times, [50, 90]))


def race() -> None:
    """The fan is stopped once it has had twelve times as long as the hull."""
    for name, share, pieces in (("chain_4d_fast", 0.93, 500), ("chain_5d", 0.91, 5000)):
        allowed = 60.0
        for kind in ("hull", "piecewise"):
            state = new_state(problem(name), Options(pieces=pieces, ellipsoids=1000, sets=(kind,)))
            state.blocks[0].steps.add("final bound")
            seconds, volume = simulated(state, kind, SimulatedPool(1), allowed, share * MAXIMAL[name])[-1]
            print(f"{name}, {kind}: {volume / MAXIMAL[name]:.3f} after {seconds:.1f} of {allowed:.0f} s", flush=True)
            allowed = 12 * seconds


def prices() -> None:
    """Both sides of the dearest state limit are widened. Both volumes are sampled along the same rays."""
    options = {"sets": "hull", "ellipsoids": 100, "rounds": 40, "workers": 0}
    for name in ("chain_4d_gust", "masses_uncertain_6d", "vehicle_uncertain_6d"):
        run = refine(problem(name), **options)
        dearest = run.mine()["state_limits"][0]
        state = run.problem.state
        is_widened = state.H[:, np.abs(state.H[state.labels.index(dearest["label"])]).argmax()] != 0
        labels = np.array(state.labels)[is_widened]
        predicted = 0.02 * sum(own["elasticity"] for own in run.mine()["state_limits"] if own["label"] in labels)
        wider = run.problem.table | {"state": {"H": state.H, "h": state.h * (1 + 0.02 * is_widened)}}
        hulls = refine(stored_problem(wider), **options).hull, run.hull
        after, before = (radial_volume(own.gauge, run.hull.frame, 2**13) for own in hulls)
        print(f"{name}, {dearest['label']}: predicted {predicted:.2%}, found {after / before - 1:.2%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--race", action="store_true")
    parser.add_argument("--prices", action="store_true")
    given = parser.parse_args()
    if given.race or given.prices:
        return race() if given.race else prices()
    print("| Problem | Ellipsoids | Seconds | Volume | Over the ellipsoid | Share | Proof (s) | Filter step (ms) |")
    for name in given.names:
        ellipsoids, seconds = CASES[name]
        volumes = []
        with tempfile.TemporaryDirectory() as scratch:
            for seed in range(given.seeds):
                store = (given.keep or Path(scratch)) / f"{name}-{seed}.zarr"
                options = ["--sets", "hull", "--ellipsoids", ellipsoids, "--time-limit", seconds, "--seed", seed]
                options += ["--out", store, "--workers", given.workers]
                command = [*COMMAND, "run", problem_file(name, Path(scratch)), *options]
                subprocess.run(list(map(str, command)), check=True, capture_output=True)
                run = open_run(store)
                volumes.append(run.hull.volume)
        began = time.process_time()
        assert verify(run.problem, run.hull).proved
        proof_seconds = time.process_time() - began
        cells = [name, ellipsoids, seconds, spread(volumes, ".3g")]
        cells.append(spread([volume / run.ellipsoid.volume for volume in volumes], ".3g"))
        cells.append(spread([volume / MAXIMAL[name] for volume in volumes], ".2f") if name in MAXIMAL else "")
        print("|", " | ".join(map(str, [*cells, f"{proof_seconds:.1f}", filter_step(run)])), "|", flush=True)
    print(f"The largest process took {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.2f} GB.")


if __name__ == "__main__":
    main()
