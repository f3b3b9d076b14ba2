"""The verdict on a proof file. It needs only the checker, so the command starts quickly."""

from __future__ import annotations

from pwse_refine.certify.verdict import Verdict
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proof_file import check_proof
from pwse_refine.check.tables import Entries


def verdict_on_file(file: Entries) -> Verdict:
    """It raises an `InputError` if the file cannot be read as a proof."""
    try:
        check_proof(file)
    except Rejection as rejection:  # its counterexample is in the coordinates of some step, so it is left out
        return Verdict(rejection.failed, str(rejection))
    return Verdict(proved=True)
