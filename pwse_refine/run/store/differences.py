"""Whether a problem is the one that a store was made for."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from pwse_refine.problem.problem import Problem

# The name may be the file's, `exact` has only further digits of the modes, and `source` is another form of the rest.
_PASSED_OVER = ("name", "exact", "source")
# No processor has a hand in these, and a set that is proved for them may break one that is tighter by a last digit.
_LIMITS = ("state", "input", "output", "noise", "system.nodes")
_ROUNDING = 1e-13  # for all other numbers, which may have been computed: a share of the largest in their row
_FRACTION = re.compile(r"-?\d+(/\d+)?")
_MOST_LETTERS = 40


@dataclass(frozen=True)
class _Difference:
    key: str
    old: object
    new: object

    @property
    def rank(self) -> tuple[bool, bool]:
        """Limits go first, and then single values such as the sample time. A matrix may only follow from those."""
        return not self.key.startswith(_LIMITS), self.key.endswith("]")

    def __str__(self) -> str:
        if self.key == "kept_bounded" and self.old is None:
            return "it lets an unstable line run away, which must now be kept bounded"
        return f"{self.key} was {_shown(self.old)}, and is now {_shown(self.new)}"


def difference(stored: Problem, given: Problem) -> str | None:
    """The key in which the two differ, with its old and new value. None if they are the same problem."""
    first = min(_differences("", _compared(stored), _compared(given)), key=lambda change: change.rank, default=None)
    return None if first is None else str(first)


def _compared(problem: Problem) -> dict[str, Any]:
    """What the time between samples adds follows from the other keys, in a way that depends on the release."""
    table = {key: entry for key, entry in problem.table.items() if key not in _PASSED_OVER}
    table["system"] = table["system"] | {"between_samples": problem.between_samples}
    if "disturbance" in table:
        table["disturbance"] = table["disturbance"] | {"held": "changes" not in table.get("between_samples", ())}
    table.pop("between_samples", None)
    return table


def _differences(key: str, old: object, new: object, largest: float = 0.0) -> Iterator[_Difference]:
    """`largest` is the size of the row in which the two stand."""
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(f"{key}.{name}".removeprefix("."), old.get(name), new.get(name))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        largest = max(abs(_number(entry) or 0.0) for entry in old)
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(f"{key}[{index}]", *pair, largest)
    elif key.startswith(_LIMITS) or not _is_rounding(_number(old), _number(new), largest):
        yield _Difference(key, old, new)


def _is_rounding(old: float | None, new: float | None, largest: float) -> bool:
    if old is None or new is None:
        return False
    return math.isclose(old, new, rel_tol=_ROUNDING, abs_tol=_ROUNDING * largest)


def _number(entry: object) -> float | None:
    """A table holds a rational as text."""
    if isinstance(entry, str) and _FRACTION.fullmatch(entry):
        return float(Fraction(entry))
    return float(entry) if isinstance(entry, int | float) else None


def _shown(entry: object) -> str:
    if entry is None:
        return "not set"
    text = json.dumps(entry)
    if len(text) <= _MOST_LETTERS:
        return text
    if isinstance(entry, list):
        return f"a list of {len(entry)}"
    return "set" if isinstance(entry, dict) else text[:_MOST_LETTERS] + "..."
