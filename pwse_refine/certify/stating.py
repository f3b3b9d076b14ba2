"""A set as the table that the checker reads."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pwse_refine.check.sets import StatedSet, read_sets
from pwse_refine.check.tables import Entries
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.file_form import Table
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import form_of, known_kind_of
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table, set_table
from pwse_refine.sets.unbounded import UnboundedSet

# A kind that the checker has no form for is proved as an equal set of a kind that it has.
PROVED_AS: dict[type[ConvexSet], Callable[[Any], ConvexSet]] = {}


def checkable(safe: ConvexSet) -> ConvexSet:
    """The same set, made of kinds that the checker reads. One with lines is read back, to get the same coordinates."""
    if isinstance(safe, NodeSets):
        return NodeSets([checkable(node) for node in safe.nodes])
    if isinstance(safe, ProductSet):
        return ProductSet([(states, checkable(part)) for states, part in safe.factors])
    if isinstance(safe, UnboundedSet) and not safe.as_read:
        return set_from_table(set_table(safe))
    convert = PROVED_AS.get(known_kind_of(safe).set_class)
    return safe if convert is None else convert(safe)


def stated_sets(safe: ConvexSet) -> list[StatedSet]:
    """Of a `checkable` set, for each node."""
    return read_sets(Entries(stated_table(safe)), safe.n)


def stated_table(safe: ConvexSet) -> Table:
    """As `set_table`, but nothing is rounded on the way. It has arrays in place of some lists."""
    certificate = dict(safe.certificate)
    curved = safe.section if isinstance(safe, UnboundedSet) else safe
    if isinstance(curved, SummedSet) and curved.shift.any():
        certificate["shift"] = (
            safe.quotient.embedding @ curved.shift if isinstance(safe, UnboundedSet) else curved.shift
        )
    return {"format": form_of(safe).format_of(safe), **_geometry(safe), "certificate": certificate}


def _geometry(safe: ConvexSet) -> Mapping[str, Any]:
    if isinstance(safe, NodeSets):
        return {"nodes": [stated_table(node) for node in safe.nodes]}
    if isinstance(safe, ProductSet):
        factors: list[Table] = [{"states": states, "set": stated_table(part)} for states, part in safe.factors]
        center = np.zeros(safe.n)
        for factor in factors:
            center[factor["states"]] = factor["set"]["center"]
        return {"center": center, "factors": factors}
    if isinstance(safe, UnboundedSet):
        return safe.as_read
    if isinstance(safe, Ellipsoid):
        return {"center": safe.center, "pieces": [{"H": [], "Q": safe.given_Q}]}
    if isinstance(safe, Polytope):
        return {"center": safe.center, "H": safe.H, "h": safe.h}
    if isinstance(safe, ImplicitSet):
        return {"center": safe.center, "lifted_H": safe.lifted_H, "lifted_h": safe.lifted_h}
    if isinstance(safe, Hull):
        members = zip(safe.Q, safe.offsets, strict=True)
        return {"center": safe.center, "ellipsoids": [{"Q": Q, "offset": offset} for Q, offset in members]}
    if isinstance(safe, PiecewiseSemiEllipsoid):
        pieces = [{"H": cone.H, "Q": Q} for cone, Q in zip(safe.partition.cones, safe.Q, strict=True)]
        return {"center": safe.center, "gauge_pieces" if safe.form == "gauge" else "pieces": pieces}
    return form_of(safe).table(safe)
