"""Sets as the plain arrays of a `.mat` or `.npz` file. Those are what a user's code reads, so they are what loads."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError
from pwse_refine.sets.base import ConvexSet, real_array
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_from_table, set_table
from pwse_refine.sets.unbounded import UnboundedSet

_PAGED = ("H", "Q", "R", "C")


def set_arrays(found: ConvexSet) -> dict[str, Array]:
    """`R` and `C` make membership a few lines in any language: see docs/sets.md."""
    if isinstance(found, Polytope):
        return {"center": found.center, "H": found.H, "h": found.h}
    if isinstance(found, ImplicitSet):
        return {"center": found.center, "lifted_H": found.lifted_H, "lifted_h": found.lifted_h}
    if isinstance(found, ProductSet):
        arrays = {"center": found.center}
        for k, (states, factor) in enumerate(found.factors):
            arrays |= {f"factor{k}_{name}": array for name, array in ({"states": states} | set_arrays(factor)).items()}
        return arrays
    if isinstance(found, UnboundedSet):
        E, arrays = found.quotient.embedding, set_arrays(found.section)
        arrays |= {name: arrays[name] @ E.T for name in ("center", "H", "Q", "plus") if name in arrays}
        arrays |= {"R": arrays["R"] @ found.quotient.M} if "R" in arrays else {}
        return arrays | {"Q": E @ arrays["Q"], "lines": found.lines, "rays": found.rays}
    if isinstance(found, SummedSet):
        return set_arrays(found.core) | {"plus": found.plus}
    if isinstance(found, Ellipsoid):
        return {"center": found.center, "H": np.zeros((1, 0, found.n)), "Q": found.Q[None]}
    assert isinstance(found, PiecewiseSemiEllipsoid)
    cones, function = found.partition.cones, found.function
    rows = max(len(cone.H) for cone in cones)
    H = np.array([np.pad(cone.H, ((0, rows - len(cone.H)), (0, 0))) for cone in cones])
    cells = function.rounded[0]
    return {"center": found.center, "H": H, "Q": found.Q, "R": cells.fan.R @ function.to_round, "C": cells.C}


def set_from_arrays(
    arrays: Mapping[str, Array], embedded: Mapping[str, Any], matlab: bool, prefix: str = ""
) -> ConvexSet:
    """The embedded JSON lends only its certificate and description, unless the file holds nothing else."""
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    table: dict[str, Any] = {
        key: entry for key, entry in embedded.items() if key in ("format", "certificate", "kind", "names")
    }
    table |= {name: own[name] for name in ("center", "lines", "rays", "plus", "lifted_H") if name in own}
    if "factor0_states" in own and not prefix:
        hints = [entry.get("set", {}) for entry in embedded.get("factors", []) if isinstance(entry, Mapping)]
        table["factors"] = []
        while (name := f"factor{(k := len(table['factors']))}_") + "states" in own:
            factor = set_from_arrays(own, hints[k] if k < len(hints) else {}, matlab, name)
            table["factors"].append({"states": own[name + "states"], "set": set_table(factor)})
    elif "lifted_H" in own and "lifted_h" in own:
        table |= {"lifted_h": own["lifted_h"].ravel(), "center": own.get("center", np.zeros(0)).ravel()}
    elif "Q" in own:
        own |= {name: _pages(own[name], name, matlab) for name in _PAGED if name in own}
        walls = own["H"] if own.get("H", np.zeros(0)).size else np.zeros((1, 0, own["Q"].shape[2]))
        if len(walls) != len(own["Q"]):
            raise InputError(f"H: expected one page for each of the {len(own['Q'])} pages of Q")
        pieces = [{"H": H[H.any(axis=1)], "Q": Q} for H, Q in zip(walls, own["Q"], strict=True)]
        table["core" if "plus" in own else "pieces"] = pieces
    elif pair := next((pair for pair in (("H", "h"), ("A", "b")) if set(pair) <= set(own)), None):
        if any(own.get(name, np.zeros(0)).size for name in ("Ae", "be", "He")):
            raise InputError("Ae: a set with equalities has no interior")
        table |= {"H": own[pair[0]], "h": own[pair[1]]}
    elif embedded and set(own) <= {"json"}:
        table = dict(embedded)
    else:
        held = ", ".join(sorted(own)[:10]) or "nothing"
        raise InputError(f"the file: expected the arrays H and h, or A and b, or H and Q; it holds {held:.200}")
    found = set_from_table(table)
    if "R" in own or "C" in own:
        _require_same_cells(found, own)
    return found


def _pages(array: Array, name: str, matlab: bool) -> Array:
    """MATLAB pages along the last axis, and drops it where there is one page."""
    array = real_array(array, name)
    if array.ndim not in (2, 3):
        raise InputError(f"{name}: expected pages of matrices, got shape {array.shape}")
    return array[None] if array.ndim == 2 else np.moveaxis(array, 2, 0) if matlab else array


def _require_same_cells(found: ConvexSet, own: Mapping[str, Array]) -> None:
    """A user's code may read R and C in place of H and Q, so they must say the same."""
    try:
        expected = set_arrays(found)
    except InputError:  # the pieces are no partition, which the verifier will say
        return
    if "R" not in expected:
        return
    R, C, theirs, heights = expected["R"], expected["C"], own.get("R"), own.get("C")
    if theirs is not None and heights is not None and (theirs.shape, heights.shape) == (R.shape, C.shape):
        frame = found.frame
        if np.abs((theirs - R) @ frame).max() <= 1e-9 and np.abs(heights - C).max() <= 1e-9 * np.abs(C).max():
            return
    raise InputError("R, C: they do not describe the set that H and Q do; export the set again")
