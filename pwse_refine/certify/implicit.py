"""Find the witnesses for an implicit set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pwse_refine.certify.routes import ProofTask
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.laws import certified_law
from pwse_refine.certify.witness.multipliers import Implying, as_witnesses, reach_weights
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proofs.frame import frame_of, seen
from pwse_refine.check.proofs.multipliers import padded
from pwse_refine.check.proofs.vertices import unit_rows
from pwse_refine.check.tables import Entries
from pwse_refine.numerics.arrays import Array, unit

_SAME_NORMAL = 1e-11
_WEIGHT_OF_THE_SUM = 1e-7
_RESIDUAL = 1e-9  # of a claim's size


def prove_implicit(task: ProofTask) -> None:
    """There is no tolerance: it is proved, or it is rejected."""
    certificate = task.safe.certificate
    listed = hint(certificate, "successors", (None, 3))
    if listed is None or "gains" not in certificate:
        raise Rejection("certificate", "an implicit set needs the gain and the successors of its rows", final=True)
    views = task.views
    proof_frame = frame_of(task.goal, Entries(views))
    F = seen(task.goal, Entries(views), unit_rows)[0].mid
    count, width = F.shape
    law = certified_law(proof_frame, 0, certificate, free=True, as_given=True)
    if width == task.problem.n:
        law = replace(law, directions=law.directions[:, :0])
    if task.problem.n + law.directions.shape[1] > width or not np.isin(listed[:, :2], np.arange(count)).all():
        raise Rejection("certificate", "it does not fit the lifted rows", final=True)
    successors = sp.csr_array((listed[:, 2].clip(0), listed[:, :2].T.astype(int)), (count, count))
    H, room = proof_frame.law_rows(law)
    try:
        task.proof.by(
            "shifted moves",
            **views,
            **vars(law),
            centring=reach_weights(F),
            limits=_implied(F, padded(proof_frame.F, width).mid, proof_frame.f.mid),
            input_limits=_implied(F, padded(H, width).mid, room.mid),
            successors=as_witnesses(successors),
        )
    except Rejection as rejection:
        rejection.final = True
        raise


def _implied(F: Array, claims: Array, bounds: Array) -> dict[str, Array]:
    """A limit is usually one of the rows, or is made of those that use no other coordinates. The rest need an LP."""
    multipliers = np.zeros((len(claims), len(F)))
    normals = unit(F)
    for claim, weights in zip(claims, multipliers, strict=True):
        rows = np.flatnonzero(np.abs(normals - unit(claim)).max(axis=1) < _SAME_NORMAL)
        if not len(rows):
            rows = np.flatnonzero(~F[:, np.flatnonzero(claim).max(initial=0) + 1 :].any(axis=1))
        if len(rows):  # the last equation, at a small weight, asks for the least sum
            matrix = np.vstack([F[rows].T, np.full(len(rows), _WEIGHT_OF_THE_SUM)])
            rows = rows[nnls(matrix, np.r_[claim, 0], maxiter=50 * len(rows) + 500)[0] > 0]
        if len(rows):
            weights[rows] = np.linalg.lstsq(F[rows].T, claim)[0].clip(0)
    residuals = np.abs(claims - multipliers @ F).max(axis=1)
    is_open = (residuals > _RESIDUAL * np.abs(claims).max(axis=1)) | (multipliers.sum(axis=1) > bounds)
    if is_open.any():
        multipliers[is_open] = Implying(F, np.ones(len(F)))(claims[is_open]).toarray()
    return as_witnesses(sp.csr_array(multipliers))
