"""Prove a hull of ellipsoids by its certificate, and look for a law on the members where that fails."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.routes import ProofTask
from pwse_refine.certify.witness.hull_laws import with_fitted_law
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.surrounding import spanning_directions
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proofs.frame import frame_of, seen
from pwse_refine.check.proofs.hull import HullLaw, Members, are_definite, kept_members, members_of
from pwse_refine.check.tables import Entries
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.hull import Hull


def prove_hull(task: ProofTask) -> None:
    hull = task.safe
    views = task.views
    members, ends = seen(task.goal, Entries(views), members_of)
    witnesses = views | _centre_witnesses(hull, members)
    law = _certified_law(task)
    try:
        task.proof.by("hull", **witnesses, **vars(law))
    except Rejection as rejection:
        if not task.search or rejection.failed != "invariance":
            raise
        proof_frame = frame_of(task.goal, Entries(views))
        open_members = np.flatnonzero(~kept_members(proof_frame, members, ends, law))
        task.proof.by("hull", **witnesses, **vars(with_fitted_law(proof_frame, members, ends, law, open_members)))


def _centre_witnesses(hull: Hull, members: Members) -> dict[str, Array]:
    """The member that holds it most deeply, or else points of several that surround it."""
    around = members.shapes - members.centres @ members.centres.T
    deepest = np.array([np.linalg.eigvalsh(around.mid)[:, 0].argmax()])
    if are_definite(around[deepest])[0]:
        return {"holder": deepest}
    Y, weights = spanning_directions(hull.rounded.support_points, hull.n)
    return {"directions": Y, "members": hull.rounded.heights(Y).argmax(axis=1), "spanning": weights}


def _certified_law(task: ProofTask) -> HullLaw:
    """A certificate that is missing or does not fit counts as a law of zeros, if the verifier may look for its own."""
    problem = task.problem
    hull = task.safe
    shape = hull.pieces, len(problem.groups), problem.m
    try:
        inputs = hint(hull.certificate, "inputs", shape)
        gains = hint(hull.certificate, "gains", (*shape, problem.n))
        weights = hint(hull.certificate, "weights", (None, 5))
        if inputs is None or gains is None or weights is None:
            raise Rejection("certificate", "a hull needs its inputs, gains and weights")
        most = max(task.sets[end].pieces for end in task.goal.ends)
        if not (np.isin(weights[:, 0], np.arange(hull.pieces)) & np.isin(weights[:, 3], np.arange(most))).all():
            raise Rejection("certificate", "its weights name an ellipsoid that the hull does not have")
    except Rejection:
        if not task.search:
            raise
        return HullLaw(np.zeros(shape), np.zeros((*shape, problem.n)), np.zeros((0, 5)))
    return HullLaw(inputs, gains, weights)
