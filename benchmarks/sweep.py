"""Random systems with 1 to 6 states: each must end in time, with sets that the referee accepts or a clear reason.

python benchmarks/sweep.py [FIRST LAST]
"""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter

import numpy as np
from referee import TOLERANCE, worst_fault

from pwse_refine import NoSetError, Problem, refine
from pwse_refine.sets.tables import set_table

SECONDS = 2.0


def random_system(seed: int) -> Problem:
    rng, n = np.random.default_rng(seed), 1 + seed % 6
    m, count, units = rng.choice([0, 1, 1, 2]), rng.choice([1, 1, 1, 2]), 10 ** rng.uniform(-3, 3, n)
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.6, 1.3 if m else 1.02) / np.abs(np.linalg.eigvals(A)).max()
    A, B = (A if rng.random() < 0.6 else 0.8 * np.eye(n) + 0.2 * A), rng.standard_normal((n, m))
    modes = [(A + 0.04 * k * rng.standard_normal((n, n)), B * (1 - 0.1 * k)) for k in range(count)]

    def limits(sizes: np.ndarray, open_share: float) -> dict[str, np.ndarray]:
        ends = np.where(rng.random((2, len(sizes))) < open_share, np.inf, rng.uniform(0.2, 2, (2, len(sizes)))) * sizes
        return {"lower": -ends[0], "upper": ends[1]}

    return Problem(
        modes=[(units[:, None] * A / units, units[:, None] * B) for A, B in modes],
        mode_known=bool(rng.random() < 0.5),
        state=limits(units, 0.05),
        input=limits(np.ones(m), 0.2) if m else None,
    )


def outcome(seed: int) -> str:
    system, began = random_system(seed), time.monotonic()
    try:
        result = refine(system, 60, SECONDS, facets=100, rounds=1, workers=0)
    except NoSetError as error:
        return "no set: " + str(error).split(": ")[1].split(";")[0][:45]
    if time.monotonic() - began > SECONDS + 5:
        return "FAULT: overrun"
    sets = [result.polytope, result.piecewise]
    refuted = any(worst_fault(system, set_table(found), samples=3) > TOLERANCE for found in sets if found)
    return "FAULT: refuted" if refuted else "verified"


if __name__ == "__main__":
    tally: Counter[str] = Counter()
    for seed in range(*map(int, sys.argv[1:3])) if sys.argv[1:] else range(200):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tally[found := outcome(seed)] += 1
        if found != "verified" or caught:
            print(seed, found, *{str(warning.message)[:150] for warning in caught}, flush=True)
    print(dict(tally))
    sys.exit(any(name.startswith("FAULT") for name in tally))
