"""`verify`, `solve` and `tube`: the commands that need no store."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path

from pwse_refine.certify import verifier
from pwse_refine.errors import InputError
from pwse_refine.report.progress import warn
from pwse_refine.sets.files import load_partition, load_set, save_set, set_path, write_whole
from pwse_refine.sets.plant_arrays import plant_arrays


def verify(given: Namespace) -> int:
    verdict = verifier.verify(given.problem, load_set(given.set), strict=given.strict)
    if verdict and not verdict.proved:
        warn(verdict.warning)
    print(verdict)
    return 0 if verdict else 1


def solve(given: Namespace) -> int:
    from pwse_refine.refinement.single import solve_partition

    path = set_path(given.out)
    problem = given.problem
    partition = load_partition(Path(given.partition), problem.n)
    kept = solve_partition(problem, partition, given.objective, given.solver.lower(), given.literal)
    if not kept.proved and given.strict and not (verdict := verifier.verify(problem, kept.load())):
        print(verdict)
        return 1
    described = {"volume": kept.volume, "proved": kept.proved, "names": list(problem.state.names)}
    save_set(kept.table() | described, path, plant_arrays(problem))
    print(f"Wrote the verified set to {path}: volume {kept.volume:.6g}, {kept.pieces} pieces.")
    return 0


def tube(given: Namespace) -> int:
    from pwse_refine.tubes.tube import tube as found_tube

    path = set_path(given.out)
    if given.nominal:
        nominal = Path(given.nominal)
        if nominal.suffix.lower() != ".json" or nominal.exists() or nominal.resolve() == path.resolve():
            raise InputError(f"nominal: {given.nominal} must be a new file that ends in .json")
    found = found_tube(given.problem, given.accuracy)
    found.set.save(path)
    print(found.report())
    print(f"Wrote the tube's set to {path}.")
    if given.nominal:
        table = {key: entry for key, entry in found.tightened.table.items() if key != "exact"}
        write_whole(nominal, json.dumps(table).encode() + b"\n")
        print(f"Wrote the nominal problem to {nominal}.")
    return 0
