"""`verify` and `solve`: the commands that need no store."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from pwse_refine.certify import verifier
from pwse_refine.report.progress import warn
from pwse_refine.sets.files import load_partition, load_set, save_set, set_path
from pwse_refine.sets.plant_arrays import plant_arrays


def verify(given: Namespace) -> int:
    verdict = verifier.verify(given.problem, load_set(given.set))
    if verdict and not verdict.proved:
        warn(verdict.warning)
        if given.strict:
            print("rejected: strict: the set is within tolerance, but not proved")
            return 1
    print(verdict)
    return 0 if verdict else 1


def solve(given: Namespace) -> int:
    from pwse_refine.refinement.single import solve_partition

    path = set_path(given.out)
    problem = given.problem
    partition = load_partition(Path(given.partition), problem.n)
    kept = solve_partition(problem, partition, given.objective, given.solver.lower(), given.literal)
    described = {"volume": kept.volume, "proved": kept.proved, "names": list(problem.state.names)}
    save_set(kept.table() | described, path, plant_arrays(problem))
    print(f"Wrote the verified set to {path}: volume {kept.volume:.6g}, {kept.pieces} pieces.")
    return 0
