"""Do more workers reach a good hull sooner? The real coordinator runs on the cluster of `simulation.py`.

    python benchmarks/scaling.py [--minutes 15] [--workers 16 64] [--ellipsoids 8000] [--record FILE]
    python benchmarks/scaling.py --real

One worker runs for `--minutes`, which sets the volume to reach. The hull depends on neither the workers nor the batch,
so all rows are one algorithm. The single worker is charged for its jobs alone, which no batch of its own could beat.
`--record` keeps the jobs' results for the next call. `--real` sets two real workers beside one, and beside their
simulation.
"""

from __future__ import annotations

import argparse
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from harness import COMMAND, CONFIGS, problem
from simulation import SimulatedCheckpoints, SimulatedCluster, SimulatedPool, simulated

from pwse_refine import InputError
from pwse_refine.methods.registry import new_state
from pwse_refine.run.store.reader import read_commit
from pwse_refine.search.options import Options
from pwse_refine.search.state import State

NAME = "masses_uncertain_10d"
BATCH = 128
REAL_SECONDS = 100


def hull_state(ellipsoids: int, batch: int) -> State:
    return new_state(problem(NAME), Options(ellipsoids=ellipsoids, batch=batch, sets=("hull",)))


def table(minutes: float, counts: list[int], ellipsoids: int, record: dict) -> None:
    alone, volume = simulated(hull_state(ellipsoids, BATCH), "hull", SimulatedPool(1, record), 60 * minutes)[-1]
    print(f"One worker has a volume of {volume:.5g} after {minutes:g} minutes, and has had it since {alone:.0f} s.")
    print(
        "| Workers | Seconds | Busy | Busy once the hull is full | Coordinator: busy, ms for a job | Checkpoint (s) |"
    )
    for workers in counts:
        state = hull_state(ellipsoids, BATCH)
        cluster = SimulatedCluster(workers, record)
        checkpoints = SimulatedCheckpoints(state, cluster)
        seconds = simulated(state, "hull", cluster, 60 * minutes, volume, checkpoints=checkpoints)[-1][0]
        full = sorted(start for start, _ in cluster.spans)[3 * BATCH]  # the narrow rounds have fewer jobs than this
        cost = cluster.coordinator_seconds
        cells = [workers, f"{seconds:.1f}", f"{cluster.busy(0, seconds):.0%}", f"{cluster.busy(full, seconds):.0%}"]
        cells += [
            f"{cost / seconds:.0%}, {1e3 * cost / len(cluster.spans):.1f}",
            f"{np.median(checkpoints.lengths):.1f}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def really(workers: int, enough: float) -> tuple[float, float]:
    """When the command's stored hull had its last volume, from the start of the process; and that volume."""
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch) / "run.zarr"
        options = ["--out", store, "--sets", "hull", "--workers", workers, "--time-limit", REAL_SECONDS]
        began = time.monotonic()
        command = map(str, [*COMMAND, "run", CONFIGS / f"{NAME}.toml", *options])
        run = subprocess.Popen(list(command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        reached = 0.0, 0.0
        while run.poll() is None and reached[1] < enough:
            time.sleep(0.5)
            with suppress(InputError):
                hull = read_commit(store, lambda _: None).state["sets"]["hull"]
                if hull and hull["volume"] > reached[1]:
                    reached = time.monotonic() - began, hull["volume"]
        run.send_signal(signal.SIGINT)
        run.wait()
    return reached


def start_up() -> float:
    """The seconds that a new process takes to load the package, and to have two actors ready."""
    lines = [
        "import pwse_refine.run.api, pwse_refine.methods.hull.strategy",
        "from pwse_refine.run.workers import packed_pool, relay",
        "pool = packed_pool.PackedPool(relay.RelayedActors(None, 2, print))",
        "while pool.size < 2: pool.collect(0.1)",
        "print(flush=True); pool.close()",
    ]
    began = time.monotonic()
    with subprocess.Popen([sys.executable, "-c", "\n".join(lines)], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        return time.monotonic() - began


def real() -> None:
    alone, volume = really(0, np.inf)
    together, _ = really(2, volume)
    model = simulated(hull_state(Options.ellipsoids, 8), "hull", SimulatedCluster(2), REAL_SECONDS, volume)[-1][0]
    print(f"After {REAL_SECONDS} s one worker has a volume of {volume:.5g}, and has had it since {alone:.1f} s.")
    print(f"Two have it after {together:.1f} s. The simulation says {model:.1f} s, and {start_up():.1f} s to start.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--workers", type=int, nargs="*", default=[16, 64])
    parser.add_argument("--ellipsoids", type=int, default=8000)
    parser.add_argument("--record", type=Path)
    parser.add_argument("--real", action="store_true")
    given = parser.parse_args()
    if given.real:
        return real()
    record = pickle.loads(given.record.read_bytes()) if given.record and given.record.exists() else {}
    try:
        table(given.minutes, given.workers, given.ellipsoids, record)
    finally:
        if given.record:
            given.record.write_bytes(pickle.dumps(record))


if __name__ == "__main__":
    main()
