"""Sets and partitions as plain JSON, in the user's coordinates. docs/sets.md defines the keys."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.exact.rationals import product, rounded
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.sets import keys
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.unbounded import UnboundedSet
from pwse_refine.solvers.lp import deepest_point

FORMAT = 2  # a set that readers of format 1 understand keeps that number
MOST_ROWS = 200_000  # of a polytope, lifted or not
_SKEW = 1e-7  # of a form, where the set is round. Its inverse is then off by the square of that.


def set_table(found: ConvexSet) -> dict[str, Any]:
    table: dict[str, Any] = {"center": found.center.tolist()}
    if isinstance(found, Polytope):
        table |= {"H": found.H.tolist(), "h": found.h.tolist()}
    elif isinstance(found, Ellipsoid):
        table["pieces"] = [{"H": [], "Q": found.Q.tolist()}]
    elif isinstance(found, PiecewiseSemiEllipsoid):
        support = found.in_form("support")
        pieces = zip(support.partition.cones, support.Q, strict=True)
        table["pieces"] = [{"H": cone.H.tolist(), "Q": Q.tolist()} for cone, Q in pieces]
    elif isinstance(found, SummedSet):
        core = set_table(found.core)
        table = {"center": core["center"], "core": core["pieces"], "plus": found.plus.tolist()}
    elif isinstance(found, ImplicitSet):
        table |= {"lifted_H": found.lifted_H.tolist(), "lifted_h": found.lifted_h.tolist()}
    elif isinstance(found, ProductSet):
        table["factors"] = [{"states": states.tolist(), "set": set_table(factor)} for states, factor in found.factors]
    elif isinstance(found, UnboundedSet):
        table = _mapped(set_table(found.section), found.quotient.embedding)
        table |= {"lines": found.lines.tolist(), "rays": found.rays.tolist()}
        return table | {"format": FORMAT, "certificate": dict(found.certificate)}
    released = isinstance(found, Polytope | Ellipsoid | PiecewiseSemiEllipsoid)
    return {"format": 1 if released else FORMAT, **table, "certificate": dict(found.certificate)}


def set_from_table(table: object, depth: int = 0) -> ConvexSet:
    entries = checked_table(table)
    forms = [key for key in keys.FORMS if key in entries]
    if len(forms) != 1:  # a user's code might read the one that was not checked
        raise InputError(
            f"{' and '.join(forms)}: a set has only one of them"
            if forms
            else "H: missing; a set needs H and h, or pieces"
        )
    if "plus" in entries and forms != ["core"]:
        raise InputError("plus: it goes with core")
    keys.require_known(entries, (*keys.COMMON, "lines", "rays", forms[0], *keys.FORMS[forms[0]]))
    if forms[0] in ("H", "lifted_H") and len(real_array(entries[forms[0]], forms[0], (None, None))) > MOST_ROWS:
        raise InputError(f"{forms[0]}: {len(entries[forms[0]])} rows, but the limit is {MOST_ROWS}")
    if any(np.size(real_array(entries.get(key, []), key)) for key in ("lines", "rays")):
        found = _unbounded(entries, forms[0])
    else:
        found = _product(entries, depth) if forms == ["factors"] else _bounded(entries, forms[0])
    certificate = entries.get("certificate") or {}
    if not isinstance(certificate, Mapping):
        raise InputError("certificate: expected a table of keys")
    found.certificate, found.described = certificate, {key: entries[key] for key in keys.DESCRIPTION if key in entries}
    return found


def _bounded(entries: Mapping[str, Any], form: str) -> ConvexSet:
    if form == "lifted_H":
        return ImplicitSet(entries[form], _required(entries, "lifted_h"), _required(entries, "center"))
    center = _centre(entries, form)
    n = len(center)
    if form == "H":
        return Polytope(real_array(entries["H"], "H", (None, n)), _flat(_required(entries, "h"), "h"), center)
    partition = partition_from_table(entries, n, form)
    Q = _forms(entries, n, form)
    found = PiecewiseSemiEllipsoid(partition, Q, "support", center)
    _require_symmetric(Q, found.function.to_round, form)
    if form == "core":
        return SummedSet(found, _required(entries, "plus"))
    if len(Q) == 1 and not partition.cones[0].H.any():
        with suppress(InputError):  # if Q is not definite, the verifier will say so
            return Ellipsoid(Q[0], center)
    return found


def _forms(entries: Mapping[str, Any], n: int, form: str) -> Array:
    for k, piece in _pieces(entries, form):
        keys.require_known(piece if isinstance(piece, Mapping) else (), ("H", "Q"), f"{form}[{k}].")
    return np.array(
        [real_array(_required(p, "Q", f"{form}[{k}]."), f"{form}[{k}].Q", (n, n)) for k, p in _pieces(entries, form)]
    )


def _require_symmetric(Q: Array, to_round: Array, form: str) -> None:
    """The skew part does not change `y'Qy`, but it changes the inverse of Q, which a user's code may take."""
    skew = np.abs(to_round @ (Q - Q.transpose(0, 2, 1)) @ to_round.T).max(axis=(1, 2))
    if skew.max() > _SKEW:
        raise InputError(f"{form}[{skew.argmax()}].Q: it must be symmetric")


def _centre(entries: Mapping[str, Any], form: str) -> Array:
    """Other tools write none. It is then the origin; or, for a polytope that misses the origin, its deepest point."""
    if entries.get("center") is not None:
        center = _flat(entries["center"], "center")
    elif form != "H":
        center = np.zeros(
            len(real_array(_required(_pieces(entries, form)[0][1], "Q", f"{form}[0]."), "Q", (None, None)))
        )
    else:
        H = real_array(entries["H"], "H", (None, None))
        h, center = real_array(_flat(_required(entries, "h"), "h"), "h", (len(H),)), np.zeros(H.shape[1])
        scale = 1 / np.abs(H).max(axis=0, initial=1e-300)
        rows = np.abs(H * scale).max(axis=1, initial=0) > 1e-150
        sizes = np.linalg.norm(H[rows] * scale, axis=1)
        room = h[rows] / sizes
        if room.min(initial=1) <= 1e-9 * np.median(np.abs(room)) if len(room) else False:
            with suppress(NumericalError):
                center = scale * deepest_point(H[rows] * scale / sizes[:, None], room, cap=np.abs(room).max() or 1.0)[0]
    if not len(center):
        raise InputError("center: it is empty")
    return center


def _flat(given: Any, field: str) -> Array:
    """MATLAB writes a vector as a column, and one number with no brackets."""
    entries = real_array(given, field)
    return real_array(entries.ravel() if entries.size in (*entries.shape, 1) else entries, field, (None,))


def _product(entries: Mapping[str, Any], depth: int) -> ConvexSet:
    if depth:
        raise InputError("factors: a factor cannot be a product itself")
    factors = []
    for k, factor in _pieces(entries, "factors"):
        states = _flat(_required(factor, "states", f"factors[{k}]."), f"factors[{k}].states")
        keys.require_known(factor if isinstance(factor, Mapping) else (), ("states", "set"), f"factors[{k}].")
        if not len(states) or (states != states.round()).any() or np.abs(states).max() > 1e6:
            raise InputError(f"factors[{k}].states: expected whole numbers, counted from 0")
        factors.append((states, set_from_table(_required(factor, "set", f"factors[{k}]."), depth + 1)))
    found = ProductSet(factors)
    if entries.get("center") is not None and not np.array_equal(_flat(entries["center"], "center"), found.center):
        raise InputError("center: it must be made of the factors' centres")
    return found


def _unbounded(entries: Mapping[str, Any], form: str) -> ConvexSet:
    if form == "factors":
        raise InputError("lines: in a product, each factor has its own lines and rays")
    if form not in ("pieces", "core"):
        raise InputError(f"lines: only a curved set has lines and rays; here they follow from {form}")
    n = len(center := _centre(entries, form))
    lines, rays = (real_array(entries.get(key, []), key, (None, n)) for key in ("lines", "rays"))
    quotient = Quotient.along(lines)
    if not len(quotient.kept):
        raise InputError("lines: they span the space; write it as a polytope with no rows")
    M = quotient.exact_M
    section = set_from_table(_mapped({**entries, "center": center, "lines": [], "rays": []}, M))
    # The proofs allow for one rounding of each wall, form and point. They take the rest exactly.
    (section.core if isinstance(section, SummedSet) else section).exact_center = product(M, center)
    if isinstance(section, Ellipsoid):
        Q = product(product(M, _forms(entries, n, form)[0]), M.T)
        section.exact_Q = (Q + Q.T) / 2
    return UnboundedSet(section, quotient, product(rays, M.T))


def _mapped(table: Mapping[str, Any], M: Array) -> dict[str, Any]:
    """The table of a curved set's image. Its support function is `h(M'y)`, so walls map as points do.

    Each entry is worked out exactly, and rounded once.
    """
    form, n = "core" if "core" in table else "pieces", M.shape[1]
    selects = np.isin(M, (0, 1)).all() and (np.count_nonzero(M, axis=1) <= 1).all()  # then floats are exact

    def images(points: Array) -> Array:
        return np.asarray(points @ rounded(M).T) if selects else product(points, M.T)

    pieces = []
    for cone, Q in zip(partition_from_table(table, n, form).cones, _forms(table, n, form), strict=True):
        image = images(images(Q).T)
        if not selects:
            _require_symmetric(Q[None], np.diag(np.abs(Q.diagonal()).clip(1e-100) ** -0.5), form)
            image = (image + image.T) / 2
        pieces.append({"H": rounded(images(cone.H)).tolist(), "Q": rounded(image).T.tolist()})
    mapped = {**table, "center": rounded(images(np.array([table["center"]])))[0].tolist(), form: pieces}
    if form == "core":
        mapped["plus"] = rounded(images(real_array(_required(table, "plus"), "plus", (None, n)))).tolist()
    return mapped


def checked_table(table: object) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError("the file: expected a table of keys")
    version = table.get("format", 1)
    if not isinstance(version, int | float) or version not in range(FORMAT + 1):  # MATLAB writes 1.0
        raise InputError(f"format: the file has format {version!r:.20}, but this release reads up to {FORMAT}; upgrade")
    return table


def partition_from_table(table: Mapping[str, Any], n: int, form: str = "pieces") -> ConicPartition:
    return ConicPartition(
        real_array(_required(piece, "H", f"{form}[{k}]."), f"{form}[{k}].H", (None, n))
        for k, piece in _pieces(table, form)
    )


def _required(table: object, key: str, prefix: str = "") -> Any:
    if not isinstance(table, Mapping) or key not in table:
        raise InputError(f"{prefix}{key}: missing")
    return table[key]


def _pieces(table: Mapping[str, Any], form: str) -> list[tuple[int, object]]:
    pieces = _required(table, form)
    if not isinstance(pieces, list) or not pieces:
        raise InputError(f"{form}: expected a list of at least one table")
    return list(enumerate(pieces))
