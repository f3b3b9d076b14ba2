"""The errors a user can cause or meet. Each message is one line that names the cause."""


class PwseError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(PwseError, ValueError):
    """A file, option or argument is wrong."""


class NoSetError(PwseError):
    """The problem is well formed, but no bounded invariant set with an interior was found."""


class OutsideSetError(PwseError, ValueError):
    """The safety filter was given a state outside its set."""


class NumericalError(PwseError, ArithmeticError):
    """A numerical step broke down or outgrew its budget."""
