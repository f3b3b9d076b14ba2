"""The methods that a run uses. To add one, import its module `method` here."""

from __future__ import annotations

from collections.abc import Iterable

import pwse_refine.methods.ellipsoid.method
import pwse_refine.methods.hull.method
import pwse_refine.methods.implicit.method
import pwse_refine.methods.piecewise.method
import pwse_refine.methods.polytope.method
from pwse_refine.errors import InputError
from pwse_refine.problem.problem import Problem
from pwse_refine.search.method import Method
from pwse_refine.search.options import Options
from pwse_refine.search.state import State
from pwse_refine.sets.files import load_set

METHODS = tuple(sorted((method() for method in Method.__subclasses__()), key=lambda method: method.place))

# A method may bring a kind of set of its own. Its files can be read once it is imported, so users get the reader here.
__all__ = ["METHODS", "load_set", "named_kinds", "new_state"]


def new_state(problem: Problem, options: Options, *tuned: Method) -> State:
    """Each of `tuned` takes the place of the method of its name."""
    by_name = {method.name: method for method in (*METHODS, *tuned)}
    return State.new(problem, options, tuple(by_name.values()))


def named_kinds(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """The option `sets`, checked."""
    if given is None:
        return None
    if isinstance(given, str):
        given = given.split(",")
    listed = given if isinstance(given, Iterable) else [given]
    names = [str(name).strip().lower() for name in listed if str(name).strip()]
    known = [method.name for method in METHODS]
    if unknown := next((name for name in names if name not in known), None):
        raise InputError(f"sets: {unknown!r:.40} is not a kind of set; choose from {', '.join(known)}")
    if not names:
        raise InputError(f"sets: name at least one of {', '.join(known)}")
    return tuple(name for name in known if name in names)
