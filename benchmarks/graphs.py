"""Graphs and continuous time: the known answers, the cost of a long period, and the filter along hostile walks.

python benchmarks/graphs.py answers
python benchmarks/graphs.py period [LENGTH ...]
python benchmarks/graphs.py walks
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time

import numpy as np
from harness import problem
from hostile import worst_breach_on_a_walk

from pwse_refine import Problem, refine

KINDS = "ellipsoid", "polytope", "piecewise", "hull"
BOX = {"lower": -1, "upper": 1}


def swinging_masses(period: int) -> Problem:
    """Two masses, one of them unstable. Their spring swings by half its stiffness in every 100 samples."""
    modes = []
    for spring in 1 + 0.5 * np.sin(2 * np.pi * np.arange(period) / 100):
        A = [[0, 1, 0, 0], [-spring, 0, spring / 2, 0], [0, 0, 0, 1], [spring / 2, 0, 0.3, 0]]
        modes.append((A, [0, 0.3, 0, 1]))
    sampled = {"continuous": True, "sample_time": 0.2, "between_samples": False, "periodic": True}
    return Problem(modes=modes, **sampled, state=BOX, input=BOX, name=f"period {period}")


def lossy_link(is_known: bool) -> Problem:
    """Three states with gusts. The input is lost at most twice in a row, or halved where the edge is not known."""
    A = np.array([[1.05, 0.2, 0.02], [0, 1.05, 0.2], [0, 0, 1]])
    B = np.array([0, 0.02, 0.2])
    return Problem(
        modes=[(A, B), (A, B * (0 if is_known else 0.5))],
        graph=[[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 2, 1], [2, 0, 0]],
        mode_known=is_known,
        state=BOX,
        input=BOX,
        disturbance={"lower": -0.003, "upper": 0.003},
        name=f"lossy link, edge {'known' if is_known else 'unknown'}",
    )


def answers() -> None:
    print("| Problem | Seconds | Upper bound |", " | ".join(KINDS), "|")
    for system in (*map(problem, ("packet_loss_2d", "dwell_time_2d", "continuous_2d")), swinging_masses(100)):
        began = time.monotonic()
        result = refine(system, time_limit=30, sets=KINDS)
        seconds = time.monotonic() - began
        found = [getattr(result, kind) for kind in KINDS]
        cells = [f"{own.volume:.4g}{'*' * (not own.described['proved'])}" if own else "" for own in found]
        print(f"| {system.name} | {seconds:.0f} | {result.upper_bound:.4g} |", " | ".join(cells), "|", flush=True)


def first_set(period: int, kind: str) -> str:
    """Round 0, on one core."""
    began = time.process_time()
    found = getattr(refine(swinging_masses(period), sets=kind, rounds=0, workers=0, facets=250), kind)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"| {period} | {kind} | {found.volume:.3g} | {time.process_time() - began:.0f} | {gigabytes:.2f} |"


def period(*lengths: str) -> None:
    print("| Period | Set | Volume | Seconds | GB |")
    for kind in KINDS:
        for length in map(int, lengths or ("100", "1000")):
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                print(fresh.apply(first_set, (length, kind)), flush=True)


def walks() -> None:
    for system in (lossy_link(True), lossy_link(False)):
        result = refine(system, 40, facets=250, ellipsoids=40, sets=KINDS, rounds=0, workers=0)
        for kind in KINDS:
            began = time.process_time()
            breach = worst_breach_on_a_walk(system, getattr(result, kind), 10_000)
            milliseconds = (time.process_time() - began) / 10
            print(f"{system.name}, {kind}: worst breach {breach:.1g}, {milliseconds:.1f} ms for a step", flush=True)


if __name__ == "__main__":
    {"answers": answers, "period": period, "walks": walks}[sys.argv[1]](*sys.argv[2:])
