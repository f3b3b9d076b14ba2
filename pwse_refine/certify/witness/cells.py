"""The witnesses that take a piecewise set to the checker's body: a frame where it is round, and a fan of cells."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.certify.verdict import moved
from pwse_refine.certify.witness.surrounding import nearest_to_origin
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection, not_inside
from pwse_refine.check.proofs.piecewise.body import WORST_GUESSED_KINK, body_of
from pwse_refine.check.proofs.piecewise.support import WORST_KINK, Support
from pwse_refine.check.sets import Pieces
from pwse_refine.check.tables import Entries
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.geometry.triangulation import PartitionError, narrowed, triangulate
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.quadratic import FAINTEST_KINK, PiecewiseQuadratic
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table

_FAINTEST_KINKS = (FAINTEST_KINK, 1e-8, 1e-5)  # a kink near the threshold is seen at some of its rays only
_INSIDE_A_PIECE = 1e-13  # of a point's length, so that rounding leaves it there


def body_witnesses(stated: Pieces, safe: PiecewiseSemiEllipsoid | SummedSet) -> dict[str, Any]:
    core = safe.core if isinstance(safe, SummedSet) else safe
    frame = screened_frame(core)
    fan, pieces = _cells(core.function)
    witnesses: dict[str, Any] = {
        "frame": frame,
        "rays": fan.rays,
        "cells": fan.cells,
        "pieces": pieces,
        "weights": [[1.0]],
    }
    if isinstance(safe, SummedSet):
        spreads = safe.spread, safe.spread @ core.function.to_round.T
        witnesses["weights"] = np.array([nearest_to_origin(points) for points in spreads])
    if stated.is_gauge:
        G = _polar_reference(core.function)
        points, piece = _support_points(G, fan, pieces, unit(rounded(stated.walls) @ frame))
        witnesses["polar"] = {"rays": G.fan.rays, "cells": G.fan.cells, "forms": G.Q, "points": points, "pieces": piece}
    try:
        body_of(stated, Entries(witnesses))
    except Rejection as rejection:  # a kink's direction is in the set's own view
        direction = None if rejection.direction is None else rejection.direction @ core.function.to_round
        raise moved(rejection, direction, None) from None
    return witnesses


def lifted_witnesses(_: Pieces, safe: PiecewiseSemiEllipsoid | SummedSet) -> dict[str, Any]:
    """From the set of (x, u) in its certificate."""
    if isinstance(safe, SummedSet):
        raise Rejection("certificate", "a summed set is not the shadow of a lifted set")
    try:
        lifted = set_from_table(safe.certificate.get("lifted"))
    except InputError as error:
        raise Rejection("certificate", f"the lifted set is malformed: {error}") from None
    if isinstance(lifted, Ellipsoid):
        lifted = PiecewiseSemiEllipsoid.from_ellipsoid(lifted)
    if not isinstance(lifted, PiecewiseSemiEllipsoid) or not np.array_equal(lifted.center[: safe.n], safe.center):
        raise Rejection("certificate", "the lifted set does not fit this set and problem")
    frame = screened_frame(lifted)
    function = lifted.function
    fan, pieces = _cells(function)
    forms = (function.to_round @ function.Q @ function.to_round.T)[pieces]
    return {"input": lifted.center[safe.n :], "frame": frame, "rays": fan.rays, "cells": fan.cells, "forms": forms}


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


def _cells(function: PiecewiseQuadratic) -> tuple[Fan, Array]:
    """With the piece of each."""
    cells, parents = function.rounded
    fan, old = narrowed(cells.fan)
    return fan, parents[old]


def _polar_reference(gauge: PiecewiseQuadratic) -> Support:
    """A guess at the support function. Nothing rests on its being right."""
    for faintest in _FAINTEST_KINKS:
        with suppress(PartitionError, Rejection, NumericalError):
            cones, Q = gauge.round_polar(faintest)
            fan, parents = triangulate(cones)
            fan, old = narrowed(fan)
            return Support(fan, Q[parents[old]], worst_kink=WORST_GUESSED_KINK)
    raise NumericalError("the gauge's kinks are too faint to find its support function")


def _support_points(G: Support, fan: Fan, pieces: Array, walls: Array) -> tuple[Array, Array]:
    """For each cell of G, its slopes at its rays, moved just inside the piece of the gauge that they belong to."""
    X = G.fan.R @ G.Q
    cell = fan.locate(unit(X).sum(axis=1))[0]
    deep = unit(fan.R[cell].sum(axis=1))[:, None]
    normals = walls[pieces[cell]].transpose(0, 2, 1)
    lack = _INSIDE_A_PIECE * np.linalg.norm(X, axis=2, keepdims=True) - X @ normals
    return X + (lack / (deep @ normals).clip(1e-100)).max(axis=2, initial=0, keepdims=True) * deep, pieces[cell]
