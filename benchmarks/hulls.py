"""The hull of ellipsoids, with the start of the process and of Ray counted. Each run goes to its time limit.

    python benchmarks/hulls.py [--seeds N] [--workers 2] [PROBLEM ...]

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

from harness import COMMAND, CONFIGS, MAXIMAL, SEEDS, spread, uncertain_masses

from pwse_refine import open_run, verify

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=len(SEEDS))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    print("| Problem | Ellipsoids | Seconds | Volume | Over the ellipsoid | Share | Proof (s) |")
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
        cells = [name, ellipsoids, seconds, spread(volumes, ".3g")]
        cells.append(spread([volume / run.ellipsoid.volume for volume in volumes], ".3g"))
        cells.append(spread([volume / MAXIMAL[name] for volume in volumes], ".2f") if name in MAXIMAL else "")
        print("|", " | ".join(map(str, [*cells, f"{time.process_time() - began:.1f}"])), "|", flush=True)
    print(f"The largest process took {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6:.2f} GB.")


if __name__ == "__main__":
    main()
