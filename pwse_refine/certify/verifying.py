"""`verify`: of a set for a problem, or of a proof file."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.certify.file_verdict import verdict_on_file
from pwse_refine.certify.posing import posed_for
from pwse_refine.certify.proof_writing import proof_bytes
from pwse_refine.certify.routes import BREAKDOWNS
from pwse_refine.certify.verdict import Verdict
from pwse_refine.certify.verifier import checked, require_arguments
from pwse_refine.certify.witness.inputs import can_rest
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proof_file import read_proof
from pwse_refine.check.proofs.frame import ProofFrame, View
from pwse_refine.errors import InputError
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.files import proof_path
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.writing import write_together


def verify(
    problem: Problem | str | os.PathLike[str],
    safe: ConvexSet | None = None,
    *,
    strict: bool = True,
    proof: str | os.PathLike[str] | None = None,
) -> Verdict:
    """Prove that a set is control invariant and lies within the limits.

    Args:
        problem: The plant and its limits. Or, as the only argument, the name of a proof file to check.
        safe: The set; on a graph, the sets of all nodes.
        strict: Whether only a proof passes. Otherwise a set that is within tolerance passes too.
        proof: A name that ends in .json. If the set is proved, the proof is written there.

    Returns:
        A verdict, which is true if the set passes. Its `proved` is false if the set is only within
        tolerance. A false verdict has `failed` and `reason`, and a `state` or a `direction` where there is
        one.

    Examples:
        >>> pwse_refine.verify(problem, safe, proof="proof.json").proved
        True
        >>> pwse_refine.verify("proof.json").proved
        True
    """
    if safe is None and proof is None and isinstance(problem, str | os.PathLike):
        return verdict_on_file(read_proof(os.fspath(problem)))
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    require_arguments(problem, safe)
    assert safe is not None
    target = None if proof is None else proof_path(os.fspath(proof), "proof")
    problem = posed_for(problem, safe)
    try:
        verdict = checked(problem, safe, search=True)
    except Rejection as rejection:
        return _explained(problem, safe, Verdict.of(rejection))
    if not verdict.proved and target:
        return replace(
            verdict.as_refusal(), reason=f"{verdict.warning}; {verdict.reason}. A proof file needs a proved set"
        )
    if not verdict.proved:
        return verdict.as_refusal() if strict else verdict
    if target:
        write_together({target: proof_bytes(problem, safe)})
    return verdict


def _explained(problem: Problem, safe: ConvexSet, verdict: Verdict) -> Verdict:
    """A centre that cannot rest is the likely cause of a curved set's escape."""
    is_curved = isinstance(safe, Ellipsoid | PiecewiseSemiEllipsoid)
    if verdict.failed == "invariance" and is_curved and problem.is_plain and not problem.continuous:
        with suppress(*BREAKDOWNS, InputError), np.errstate(all="ignore"):
            if not can_rest(ProofFrame(problem, View(safe.center, safe.frame))):
                return Verdict(
                    "equilibrium",
                    f"no input holds the centre still, and {verdict.reason}",
                    verdict.direction,
                    verdict.state,
                )
    return verdict
