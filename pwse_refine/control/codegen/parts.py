"""A set as the plain arrays of the struct `Part` in c/types.c."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pwse_refine.control.worst_case import corners_of
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.roots import square_roots
from pwse_refine.problem.uncertainty import support_of_sum
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.unbounded import UnboundedSet

_MOST_WORKING = 100  # ellipsoids in a working set, which lives on the stack
_SPARE = 1.001  # for the error of the gauges


@dataclass(frozen=True, eq=False)
class Part:
    kind: str
    map: Array  # from an offset from the centre to the part's own coordinates
    slope: float  # the most that the gauge changes there, for a move of one
    fields: dict[str, Any] = field(default_factory=dict)
    overhang: float = 0.0  # of a summed set: the highest gauge of its points in its core

    @property
    def dimension(self) -> int:
        return len(self.map)

    @property
    def state_slopes(self) -> Array:
        """The same as `slope`, for each of the user's states."""
        if self.kind == "POLYTOPE":
            slopes = (np.abs(self.fields["rows"]) @ np.abs(self.map)).max(axis=0, initial=0)
            # A map that does more than to pick states adds its own rounding to that of the rows.
            picks = np.isin(self.map, (0, 1)).all() and (self.map.sum(axis=1) == 1).all()
            return np.asarray(slopes if picks else 2 * slopes)
        return np.asarray(self.slope * np.linalg.norm(self.map, axis=0))


def parts_of(safe: ConvexSet, generators: Array) -> list[Part]:
    """`generators` is each mode's disturbance, as far as it is unseen."""
    kind = known_kind_of(safe)
    if kind.set_class not in C_PARTS:
        raise InputError(
            f"set: a filter on the {kind.name} set solves a large QP in each step, so it has no C code; "
            "take the piecewise set or the polytope, or the hull above five states"
        )
    return C_PARTS[kind.set_class](safe, generators)


def of_polytope(safe: Polytope, generators: Array) -> list[Part]:
    fields = {"count": safe.pieces, "rows": safe.F}
    if generators.any():
        fields["loads"] = np.array([support_of_sum(in_mode, safe.F) for in_mode in generators])
    return [Part("POLYTOPE", np.eye(safe.n), float(np.linalg.norm(safe.F, axis=1).max(initial=0)), fields)]


def of_ellipsoid(safe: Ellipsoid, generators: Array) -> list[Part]:
    return [_curved("ELLIPSOID", safe, np.linalg.inv(safe.frame), generators, {"count": 1})]


def of_piecewise(safe: PiecewiseSemiEllipsoid, generators: Array) -> list[Part]:
    function = safe.by_support
    fan = function.rounded[0].fan
    C = function.rounded[0].C
    heights = np.zeros(len(fan.rays))
    heights[fan.cells] = np.sqrt(C.diagonal(axis1=1, axis2=2))
    rays = fan.rays / heights[:, None]
    forms = C / (heights[fan.cells][:, :, None] * heights[fan.cells][:, None])
    order = np.argsort(fan.cells.ravel(), kind="stable")
    fields = {
        "count": len(rays),
        "rows": rays,
        "cell_count": len(fan.cells),
        "cells": fan.cells,
        "star_starts": np.searchsorted(fan.cells.ravel()[order], np.arange(len(rays) + 1)),
        "stars": order // fan.n,
        "forms": forms,
        "thinness": np.linalg.norm(np.linalg.inv(rays[fan.cells]), axis=1).sum(axis=1),
        "ridge": -2 * min(0.0, float(np.linalg.eigvalsh(forms).min())),
        "longest_ray": float(np.linalg.norm(rays, axis=1).max()),
    }
    return [_curved("PIECEWISE", safe, function.to_round, generators, fields)]


def of_summed(safe: SummedSet, generators: Array) -> list[Part]:
    (core,) = of_piecewise(safe.core, generators)
    cell_rays = core.fields["rows"][core.fields["cells"]]
    fields = core.fields | {
        "points": len(safe.spread),
        "plus": safe.spread @ core.map.T,
        "to_weights": np.linalg.inv(cell_rays).mT,
        "core_scale": 0.0,
    }
    overhang = float(safe.core.gauge(safe.core.center + safe.spread).max())
    return [replace(core, slope=max(core.slope, _slope(safe, core.map)), fields=fields, overhang=overhang)]


def of_hull(safe: Hull, generators: Array) -> list[Part]:
    members = safe.rounded
    if members.working_size > _MOST_WORKING:
        raise InputError("set: no ellipsoid of this hull has the centre well inside, and the C code needs one that has")
    # A triangular root halves the work.
    roots = np.linalg.qr(square_roots(members.Q).mT).R.mT
    fields = {"count": len(members), "roots": roots, "offsets": members.offsets}
    fields |= {"anchor": members.anchor or 0, "working_size": members.working_size}
    return [_curved("HULL", safe, safe.to_round, generators, fields)]


def of_product(safe: ProductSet, generators: Array) -> list[Part]:
    axes = np.eye(safe.n)
    return [part for states, factor in safe.factors for part in _through(axes[states], factor, generators)]


def of_unbounded(safe: UnboundedSet, generators: Array) -> list[Part]:
    if len(safe.rays):
        raise InputError("set: the C code does not cover a curved set with rays; take the polytope")
    return _through(safe.quotient.M, safe.section, generators)


C_PARTS: dict[type[ConvexSet], Callable[[Any, Array], list[Part]]] = {
    Ellipsoid: of_ellipsoid,
    Polytope: of_polytope,
    PiecewiseSemiEllipsoid: of_piecewise,
    SummedSet: of_summed,
    Hull: of_hull,
    ProductSet: of_product,
    UnboundedSet: of_unbounded,
}


def _through(M: Array, safe: ConvexSet, generators: Array) -> list[Part]:
    return [replace(part, map=part.map @ M) for part in parts_of(safe, generators @ M.T)]


def _curved(kind: str, safe: ConvexSet, to_round: Array, generators: Array, fields: dict[str, Any]) -> Part:
    ends = [corners_of(in_mode) @ to_round.T for in_mode in generators]
    most = max(map(len, ends))
    padded = np.array([points[np.arange(most) % len(points)] for points in ends])
    return Part(kind, to_round, _slope(safe, to_round), fields | {"corners": most, "generators": padded})


def _slope(safe: ConvexSet, to_round: Array) -> float:
    """A gauge is at most the sum of its values along the axes. So this bounds it on the unit sphere."""
    axes = np.linalg.inv(to_round).T
    along = np.maximum(safe.gauge(safe.center + axes), safe.gauge(safe.center - axes))
    return _SPARE * float(np.linalg.norm(along))
