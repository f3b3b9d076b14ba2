"""Each kind of set in CasADi. The functions see the set from its centre."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import casadi
import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array, distinct_rows, outer
from pwse_refine.numerics.geometry.roots import square_roots
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope, row_weights
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.unbounded import UnboundedSet

_TINY = 1e-30  # under a root, so that the derivatives at the centre are finite
_HUGE = 1e100
_LEAST_CURVATURE = 1e-10  # a face whose form is more nearly singular has its best point on one of its own faces
_SEMIDEFINITE = 1e-12  # how negative rounding can make an eigenvalue


def constrain(opti: Any, safe: ConvexSet, offset: Any) -> None:
    form = CONSTRAINTS.get(known_kind_of(safe).set_class)
    if form is None:
        raise InputError(f"safe: the {known_kind_of(safe).name} set has no form in CasADi")
    form(opti, safe, offset)


def gauge(safe: ConvexSet, offset: Any) -> Any:
    """CasADi's maximum skips a NaN. So a state that is NaN, or so large that it could make one, gets infinity."""
    return casadi.if_else(casadi.sum1(casadi.fabs(offset)) < _HUGE, _formula(safe, offset), casadi.inf)


def _formula(safe: ConvexSet, offset: Any) -> Any:
    form = GAUGES.get(known_kind_of(safe).set_class)
    if form is None:
        raise InputError(
            f"safe: the gauge of the {known_kind_of(safe).name} set is no formula in x alone; use constrain, or take "
            "the ellipsoid, the polytope or a piecewise set with no disturbance"
        )
    return form(safe, offset)


def _times(matrix: Array, vector: Any) -> Any:
    return casadi.mtimes(casadi.sparsify(casadi.DM(matrix)), vector)


# Gauges.


def ellipsoid_gauge(safe: Ellipsoid, offset: Any) -> Any:
    return casadi.sqrt(casadi.sumsqr(_times(np.linalg.inv(safe.frame), offset)) + _TINY)


def polytope_gauge(safe: Polytope, offset: Any) -> Any:
    return casadi.mmax(casadi.vertcat(0, _times(safe.F, offset))) if safe.pieces else 0 * offset[0]


def piecewise_gauge(safe: PiecewiseSemiEllipsoid, offset: Any) -> Any:
    return casadi.sqrt(_squared_gauge(safe, offset) + _TINY)


def product_gauge(safe: ProductSet, offset: Any) -> Any:
    return casadi.mmax(casadi.vertcat(*(_formula(factor, offset[states.tolist()]) for states, factor in safe.factors)))


def unbounded_gauge(safe: UnboundedSet, offset: Any) -> Any:
    if len(safe.rays):
        raise InputError("safe: the gauge of a curved set with rays is no formula in x alone; use constrain")
    return _formula(safe.section, _times(safe.quotient.M, offset))


def _squared_gauge(safe: PiecewiseSemiEllipsoid, offset: Any) -> Any:
    """Each face of the fan whose stationary point has no negative weight gives a quadratic lower bound, and the largest
    is exact. That face's form is looked up by its index, so derivatives cost no more than those of one ellipsoid."""
    function = safe.by_support
    n = safe.n
    z = _times(function.to_round, offset)
    to_weights, forms = _faces(safe)
    rows, columns = np.triu_indices(n)
    monomials = z[rows.tolist()] * z[columns.tolist()]
    packed = forms[:, rows, columns] * np.where(rows == columns, 1, 2)
    point = casadi.MX.sym("z", n)
    least = _times(to_weights[:, 0], point)
    for k in range(1, n):
        least = casadi.fmin(least, _times(to_weights[:, k], point))
    values = _times(packed, point[rows.tolist()] * point[columns.tolist()]) * (least >= 0)
    # A function that is declared to have no derivative keeps the search out of CasADi's derivatives.
    options = {"is_diff_in": [False], "is_diff_out": [False]}
    face = casadi.Function("face", [point], [casadi.find(values >= casadi.mmax(values))], options)(z)
    table = casadi.MX(casadi.DM(packed.ravel()))
    return casadi.dot(table[face * len(rows) + casadi.DM(np.arange(len(rows)))], monomials)


def _faces(safe: PiecewiseSemiEllipsoid) -> tuple[Array, Array]:
    """For each face: the rows that give its stationary point's weights, with zeros as padding; and its form."""
    cells = safe.by_support.rounded[0]
    fan = cells.fan
    all_weights = []
    forms = []
    for size in range(1, fan.n + 1):
        slots = np.array(list(combinations(range(fan.n), size)))
        first = distinct_rows(np.sort(fan.cells[:, slots], axis=2).reshape(-1, size))[0]
        cell, face = np.divmod(first, len(slots))
        C = cells.C[cell[:, None, None], slots[face][:, :, None], slots[face][:, None]]
        R = fan.R[cell[:, None], slots[face]]
        is_curved = np.linalg.eigvalsh(C)[:, 0] > _LEAST_CURVATURE * C.max(axis=(1, 2))
        to_weights = np.linalg.solve(C[is_curved], R[is_curved])
        forms.append(R[is_curved].mT @ to_weights)
        all_weights.append(np.pad(to_weights, ((0, 0), (0, fan.n - size), (0, 0))))
    joined = np.concatenate(forms)
    return np.concatenate(all_weights), (joined + joined.mT) / 2


# Constraints.


def in_ellipsoid(opti: Any, safe: Ellipsoid, offset: Any) -> None:
    opti.subject_to(casadi.sumsqr(_times(np.linalg.inv(safe.frame), offset)) <= 1)


def in_polytope(opti: Any, safe: Polytope, offset: Any) -> None:
    if safe.pieces:
        weights = row_weights(safe.H, safe.h, safe.h - safe.H @ safe.center)
        opti.subject_to(_times(weights[:, None] * safe.F, offset) <= weights)


def in_implicit(opti: Any, safe: ImplicitSet, offset: Any) -> None:
    F, V = safe.rows
    planned = _times(V, opti.variable(V.shape[1])) if V.size else 0
    opti.subject_to(_times(F, offset) + planned <= 1)


def in_piecewise(opti: Any, safe: PiecewiseSemiEllipsoid, offset: Any) -> None:
    """A point obeys a cell's part of the support function exactly where some point of the cell's ellipsoid lies at
    least as far along each of its rays. That is smooth, where the gauge has a kink at each corner of the set."""
    function = safe.by_support
    cells = function.rounded[0]
    count, n, _ = cells.C.shape
    roots = square_roots(cells.C)
    in_balls = opti.variable(n, count)
    rays = cells.fan.R.reshape(-1, n) @ function.to_round
    opti.subject_to(_times(rays, offset) <= casadi.diagcat(*map(casadi.DM, roots)) @ casadi.vec(in_balls))
    opti.subject_to(casadi.sum1(in_balls**2) <= 1)


def in_summed(opti: Any, safe: SummedSet, offset: Any) -> None:
    shares = _shares(opti, len(safe.spread))
    opti.subject_to(casadi.sum1(shares) == 1)
    constrain(opti, safe.core, offset - _times(safe.spread.T, shares))


def in_series(opti: Any, safe: SeriesSet, offset: Any) -> None:
    count, size, n = safe.hulls.shape
    shares = _shares(opti, count * size)
    rest = opti.variable(n)
    opti.subject_to(casadi.sum1(casadi.reshape(shares, size, count)) == 1)
    opti.subject_to(casadi.sumsqr(rest) <= 1)
    point = _times(safe.hulls.reshape(-1, n).T, shares) + _times(safe.tail, rest)
    opti.subject_to(_times(np.linalg.inv(safe.frame), point - offset) == 0)


def in_hull(opti: Any, safe: Hull, offset: Any) -> None:
    """A normal y of the hull has `y'S_i y + 2 c_i.y <= 1` for each member, with its centre c and `S = Q - cc'`.

    With multipliers w, the gauge is the least `sum w + y'S(w)y` where `S(w) y + c(w) = z / 2`. That is smooth, and
    exact if each member holds the centre. Otherwise z is written as a mean of points of the members.
    """
    members = safe.rounded
    z = _times(safe.to_round, offset)
    S = members.Q - outer(members.offsets, members.offsets)
    shares = _shares(opti, len(members))
    if np.linalg.eigvalsh(S).min() >= -_SEMIDEFINITE:
        y = opti.variable(safe.n)
        # The sums are unknowns of their own, so that the many shares enter only linear rows.
        summed = opti.variable(safe.n, safe.n)
        opti.set_initial(summed, S.mean(axis=0))
        opti.subject_to(casadi.vec(summed) == _times(S.reshape(len(S), -1).T, shares))
        opti.subject_to(casadi.mtimes(summed, y) + _times(members.offsets.T, shares) == z / 2)
        opti.subject_to(casadi.sum1(shares) + casadi.bilin(summed, y, y) <= 1)
        return
    roots = square_roots(members.Q)
    points = opti.variable(safe.n, len(members))
    scaled = casadi.vec(points * casadi.repmat(shares.T, safe.n, 1))
    opti.subject_to(casadi.sum1(points**2) <= 1)
    opti.subject_to(casadi.sum1(shares) == 1)
    opti.subject_to(_times(np.hstack(list(roots)), scaled) + _times(members.offsets.T, shares) == z)


def in_product(opti: Any, safe: ProductSet, offset: Any) -> None:
    for states, factor in safe.factors:
        constrain(opti, factor, offset[states.tolist()])


def in_unbounded(opti: Any, safe: UnboundedSet, offset: Any) -> None:
    along = _times(safe.recession.T, _shares(opti, len(safe.rays))) if len(safe.rays) else 0
    constrain(opti, safe.section, _times(safe.quotient.M, offset) - along)


def _shares(opti: Any, count: int) -> Any:
    """New unknowns that are not negative."""
    shares = opti.variable(count)
    opti.subject_to(shares >= 0)
    opti.set_initial(shares, 1 / count)
    return shares


GAUGES: dict[type[ConvexSet], Callable[[Any, Any], Any]] = {
    Ellipsoid: ellipsoid_gauge,
    Polytope: polytope_gauge,
    PiecewiseSemiEllipsoid: piecewise_gauge,
    ProductSet: product_gauge,
    UnboundedSet: unbounded_gauge,
}
CONSTRAINTS: dict[type[ConvexSet], Callable[[Any, Any, Any], None]] = {
    Ellipsoid: in_ellipsoid,
    Polytope: in_polytope,
    PiecewiseSemiEllipsoid: in_piecewise,
    ImplicitSet: in_implicit,
    Hull: in_hull,
    SummedSet: in_summed,
    SeriesSet: in_series,
    ProductSet: in_product,
    UnboundedSet: in_unbounded,
}
