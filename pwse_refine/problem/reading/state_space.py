"""Systems of python-control, as the keys of a problem file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pwse_refine.errors import InputError


def unpack(system: dict[str, Any], tables: dict[str, Any]) -> None:
    """Replace each `StateSpace` in `system` by its matrices and time base, and give `tables` its names."""
    modes = system.get("modes")
    given: list[Any] = [system.get("A"), *(modes if isinstance(modes, list | tuple) else ())]
    models = [entry for entry in given if _is_state_space(entry)]
    if not models:
        return
    first: Any = models[0]
    if "B" in system or "continuous" in system:
        raise InputError("system: a StateSpace brings its own B and time base")
    if any(other.dt is None for other in models):
        raise InputError("system: the StateSpace has no time base; set dt to 0 or to its sample time")
    periods = {float(other.dt) for other in models if other.dt is not True}
    if len(periods) > 1 or (periods == {0.0} and any(other.dt is True for other in models)):
        raise InputError("system.modes: the StateSpaces have different time bases")
    if any(periods) and system.setdefault("sample_time", *periods) not in periods:
        raise InputError("system.sample_time: the StateSpace is already in discrete time, with another period")
    system["continuous"] = not first.dt
    if _is_state_space(given[0]):
        system["A"], system["B"] = first.A, first.B
    else:
        system["modes"] = [(mode.A, mode.B) if _is_state_space(mode) else mode for mode in given[1:]]
    if isinstance(output := tables.get("output"), Mapping) and "C" not in output:
        if any(other.C.tolist() != first.C.tolist() or other.D.tolist() != first.D.tolist() for other in models):
            raise InputError("output.C: missing; the StateSpaces have different outputs")
        tables["output"] = {"C": first.C, "D": first.D, **_names(first, "output", "y"), **output}
    for field, letter in (("state", "x"), ("input", "u")):
        if isinstance(table := tables.get(field) or {}, Mapping) and (names := _names(first, field, letter)):
            tables[field] = table if any(str(key).lower() == "names" for key in table) else {**names, **table}


def _is_state_space(entry: object) -> bool:
    return all(hasattr(entry, key) for key in ("A", "B", "dt"))


def _names(system: Any, field: str, letter: str) -> dict[str, list[str]]:
    """Nothing for the labels `x[0]`, `x[1]`, which python-control makes up."""
    labels = list(getattr(system, f"{field}_labels", None) or ())
    return {} if labels == [f"{letter}[{k}]" for k in range(len(labels))] else {"names": labels}
