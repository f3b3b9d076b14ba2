"""A key such as `state.upper[1]`, and the problem that has a given value there."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.problem import values
from pwse_refine.problem.problem import Problem, problem_from_table

_NAME = r"[A-Za-z_]\w*(?:\[\d{1,6}\])*"
_KEY = re.compile(rf"(-?)\s*({_NAME}(?:\.{_NAME})*)", re.ASCII)
_PART = re.compile(r"(\w+)\]|(\w+)", re.ASCII)


def with_value(problem: Problem, keys: str, value: float) -> Problem:
    """`keys` may name several, between commas. One with a minus sign in front gets the negated value."""
    if problem.between_samples and not problem.has_continuous_matrices:
        raise InputError(
            "problem: it comes from a store, which keeps only the sampled plant, so the time between samples cannot "
            "be worked out for another value; load the problem file"
        )
    table: Any = problem.stated
    for key in keys.split(","):
        match = _KEY.fullmatch(key.strip())
        if match is None:
            raise InputError(f"key: expected a path such as input.upper or system.A[0][1], got {values.shown(key)}")
        path = [name or int(index) for index, name in _PART.findall(match[2])]
        table = _replaced(table, path, -value if match[1] else value, match[2])
    try:
        return problem_from_table(table)
    except InputError as error:
        raise InputError(f"values: with {value:g}, {error}") from None


def _replaced(node: Any, path: list[str | int], value: float, key: str) -> Any:
    """A copy of the node. What the path does not lead through is shared."""
    if not path:
        return value
    step, *rest = path
    if isinstance(step, str):
        if isinstance(node, tuple) and len(node) == 2:  # a mode, as a pair
            node = dict(zip("AB", node, strict=True))
        if not hasattr(node, "items"):
            raise InputError(f"key: {key}: the problem has no table there that could hold {step}")
        name = next((given for given in node if given == step), None)
        name = name or next((given for given in node if given.strip().lower() == step.lower()), step)
        return {**node, name: _replaced(node.get(name), rest, value, key)}
    is_of_tables = isinstance(node, list | tuple) and rest and any(isinstance(part, str) for part in rest)
    entries = list(node) if is_of_tables else _numbers(node, key)
    if step >= len(entries):
        raise InputError(f"key: {key}: there are {len(entries)} entries, counted from 0, so none has the index {step}")
    entries[step] = _replaced(entries[step], rest, value, key)
    return entries


def _numbers(node: Any, key: str) -> list[Any]:
    entries = values.numbers_in(node, f"key: {key}") if isinstance(node, str) else values.as_lists(node, "key")
    if not isinstance(entries, list | tuple | np.ndarray) or not np.ndim(np.array(entries, object)):
        raise InputError(f"key: {key}: the problem has no list there; write the list out in the problem")
    return list(entries)
