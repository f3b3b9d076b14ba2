"""`status`, `export`, `codegen`, `mine` and `plot`: the commands that only read a store. `status` loads no solver."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import TYPE_CHECKING

from pwse_refine.cli import exits
from pwse_refine.errors import UnprovedError, UnsafeSetError
from pwse_refine.methods import method_names
from pwse_refine.problem.claim import claim_text
from pwse_refine.report.obstacles import obstacles_text, suggestion_text
from pwse_refine.report.progress import warn
from pwse_refine.report.tables import rules_text, sets_text
from pwse_refine.run.store.reader import read_commit

if TYPE_CHECKING:
    from pwse_refine.run.result import Result


def status(given: Namespace) -> int:
    commit = read_commit(given.run, warn)
    table = commit.status()
    if "claim" not in table and table["upper_bound"]:
        warn("an earlier release found this upper bound, perhaps for a stricter problem than yours; resume mends it")
    table["claim"] = claim_text(commit.problem)
    # Format 1 recorded no proofs.
    table["sets"] = {kind: facts and {"proved": False, **facts} for kind, facts in table["sets"].items()}
    for kind in method_names():  # an earlier release did not list them all
        table["sets"].setdefault(kind, None)
    print(json.dumps(table) if given.json else f"{sets_text(table)}\n\n{rules_text(table)}".rstrip())
    return 0


def _opened(given: Namespace) -> Result:
    from pwse_refine.run.api import open_run

    return open_run(given.run)


def export(given: Namespace) -> int:
    from pwse_refine.certify.verifying import verify

    result = _opened(given)
    try:
        safe = result._named(given.set)  # noqa: SLF001
    except UnsafeSetError as error:
        print(error)
        return exits.REJECTED
    facts = safe.described
    if (given.strict or given.proof) and not facts["proved"] and not (verdict := verify(result.problem, safe)):
        print(verdict)
        return exits.REJECTED
    try:
        safe.save(given.out, proof=given.proof)
    except UnprovedError as error:
        print(error)
        return exits.REJECTED
    volume = f"volume {facts['volume']:.6g} {facts.get('volume_is', '')}".strip()
    what = "set and its proof" if given.proof else "set"
    print(f"Wrote the verified {facts['kind']} {what} to {given.out}: {volume}, {safe.pieces} pieces.")
    if (claim := claim_text(result.problem.table)) and (result.problem.source.is_as_stated or not given.proof):
        print(claim)
    if not facts["proved"] and not given.proof:
        warn("the set is within tolerance, but not proved; verify gives the excess per step")
    return 0


def codegen(given: Namespace) -> int:
    from pwse_refine.control.codegen.writing import write_c

    result = _opened(given)
    safe = result._named(given.set or result._kind_for_c())  # noqa: SLF001
    problem = given.problem or result.problem
    options = {"decay": given.decay, "float": given.float, "strict": given.strict}
    try:
        header, source = write_c(problem, safe, given.out, given.name, **options)
    except UnprovedError as error:
        print(error)
        return exits.REJECTED
    print(f"Wrote the filter on the {safe.described['kind']} set to {header} and {source}.")
    return 0


def mine(given: Namespace) -> int:
    mined = _opened(given).mine(given.out)
    if given.json:
        print(json.dumps(mined))
        return 0
    print(obstacles_text(mined))
    if given.out:
        print()
        print(suggestion_text(mined["suggestion"], given.out) if "suggestion" in mined else f"Wrote {given.out}.")
    return 0


def plot(given: Namespace) -> int:
    _opened(given).plot(given.out, slices=given.slices)
    print(f"Wrote {given.out}.")
    return 0
