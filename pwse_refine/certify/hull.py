"""Prove a hull of ellipsoids by its certificate, and look for a law on the members where that fails."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.proof.centre import not_inside, surround_origin
from pwse_refine.certify.proof.hull import HullLaw, Members, are_definite, kept_members, prove_within_limits
from pwse_refine.certify.routes import Claim, proof_frame_of, view_of
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.hull_laws import with_fitted_law
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.surrounding import spanning_directions
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.hull import Hull


def check_hull(problem: Problem, hull: Hull, claim: Claim) -> float:
    proof_frame = proof_frame_of(problem, hull, claim)
    members = claim.prepared(_members, hull)
    ends = claim.prepared_ends(_members)
    _prove_centre(hull, members)
    prove_within_limits(proof_frame, members)
    law = _certified_law(problem, hull, claim)
    open_members = np.flatnonzero(~kept_members(proof_frame, members, ends, law, claim.growth))
    if len(open_members) and claim.search:
        law = with_fitted_law(proof_frame, members, ends, law, open_members, claim.growth)
        open_members = np.flatnonzero(~kept_members(proof_frame, members, ends, law, claim.growth))
    if len(open_members):
        raise Rejection("invariance", f"no law was found that keeps ellipsoid {open_members[0]} inside the hull")
    return claim.growth


def _members(hull: Hull) -> Members:
    return Members.of(view_of(hull), hull)


def _prove_centre(hull: Hull, members: Members) -> None:
    """One member holds it, or else it lies among points of several."""
    if are_definite(members.shapes - members.centres @ members.centres.T).any():
        return
    Y, weights = spanning_directions(hull.rounded.support_points, hull.n)
    if not surround_origin(members.points_towards(Y, hull.rounded.heights(Y).argmax(axis=1)), weights):
        raise not_inside()


def _certified_law(problem: Problem, hull: Hull, claim: Claim) -> HullLaw:
    """A certificate that is missing or does not fit counts as a law of zeros, if the verifier may look for its own."""
    shape = hull.pieces, len(problem.groups), problem.m
    try:
        inputs = hint(hull.certificate, "inputs", shape)
        gains = hint(hull.certificate, "gains", (*shape, problem.n))
        weights = hint(hull.certificate, "weights", (None, 5))
        if inputs is None or gains is None or weights is None:
            raise Rejection("certificate", "a hull needs its inputs, gains and weights")
        most = max(end.pieces for end in claim.ends)
        if not (np.isin(weights[:, 0], np.arange(hull.pieces)) & np.isin(weights[:, 3], np.arange(most))).all():
            raise Rejection("certificate", "its weights name an ellipsoid that the hull does not have")
    except Rejection:
        if not claim.search:
            raise
        return HullLaw(np.zeros(shape), np.zeros((*shape, problem.n)), np.zeros((0, 5)))
    return HullLaw(inputs, gains, weights)
