"""Choose a proof for an ellipsoid, and find its witnesses."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pwse_refine.certify.piecewise import check_piecewise
from pwse_refine.certify.proof.ellipsoid import maps_inside, prove_admissible, prove_within_limits
from pwse_refine.certify.proof.frame import ProofFrame, WitnessLaw
from pwse_refine.certify.routes import Claim, Route, first_that_holds, proof_frame_of
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.witness.laws import certified_law, law_for_ball
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import MOST_CORNERS, corners
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid

_MOST_ORTHANT_STATES = 6
_SHRUNK_GAIN = 1 - 3e-9  # draws a gain that is on an input limit just inside it
_LEVEL_ROUNDING = 1e-9  # a level this far above its bound still gets the exact test
_LEAST_LOG_SHARE = -40.0
_SHARE_STEPS = 45
_WORST_CORNERS = 16  # those that the search for the share looks at


def check_ellipsoid(problem: Problem, ellipsoid: Ellipsoid, claim: Claim) -> float:
    """By the certificate's gain. If the claim asks for a search, then by a fitted gain, and as a piecewise set."""
    growth = claim.growth
    search = claim.search
    prove_within_limits(problem, ellipsoid.exact_center, ellipsoid.exact_Q)
    proof_frame = proof_frame_of(problem, ellipsoid, claim)
    guided = "gains" in ellipsoid.certificate or not problem.m

    def under(law_for: partial[WitnessLaw] | None, shrink: float = 1.0) -> float:
        excess = 0.0
        for group in proof_frame.groups:
            law = (
                law_for(group)
                if law_for
                else certified_law(proof_frame, group[0], ellipsoid.certificate, False, shrink)
            )
            prove_admissible(problem, ellipsoid.exact_center, ellipsoid.exact_Q, law)
            for mode in group:
                level, share = _contraction(proof_frame, mode, law)
                excess = max(excess, level - 1, 1e-16)
                if 0 < level < 1:  # a drift that rounds to nothing in floats needs its share too
                    share = max(share, float(np.float32((1 - level) / 2)))
                if level > 1 + growth + _LEVEL_ROUNDING or not maps_inside(
                    problem, mode, ellipsoid, claim.ends[mode], law, growth, share
                ):
                    raise Rejection("invariance", "no linear gain was found that keeps it inside", modes=group)
        return min(excess, growth)

    routes: list[Route] = []
    if guided:
        routes += [partial(under, None), partial(under, None, _SHRUNK_GAIN)]
    if search and problem.m:
        routes.append(partial(under, partial(law_for_ball, proof_frame)))
    if search and problem.n <= _MOST_ORTHANT_STATES:
        convert = PiecewiseSemiEllipsoid.from_ellipsoid
        on_pieces = replace(claim, ends=claim.prepared_ends(convert), search=False)
        as_pieces = partial(check_piecewise, problem, claim.prepared(convert, ellipsoid), on_pieces)
        try:
            return first_that_holds(routes)
        except Rejection as rejection:
            if problem.mode_known:  # this proof is then complete, so its counterexample is a true one
                return as_pieces()
            raise rejection from None
    return first_that_holds(routes or [partial(under, None)])


def _contraction(proof_frame: ProofFrame, mode: int, law: WitnessLaw) -> tuple[float, float]:
    """How far the unit ball reaches after a step, and the share of it that the constant and the disturbance take."""
    M, constant = proof_frame.closed(mode, law)
    generators = proof_frame.generators.mid[mode]
    centre = proof_frame.drift.mid[mode] + constant.mid
    few = np.prod([float(len(np.unique(summand, axis=0))) for summand in generators]) <= MOST_CORNERS
    left, stretch, _ = np.linalg.svd(M.mid)
    if few:
        ends = (corners(generators) + centre) @ left
    else:
        middles = generators[:, :2].mean(axis=1, keepdims=True)
        ends = np.vstack([(generators - middles).reshape(-1, len(centre)), centre + middles.sum(axis=0)]) @ left
    if not ends.any():
        return float(stretch[0]), 0.0
    low = _LEAST_LOG_SHARE
    high = 0.0

    def level(log_share: float) -> float:
        share = min(np.exp(log_share), 1 - 1e-9)
        squares = stretch**2 / (1 - share)
        gaps = 1.000001 * max(1, stretch[0] ** 2 / (1 - share)) - squares
        spread = ends[np.argsort(-(ends**2 / gaps).sum(axis=1))[:_WORST_CORNERS]]
        outer = spread[:, :, None] * spread[:, None] if few else len(generators) / 2 * (ends.T @ ends)[None]
        return float(np.linalg.eigvalsh(np.diag(squares) + outer / share).max() ** 0.5)

    for _ in range(_SHARE_STEPS):  # golden-section search, since the level is convex in the share
        first = low + 0.38 * (high - low)
        second = low + 0.62 * (high - low)
        low, high = (low, second) if level(first) < level(second) else (first, high)
    return level(high) if few else 0.0, float(np.float32(min(np.exp(high), 1 - 1e-7)))
