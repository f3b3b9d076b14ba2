"""The ways in which a check ends without a proof."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

CLEAR = 1e-5  # an excess, as a share of the set's size, that no rounding explains
BROKE_DOWN = "precision"  # what fails where a proof could not be carried through

interruption: ContextVar[Callable[[], None]] = ContextVar("interruption", default=lambda: None)


class PwseError(Exception):
    """The base of every error that this package raises on purpose.

    Examples:
        >>> issubclass(pwse_refine.InputError, pwse_refine.PwseError)
        True
    """


class InputError(PwseError, ValueError):
    """A file, option or argument is wrong. The message begins with its name.

    Examples:
        >>> pwse_refine.refine(problem, pieces=0)
        Traceback (most recent call last):
        pwse_refine.check.errors.InputError: pieces: expected a whole number from 1 to 1000000, got 0
    """


class NumericalError(PwseError, ArithmeticError):
    """A numerical step broke down or outgrew its budget."""


class InexactError(PwseError):
    """A float got into exact arithmetic."""

    def __str__(self) -> str:
        return "a rounded number entered an exact proof; this is a bug in pwse-refine: please report it, with the files"


@dataclass(eq=False)
class Rejection(Exception):
    """The property `failed` was not shown, in these `modes`. It is `final` if no other witnesses could help."""

    failed: str
    fault: str
    direction: Any = None
    state: Any = None
    final: bool = False
    modes: Sequence[int] = ()

    def __str__(self) -> str:
        if len(self.modes) > 1:
            return f"with the mode unknown {self.fault}"
        return f"in mode {self.modes[0]} {self.fault}" if self.modes else self.fault


def not_inside() -> Rejection:
    return Rejection("interior", "the centre is not strictly inside the set", final=True)


def require(holds: object, fault: str) -> None:
    """For a precondition that the certificate must meet."""
    if not holds:
        raise Rejection("certificate", fault)


def check_time() -> None:
    """Long loops call this, so that a caller with a deadline can end them by raising."""
    interruption.get()()
