"""A proof is a tree of steps. Each names a rule, and gives the witnesses for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .arithmetic import rigorously
from .claim import Goal
from .errors import BROKE_DOWN, InputError, Rejection, require
from .lemmas import blocks, lines, steps, untying
from .proofs import ellipsoid, hull, multipliers, series, vertices
from .proofs.piecewise import steps as piecewise
from .tables import Entries

# A lemma checks its preconditions, and returns goals that imply the given one.
LEMMAS: dict[str, Callable[[Goal, Entries], list[Goal]]] = {
    "factors": blocks.by_factors,
    "euler step": steps.by_euler_step,
    "lines": lines.across_lines,
    "contraction": steps.by_stretching,
    "pace": steps.by_longer_steps,
    "gain": steps.by_closing_the_loop,
    "untied": untying.by_untying,
}
PROOFS: dict[str, Callable[[Goal, Entries], None]] = {
    "ellipsoid": ellipsoid.by_laws,
    "vertices": vertices.by_enclosing_points,
    "exact vertices": vertices.by_exact_vertices,
    "elimination": multipliers.by_elimination,
    "shifted moves": multipliers.by_shifted_moves,
    "hull": hull.by_members,
    "series": series.by_terms,
    "informed": piecewise.informed,
    "into core": piecewise.into_core,
    "under laws": piecewise.under_laws,
    "shadow": piecewise.as_shadow,
}
# All other rules speak of plain invariance in discrete time.
_IN_CONTINUOUS_TIME = ("factors", "euler step")
_WITH_CONTRACTION = (*_IN_CONTINUOUS_TIME, "lines", "contraction")
_MOST_DEPTH = 10


class Proof:
    """A search takes steps with `by`, until the proof `is_complete`. A file's proof is followed to its end."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.step: dict[str, Any] | None = None  # the last that held
        self.parts: list[Proof] = []

    @property
    def is_complete(self) -> bool:
        return self.step is not None and all(part.is_complete for part in self.parts)

    def by(self, rule: str, **witnesses: Any) -> list[Proof]:
        """Take a step, or raise a `Rejection`. Returns the proofs that are still owed."""
        return self._take(Entries({"by": rule, **witnesses}))

    def follow(self, step: Entries, depth: int = 0) -> None:
        """Take this step of a proof file, and those below it. It returns only if they all hold."""
        require(depth < _MOST_DEPTH, "the proof has too many steps")
        parts = self._take(step)
        for part, below in zip(parts, step.parts("parts", len(parts)), strict=True):
            if not part.is_complete:
                part.follow(below, depth + 1)

    def _take(self, step: Entries) -> list[Proof]:
        rule = str(step.table.get("by"))
        require(rule in LEMMAS or rule in PROOFS, "a step names no known rule")
        require(rule in _IN_CONTINUOUS_TIME or not self.goal.problem.continuous, "this step needs discrete time")
        require(rule in _WITH_CONTRACTION or not self.goal.problem.contraction, "this step shows no contraction")
        with rejecting(), rigorously():
            goals = (LEMMAS | PROOFS)[rule](self.goal, step) or []
        proofs = {goal: Proof(goal) for goal in goals}
        self.step, self.parts = step.table, [proofs[goal] for goal in goals]
        return self.parts


@contextmanager
def rejecting() -> Iterator[None]:
    """Whatever goes wrong in a step, the step does not hold."""
    try:
        yield
    except InputError as error:
        raise Rejection("certificate", f"it does not fit this problem: {error}") from None
    except (ArithmeticError, LookupError, ValueError) as error:
        raise Rejection(BROKE_DOWN, f"the proof broke down: {error}") from None
