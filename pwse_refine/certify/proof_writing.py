"""A proof file: the stated problem, and a set with all the witnesses for it."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import Any

from pwse_refine.certify.stating import checkable, stated_table
from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.verifier import proofs_for
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proof import Proof
from pwse_refine.check.proof_file import check_proof, parsed, stated_claim
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError, RunWarning, UnprovedError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.plain import plain
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.plant_arrays import labels_of
from pwse_refine.sets.tables import set_from_table, set_table


def proof_bytes(problem: Problem, safe: ConvexSet, tube: Mapping[str, Array] | None = None) -> bytes:
    """The witnesses are found for the claim that the checker reads from the file. The text is then checked again."""
    source = problem.source
    as_saved = checkable(set_from_table(set_table(safe)))
    described = {**safe.described, "proved": True, **labels_of(problem)}
    table = plain(stated_table(as_saved) | described)
    table["certificate"]["transforms"] = source.transforms
    file = {"problem": source.keys, "set": table}
    if tube is not None:
        file["tube"] = plain(tube)
    try:
        proofs = proofs_for(stated_claim(Entries(file))[0], as_saved, strict=True, search=True)[1]
        table["certificate"]["proofs"] = [plain(_steps(proof)) for proof in proofs]
        text = json.dumps(file, allow_nan=False, separators=(",", ":")).encode() + b"\n"
        check_proof(parsed(text))
    except Rejection as rejection:
        raise UnprovedError(f"proof: there is none for this set: {Verdict.of(rejection)}") from None
    except InputError as error:
        raise InputError(f"proof: it cannot be written: {error}") from None
    if not source.is_as_stated:
        cause = "only the sampled model was stored, so the proof is for that; for the plant, give verify its file"
        warnings.warn(cause, RunWarning, stacklevel=3)
    return text


def _steps(proof: Proof) -> dict[str, Any]:
    assert proof.step is not None
    return proof.step | {"parts": [_steps(part) for part in proof.parts] or None}
