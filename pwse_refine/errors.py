"""The errors a user can cause or meet. Each message is one line that names the cause."""

from pwse_refine.check.errors import InexactError as InexactError
from pwse_refine.check.errors import InputError as InputError
from pwse_refine.check.errors import NumericalError as NumericalError
from pwse_refine.check.errors import PwseError as PwseError


class UnprovedError(InputError):
    """A set is only within tolerance, and only a proof passes."""


class NoSetError(PwseError):
    """The problem is well formed, but no invariant set with an interior was found.

    Examples:
        >>> pwse_refine.refine(pwse_refine.Problem(2, state={"lower": -1, "upper": 1}), workers=0)
        Traceback (most recent call last):
        pwse_refine.errors.NoSetError: system: an unstable mode cannot be controlled: ...
    """


class OutsideSetError(PwseError, ValueError):
    """The safety filter was given a state outside its set.

    Examples:
        >>> pwse_refine.SafetyFilter(problem, safe)([2, 0], [0])
        Traceback (most recent call last):
        pwse_refine.errors.OutsideSetError: x: the state is outside the set, ...
    """


class UnsafeSetError(PwseError):
    """A set that an earlier release stored does not pass the verifier."""


class BoundError(PwseError):
    """A verified set is larger than the upper bound, so one of the two is wrong."""

    def __init__(self, kind: str, volume: float, bound: float) -> None:
        super().__init__(
            f"the {kind} set has a volume of {volume:.6g}, above the upper bound of {bound:.6g}, so it is withheld; "
            "this is a bug in pwse-refine: please report it, with the problem file"
        )


class RunWarning(RuntimeWarning):
    """Something that a run or a reader went on from."""
