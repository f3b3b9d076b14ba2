"""What a call must agree with, to go on with a store that exists. `refine` and `sweep` share it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.problem.problem import Problem
from pwse_refine.run.store.differences import difference
from pwse_refine.search.options import Options

_FIXED = ("facets", "steps", "sets", "objective", "solver")  # results that are never sought again depend on these
_SIZES = ("pieces", "ellipsoids")


def require_same_problem(location: str, stored: Problem, given: Problem) -> None:
    if (change := difference(stored, given)) is not None:
        raise InputError(f"out: {location} is for another problem: {change}; choose another name")


def continued_options(stored: Options, given: Mapping[str, Any], warn: Callable[[str], None]) -> Options:
    """The call's options. `given` lacks those that it has left out, and most of them then stay."""
    wanted = Options(**given)
    changed = [name for name in (*_SIZES, *_FIXED) if getattr(wanted, name) != getattr(stored, name)]
    for name in changed:
        if name in given and name in _FIXED:
            raise InputError(
                f"{name}: the store has {_shown(stored, name)}, which cannot be changed to {_shown(wanted, name)}; "
                "leave it out, or choose another name for out"
            )
    if kept := [name for name in changed if name not in given]:
        warn("the store keeps its " + ", ".join(f"{name} = {_shown(stored, name)}" for name in kept))
    return replace(wanted, **{name: getattr(stored, name) for name in (*kept, "batch") if name not in given})


def _shown(options: Options, name: str) -> str:
    value = getattr(options, name)
    if name == "sets":
        return ",".join(value or ["all that suit"])
    return str(value)
