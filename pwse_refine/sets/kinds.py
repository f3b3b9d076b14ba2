"""The kinds of set. `sets/__init__.py` registers those that the package has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pwse_refine.sets.base import ConvexSet
    from pwse_refine.sets.file_form import FileForm


@dataclass(frozen=True)
class Kind:
    """A kind of set. The layers above keep their parts for it in tables by `set_class`, such as `C_PARTS`."""

    name: str
    set_class: type[ConvexSet]
    form: FileForm
    has_tolerance: bool = True  # whether a set with no proof may still be within tolerance


_KINDS: list[Kind] = []


def register(*kinds: Kind) -> None:
    """Where the arrays in a file fit two forms, the one that was registered later reads them."""
    _KINDS.extend(kinds)


def kind_of(safe: object) -> Kind | None:
    """None if the object is no set of a known kind."""
    return next((kind for kind in _KINDS if isinstance(safe, kind.set_class)), None)


def known_kind_of(safe: object) -> Kind:
    kind = kind_of(safe)
    assert kind is not None, f"no kind is registered for the class {type(safe).__name__}"
    return kind


def kind_named(name: str) -> Kind:
    return next(kind for kind in _KINDS if kind.name == name)


def form_of(safe: object) -> FileForm:
    return known_kind_of(safe).form


def all_forms() -> list[FileForm]:
    return [kind.form for kind in _KINDS]
