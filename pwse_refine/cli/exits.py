"""The exit statuses other than 0."""

REJECTED = 1  # by the verifier, and by nothing else
FAILED = 2


def by_signal(number: int) -> int:
    """As a shell reports a process that this signal has ended."""
    return 128 + number
