"""Large control invariant sets, proved.

The public interface is the names below, and those in `pwse_refine.paper`. They load on first use, which
keeps the command line quick. Every other module may change between releases.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pwse_refine.version import __version__ as __version__

if TYPE_CHECKING:
    from pwse_refine.api import open_run, refine, resume
    from pwse_refine.certify.verifier import verify
    from pwse_refine.control.safety_filter import SafetyFilter
    from pwse_refine.errors import InputError, NoSetError, OutsideSetError, PwseError
    from pwse_refine.refinement.edits import Edit
    from pwse_refine.refinement.rules.custom import Parent, Rule
    from pwse_refine.result import Result
    from pwse_refine.sets.base import ConvexSet
    from pwse_refine.sets.files import load_set
    from pwse_refine.systems.problem import Problem
    from pwse_refine.systems.reader import load_problem

__all__ = [
    "ConvexSet",
    "Edit",
    "InputError",
    "NoSetError",
    "OutsideSetError",
    "Parent",
    "Problem",
    "PwseError",
    "Result",
    "Rule",
    "SafetyFilter",
    "load_problem",
    "load_set",
    "open_run",
    "refine",
    "resume",
    "verify",
]

_HOMES = {
    "api": ("open_run", "refine", "resume"),
    "result": ("Result",),
    "certify.verifier": ("verify",),
    "control.safety_filter": ("SafetyFilter",),
    "errors": ("InputError", "NoSetError", "OutsideSetError", "PwseError"),
    "refinement.edits": ("Edit",),
    "refinement.rules.custom": ("Parent", "Rule"),
    "sets.base": ("ConvexSet",),
    "sets.files": ("load_set",),
    "systems.problem": ("Problem",),
    "systems.reader": ("load_problem",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
