"""The errors a user can cause or meet. Each message is one line that names the cause."""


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
        pwse_refine.errors.InputError: pieces: expected a whole number from 1 to 1000000, got 0
    """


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


class NumericalError(PwseError, ArithmeticError):
    """A numerical step broke down or outgrew its budget."""


class UnsafeSetError(PwseError):
    """A set that an earlier release stored does not pass the verifier."""


class BoundError(PwseError):
    """A verified set is larger than the upper bound, so one of the two is wrong."""

    def __init__(self, kind: str, volume: float, bound: float) -> None:
        super().__init__(
            f"the {kind} set has a volume of {volume:.6g}, above the upper bound of {bound:.6g}, so it is withheld; "
            "this is a bug in pwse-refine: please report it, with the problem file"
        )


class InexactError(PwseError):
    """A float got into exact arithmetic."""

    def __str__(self) -> str:
        return "a rounded number entered an exact proof; this is a bug in pwse-refine: please report it, with the files"


class RunWarning(RuntimeWarning):
    """Something that a run or a reader went on from."""
