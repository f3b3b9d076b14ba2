"""`verify`, `solve` and `tube`: the commands that need no store."""

from __future__ import annotations

import json
import os
import sys
from argparse import Namespace
from pathlib import Path

from pwse_refine.certify import verifying
from pwse_refine.cli import exits
from pwse_refine.errors import InputError
from pwse_refine.problem.claim import claim_text
from pwse_refine.problem.reader import load_problem
from pwse_refine.report.progress import warn
from pwse_refine.sets.files import load_partition, load_set, proof_path, set_bytes, set_path, table_bytes
from pwse_refine.sets.plant_arrays import labels_of, plant_arrays
from pwse_refine.writing import require_replaceable, write_together


def verify(given: Namespace) -> int:
    verdict = verifying.verify(given.problem, load_set(given.set), strict=given.strict, proof=given.proof)
    if verdict and not verdict.proved:
        warn(verdict.warning)
    print(verdict, flush=True)
    if verdict and (claim := claim_text(given.problem.table)):
        print(claim, file=sys.stderr)
    return 0 if verdict else exits.REJECTED


def solve(given: Namespace) -> int:
    from pwse_refine.methods.piecewise.refinement.single import solve_partition

    path = set_path(given.out)
    problem = given.problem
    partition = load_partition(Path(given.partition), problem.n)
    kept = solve_partition(problem, partition, given.objective, given.solver.lower(), given.literal)
    if not kept.proved and given.strict and not (verdict := verifying.verify(problem, kept.load())):
        print(verdict)
        return exits.REJECTED
    described = {"volume": kept.volume, "proved": kept.proved, **labels_of(problem)}
    write_together({path: table_bytes(kept.table() | described, path, plant_arrays(problem))})
    print(f"Wrote the verified set to {path}: volume {kept.volume:.6g}, {kept.pieces} pieces.")
    return 0


def tube(given: Namespace) -> int:
    from pwse_refine.control.tubes.tube import tube as find_tube

    path = proof_path(given.out) if given.proof else set_path(given.out)
    nominal = _nominal_path(given) if given.nominal else None
    designed = find_tube(given.problem, given.accuracy)
    errors = designed.set
    files = {path: errors.proof_text(errors) if given.proof and errors.proof_text else set_bytes(errors, path)}
    if nominal is not None:
        table = {key: entry for key, entry in designed.tightened.table.items() if key not in ("exact", "source")}
        files[nominal] = json.dumps(table).encode() + b"\n"
    write_together(files)
    print(designed.report())
    print(f"Wrote the tube's {'proof' if given.proof else 'set'} to {path}.")
    if nominal is not None:
        print(f"Wrote the nominal problem to {nominal}.")
    return 0


def _nominal_path(given: Namespace) -> Path:
    path = Path(given.nominal)
    if path.suffix.lower() != ".json":
        raise InputError(f"nominal: {path} must end in .json")
    require_replaceable(path, "nominal", "a problem", lambda old: bool(load_problem(old)))
    if os.path.realpath(path) == os.path.realpath(given.out):
        raise InputError(f"nominal: {path} is the name of the tube's set; choose another")
    if path.exists() and path.samefile(given.problem_file):
        raise InputError(f"nominal: {path} is the problem itself, and is not overwritten; choose another name")
    return path
