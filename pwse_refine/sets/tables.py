"""Sets and partitions as plain JSON, in the user's coordinates. docs/sets.md defines the keys."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError, NumericalError
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.geometry.quotient import Quotient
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
_FORMS = ("pieces", "core", "H", "lifted_H", "factors")
_DESCRIPTION = ("kind", "volume", "volume_error", "volume_is", "proved", "names")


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
        table |= {"core": set_table(found.core)["pieces"], "plus": found.plus.tolist()}
    elif isinstance(found, ImplicitSet):
        table |= {"lifted_H": found.lifted_H.tolist(), "lifted_h": found.lifted_h.tolist()}
    elif isinstance(found, ProductSet):
        table["factors"] = [{"states": states.tolist(), "set": set_table(factor)} for states, factor in found.factors]
    elif isinstance(found, UnboundedSet):
        embedding = found.quotient.embedding
        table = _mapped(set_table(found.section), embedding) | {
            "lines": found.lines.tolist(),
            "rays": found.rays.tolist(),
        }
        return table | {"format": FORMAT, "certificate": dict(found.certificate)}
    released = isinstance(found, Polytope | Ellipsoid | PiecewiseSemiEllipsoid)
    return {"format": 1 if released else FORMAT, **table, "certificate": dict(found.certificate)}


def set_from_table(table: object, depth: int = 0) -> ConvexSet:
    entries = checked_table(table)
    forms = [key for key in _FORMS if key in entries]
    if len(forms) != 1:  # a user's code might read the one that was not checked
        raise InputError(
            f"{' and '.join(forms)}: a set has only one of them"
            if forms
            else "H: missing; a set needs H and h, or pieces"
        )
    if "plus" in entries and forms != ["core"]:
        raise InputError("plus: it goes with core")
    if any(np.size(real_array(entries.get(key, []), key)) for key in ("lines", "rays")):
        found = _unbounded(entries, forms[0])
    else:
        found = _product(entries, depth) if forms == ["factors"] else _bounded(entries, forms[0])
    certificate = entries.get("certificate") or {}
    if not isinstance(certificate, Mapping):
        raise InputError("certificate: expected a table of keys")
    found.certificate, found.described = certificate, {key: entries[key] for key in _DESCRIPTION if key in entries}
    return found


def _bounded(entries: Mapping[str, Any], form: str) -> ConvexSet:
    if form == "lifted_H":
        return ImplicitSet(entries[form], _required(entries, "lifted_h"), _required(entries, "center"))
    center = _centre(entries, form)
    n = len(center)
    if form == "H":
        return Polytope(real_array(entries["H"], "H", (None, n)), _flat(_required(entries, "h"), "h"), center)
    partition = partition_from_table(entries, n, form)
    Q = [real_array(_required(p, "Q", f"{form}[{k}]."), f"{form}[{k}].Q", (n, n)) for k, p in _pieces(entries, form)]
    found = PiecewiseSemiEllipsoid(partition, Q, "support", center)
    if form == "core":
        return SummedSet(found, _required(entries, "plus"))
    if len(Q) == 1 and not partition.cones[0].H.any():
        with suppress(InputError):  # if Q is not definite, the verifier will say so
            return Ellipsoid(Q[0], center)
    return found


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
        scale, rows = 1 / np.abs(H).max(axis=0, initial=1e-300), H.any(axis=1)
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
        if (states != states.round()).any():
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
    section = set_from_table(_mapped({**entries, "center": center, "lines": [], "rays": []}, quotient.M))
    return UnboundedSet(section, quotient, rays @ quotient.M.T)


def _mapped(table: Mapping[str, Any], M: Array) -> dict[str, Any]:
    """The table of a curved set's image. Its support function is `h(M'y)`, so walls map as points do."""
    form, n = "core" if "core" in table else "pieces", M.shape[1]
    pieces = [
        {
            "H": (real_array(_required(piece, "H", f"{form}[{k}]."), f"{form}[{k}].H", (None, n)) @ M.T).tolist(),
            "Q": (M @ real_array(_required(piece, "Q", f"{form}[{k}]."), f"{form}[{k}].Q", (n, n)) @ M.T).tolist(),
        }
        for k, piece in _pieces(table, form)
    ]
    plus = {"plus": (real_array(_required(table, "plus"), "plus", (None, n)) @ M.T).tolist()} if form == "core" else {}
    return {**table, "center": (M @ table["center"]).tolist(), form: pieces, **plus}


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
