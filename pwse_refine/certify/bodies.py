"""From the pieces in a file, in either form, to the sets between which a proof holds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.certify.proof import polarity
from pwse_refine.certify.proof.centre import not_inside
from pwse_refine.certify.proof.frame import View
from pwse_refine.certify.proof.piecewise import Body
from pwse_refine.certify.proof.support import WORST_KINK, Kink, Support
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.exact.balls import EPS, Ball
from pwse_refine.numerics.geometry.triangulation import PartitionError, narrowed, triangulate
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.quadratic import FAINTEST_KINK, PiecewiseQuadratic

_FAINTEST_KINKS = (FAINTEST_KINK, 1e-8, 1e-5)  # a kink near the threshold is seen at some of its rays only
_WORST_GUESSED_KINK = 1e-2  # the proof pays for it, so a guess may be far from convex
_INSIDE_A_PIECE = 1e-13  # of a point's length, so that rounding leaves it there


def screened_frame(safe: PiecewiseSemiEllipsoid) -> Array:
    """Where the set is round. Plain faults get their name here, before a proof would find that it cannot bound them."""
    function = safe.function
    try:
        cells, parents = function.rounded
    except PartitionError as error:
        raise Rejection("partition", error.reason, error.direction, final=True) from None
    sizes = cells.C.diagonal(axis1=1, axis2=2).max(axis=1)
    lowest = np.linalg.eigvalsh(cells.C)[:, 0] / np.abs(sizes).clip(1e-300)
    if not lowest.min() >= -TOLERANCE / 3:
        reason = f"the matrix of piece {parents[lowest.argmin()]} has a negative eigenvalue"
        raise Rejection("semidefiniteness", reason, final=True)
    for failed, defect, most in zip(
        ("continuity", "convexity"), function.defects, (TOLERANCE, WORST_KINK), strict=True
    ):
        if not defect.size <= most:
            reason = f"pieces {defect.pieces[0]} and {defect.pieces[1]} break it by {defect.size:.2g}"
            raise Rejection(failed, reason, defect.direction, final=True)
    if not function.is_definite:
        raise not_inside()
    return function.frame if safe.form == "support" else function.to_round.T


def reference(function: PiecewiseQuadratic) -> tuple[Support, Array]:
    """The exactly continuous function that stands for the pieces, and the piece of each of its cells."""
    cells, parents = function.rounded
    fan, old = narrowed(cells.fan)
    try:
        return Support(fan, (function.to_round @ function.Q @ function.to_round.T)[parents[old]]), parents[old]
    except Kink as kink:
        reason = f"the slope drops by {kink.size:.2g} across a wall"
        raise Rejection("convexity", reason, kink.middle @ function.to_round, final=True) from None


def body_of(view: View, safe: PiecewiseSemiEllipsoid, plus: Array) -> Body:
    """The view must have the set's `screened_frame`."""
    function = safe.function
    points = _rounded_once(plus) @ view.inverse.T
    g, pieces = reference(function)
    walls, Q = _pieces(function, view.inverse if safe.form == "support" else Ball(view.W.T))
    error = g.mismatch(walls, Q, pieces)
    # Each multiple of EPS is at least the count of operations beside it, so inner factors round down and outer ones up.
    if safe.form == "support":
        return Body(g, (1 - error) / (1 + g.bulge) * (1 - 8 * EPS), 1 + error + 4 * EPS, points)
    # The file's set lies in `g <= 1 / (1 - error)`. It holds a convex set, where g plus its bulge is `1 / (1 + error)`.
    G = _polar_reference(function)
    X, piece = _support_points(G, g, pieces, walls.mid)
    lack = polarity.lack_below(G, X, walls[piece], Q[piece])
    excess = polarity.excess_above(g, G)
    inner = (1 - lack) * (1 - error) / (1 + error) / (1 + g.bulge)
    return Body(G, inner * (1 - 16 * EPS), (1 + excess) / (1 - error) * (1 + 8 * EPS), points)


def _pieces(function: PiecewiseQuadratic, change: Ball) -> tuple[Ball, Ball]:
    """The file's walls, at unit length and equally many for each cone, and its forms, for the argument `change' z`."""
    cones = [cone.H[cone.H.any(axis=1)] for cone in function.partition.cones]
    most = max(map(len, cones))
    if min(map(len, cones)) < min(most, 1):
        raise Rejection("partition", "one cone is the whole space", final=True)
    walls = _rounded_once(np.array([H[np.arange(most) % max(len(H), 1)] for H in cones])) @ change.T
    Q = change @ _rounded_once(function.Q) @ change.T
    return walls * (1 / walls.norm()[..., None]), Q


def _rounded_once(entries: Array) -> Ball:
    """Loading rounds the file's numbers once, where it makes a form symmetric or projects across lines."""
    return Ball(entries, EPS * np.abs(entries) + 5e-324)


def _polar_reference(gauge: PiecewiseQuadratic) -> Support:
    """A guess at the support function. Nothing rests on its being right."""
    for faintest in _FAINTEST_KINKS:
        with suppress(PartitionError, Kink, Rejection, NumericalError):
            cones, Q = gauge.round_polar(faintest)
            fan, parents = triangulate(cones)
            fan, old = narrowed(fan)
            return Support(fan, Q[parents[old]], worst_kink=_WORST_GUESSED_KINK)
    raise NumericalError("the gauge's kinks are too faint to find its support function")


def _support_points(G: Support, g: Support, pieces: Array, walls: Array) -> tuple[Array, Array]:
    """For each cell of G, its slopes at its rays, moved just inside the piece of the gauge that they belong to."""
    X = G.fan.R @ G.Q
    cell = g.fan.locate(unit(X).sum(axis=1))[0]
    deep = unit(g.fan.R[cell].sum(axis=1))[:, None]
    normals = walls[pieces[cell]].transpose(0, 2, 1)
    lack = _INSIDE_A_PIECE * np.linalg.norm(X, axis=2, keepdims=True) - X @ normals
    return X + (lack / (deep @ normals).clip(1e-100)).max(axis=2, initial=0, keepdims=True) * deep, pieces[cell]
