"""`verify FILE`. It loads only the checker."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from pwse_refine.certify.file_verdict import verdict_on_file
from pwse_refine.check.proof_file import read_proof
from pwse_refine.check.tables import Entries
from pwse_refine.cli import exits
from pwse_refine.errors import InputError
from pwse_refine.problem.claim import claim_text

_OF_A_TUBE = (
    "If the nominal plant takes the mode that really acts, the errors stay in the set, "
    "and it takes no more than its losses from the limits."
)


def verify_proof(given: Namespace) -> int:
    if given.proof is not None:
        raise InputError("proof: it needs a problem and a set")
    try:
        file = read_proof(given.problem)
        verdict = verdict_on_file(file)
    except InputError as error:
        raise InputError(f"{error}; verify takes a proof file, or a problem file and a set file") from None
    print("".join(letter if letter.isprintable() else " " for letter in str(verdict)), flush=True)
    if not verdict:
        return exits.REJECTED
    if "tube" in file:
        print(_OF_A_TUBE, file=sys.stderr)
    if claim := claim_text(_as_stored(file.table["problem"])):
        print(claim, file=sys.stderr)
    return 0


def _as_stored(keys: Mapping[str, Any]) -> dict[str, Any]:
    """As far as the words for the claim need it."""
    system = Entries(keys["system"])
    if "sample_time" not in system:
        return dict(keys)
    table = {**keys, "system": system.table | {"continuous": False}}
    if system.flag("between_samples", system.flag("continuous")):
        disturbance = Entries(keys).part("disturbance")
        is_held = disturbance.flag("held", disturbance.flag("measured"))
        table["between_samples"] = {"losses"} if is_held else {"losses", "changes"}
    return table
