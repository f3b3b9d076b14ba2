"""Choose a proof for an ellipsoid, and find its witnesses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pwse_refine.certify.piecewise import prove_piecewise
from pwse_refine.certify.routes import ProofTask, Route, first_that_holds
from pwse_refine.certify.witness.laws import certified_law, law_for_ball
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.disturbances import MOST_CORNERS, corners
from pwse_refine.check.proofs.ellipsoid import prove_ellipsoid_within_limits
from pwse_refine.check.proofs.frame import ProofFrame, View, WitnessLaw
from pwse_refine.check.sets import StatedSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid

_MOST_ORTHANT_STATES = 6
_SHRUNK_GAIN = 1 - 3e-9  # draws a gain that is on an input limit just inside it
_LEVEL_ROUNDING = 1e-9  # a level this far above its bound still gets the exact test
_LEAST_LOG_SHARE = -40.0
_SHARE_STEPS = 45
_WORST_CORNERS = 16  # those that the search for the share looks at


def prove_ellipsoid(task: ProofTask) -> None:
    """By the certificate's gain. If the task asks for a search, then by a fitted gain, and as a piecewise set."""
    problem = task.problem
    certificate = task.safe.certificate
    prove_ellipsoid_within_limits(task.goal)
    views = dict(zip(task.goal.sets, task.for_each_set(_view), strict=True))
    proof_frame = ProofFrame(problem, views[task.goal.start], [views[end] for end in task.goal.ends])

    def under(law_for: Callable[[list[int]], WitnessLaw]) -> None:
        laws = []
        shares = []
        for group in problem.groups:
            laws.append(law_for(group))
            for mode in group:
                level, share = _contraction(proof_frame, mode, laws[-1])
                if level > 1 + _LEVEL_ROUNDING:
                    raise Rejection("invariance", "no linear gain was found that keeps it inside", modes=group)
                if 0 < level < 1:  # a drift that rounds to nothing in floats needs its share too
                    share = max(share, float(np.float32((1 - level) / 2)))
                shares.append(share)
        task.proof.by("ellipsoid", laws=[vars(law) for law in laws], shares=shares)

    def certified(shrink: float) -> None:
        under(lambda group: certified_law(proof_frame, group[0], certificate, False, shrink))

    routes: list[Route] = []
    if "gains" in certificate or not problem.m:
        routes += [partial(certified, 1.0), partial(certified, _SHRUNK_GAIN)]
    if task.search and problem.m:
        routes.append(partial(under, partial(law_for_ball, proof_frame)))
    try:
        first_that_holds(routes or [partial(certified, 1.0)])
    except Rejection:
        if not (task.search and problem.n <= _MOST_ORTHANT_STATES and problem.mode_known):
            raise
        # This proof is complete, so its counterexample is a true one.
        as_pieces = dict(zip(task.goal.sets, task.for_each_set(_as_pieces), strict=True))
        prove_piecewise(replace(task, sets=as_pieces, search=False))


def _view(stated: StatedSet, ellipsoid: Ellipsoid) -> View:
    return View(stated.center, ellipsoid.frame)


def _as_pieces(_: StatedSet, ellipsoid: Ellipsoid) -> PiecewiseSemiEllipsoid:
    return PiecewiseSemiEllipsoid.from_ellipsoid(ellipsoid)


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
