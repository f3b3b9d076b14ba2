"""The options that shape a run's results. They are stored with it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.problem.whole_numbers import whole_number

RULE_GROUPS = ("kernel", "dual", "random")
OBJECTIVES = ("volume", "integral")
DEFAULT_SECONDS = 60.0
MOST_ELLIPSOIDS = 10_000
_MOST_WORKERS = 2048


@dataclass(frozen=True)
class Options:
    pieces: int = 200
    facets: int = 1000
    batch: int = 8
    seed: int = 0
    rules: tuple[str, ...] = ("kernel", "dual")
    objective: str = "volume"
    solver: str = "clarabel"
    steps: int = 40
    ellipsoids: int = 400
    sets: tuple[str, ...] | None = None  # the kinds to seek. None means all that suit the problem.

    def __post_init__(self) -> None:
        for name, least, most in (
            ("pieces", 1, 10**6),
            ("facets", 0, 10**5),
            ("batch", 1, 4096),
            ("seed", 0, 2**63 - 1),
            ("steps", 0, 1000),
            ("ellipsoids", 1, MOST_ELLIPSOIDS),
        ):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least, most))
        if self.objective not in OBJECTIVES:
            raise InputError(f"objective: expected {' or '.join(OBJECTIVES)}, got {self.objective!r:.40}")
        if not self.rules:
            raise InputError(f"rules: name at least one of {', '.join(RULE_GROUPS)}")
        object.__setattr__(self, "rules", tuple(self.rules))
        object.__setattr__(self, "solver", str(self.solver).lower())
        object.__setattr__(self, "sets", None if self.sets is None else tuple(self.sets))

    def seeks(self, kind: str) -> bool:
        return self.sets is None or kind in self.sets


def given_options(**options: object) -> dict[str, Any]:
    """Keywords for `Options`, without those that the caller has left at None."""
    return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class Budget:
    """What one call may spend. It decides when a run stops, and never what a round finds."""

    seconds: float | None
    rounds: int | None
    workers: int
    address: str | None = None

    @property
    def all_cores(self) -> bool:
        """Whether to take whatever the cluster has."""
        return self.workers == _MOST_WORKERS

    @staticmethod
    def of(time_limit: float | None, rounds: int | None, workers: int | None, address: str | None = None) -> Budget:
        if time_limit is None:
            time_limit = DEFAULT_SECONDS if rounds is None else math.inf
        if isinstance(time_limit, bool) or not isinstance(time_limit, numbers.Real) or not float(time_limit) > 0:
            raise InputError(f"time-limit: expected a positive number of seconds, got {time_limit!r:.40}")
        if address is not None and workers == 0:
            raise InputError("workers: 0 means no Ray, so it cannot go with an address")
        if workers is None:
            workers = _MOST_WORKERS if address else cores()
        return Budget(
            float(time_limit) if math.isfinite(time_limit) else None,
            None if rounds is None else whole_number(rounds, "rounds", 0, 10**9),
            whole_number(workers, "workers", 0, _MOST_WORKERS),
            address,
        )


def default_batch(workers: int) -> int:
    """Two candidates for each, so that a worker need not wait for a slower one."""
    return max(Options.batch, 2 * workers)


def cores() -> int:
    """The cores at hand, within the process's affinity and its container's quota."""
    # Imported here, so that `--help` does not wait for it.
    import loky  # type: ignore[import-untyped]

    return int(loky.cpu_count())
