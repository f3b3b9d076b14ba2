"""Random systems with 1 to 8 states: each must end in time, with sets that the referee accepts or a clear reason.

    python benchmarks/random_systems.py [FIRST LAST]

A third have an awkward trait, and a quarter a disturbance. Some split into blocks. Every fifth
has a graph, and every tenth is in continuous time. The referee sees every set.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter

import numpy as np
from referee import TOLERANCE, worst_fault

from pwse_refine import NoSetError, Problem, refine, verify
from pwse_refine.sets.tables import set_table

SECONDS = 2.0
KINDS = "ellipsoid", "polytope", "piecewise", "implicit", "hull"
TRAITS = "zero column", "repeated column", "faint column", "open inputs", "far limit", "singular", "slow", "blocks"


def random_system(seed: int) -> Problem:
    rng, n = np.random.default_rng(seed), 1 + seed % 8
    m, count, units = rng.choice([0, 1, 1, 2]), rng.choice([1, 1, 2, 3]), 10 ** rng.uniform(-3, 3, n)
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.6, 1.3 if m else 1.02) / np.abs(np.linalg.eigvals(A)).max()
    A, B = (A if rng.random() < 0.6 else 0.8 * np.eye(n) + 0.2 * A), rng.standard_normal((n, m))
    trait = TRAITS[rng.integers(len(TRAITS))] if rng.random() < 1 / 3 else ""
    extra = {"zero column": 0 * A[:, :1], "repeated column": B[:, :1], "faint column": 1e-16 * A[:, :1]}
    B = np.hstack([B, extra.get(trait, B[:, :0])])
    A[:, 0] *= trait != "singular"
    modes = [(A + 0.04 * k * rng.standard_normal((n, n)), B * (1 - 0.1 * k)) for k in range(count)]
    if trait == "blocks":  # the first input acts on the first half of the states, and any other on the rest
        is_first = np.arange(n) < n // 2
        acts = is_first[:, None] == (np.arange(B.shape[1]) == 0)
        modes = [(A * (is_first[:, None] == is_first), B * acts) for A, B in modes]
    step = 10 ** rng.uniform(-7, -2) if trait == "slow" else 1.0
    modes = [(np.eye(n) + step * (A - np.eye(n)), step * B) for A, B in modes] if trait == "slow" else modes

    def limits(sizes: np.ndarray, open_share: float) -> dict[str, np.ndarray]:
        ends = np.where(rng.random((2, len(sizes))) < open_share, np.inf, rng.uniform(0.2, 2, (2, len(sizes)))) * sizes
        return {"lower": -ends[0], "upper": ends[1]}

    state, inputs = limits(units, 0.05), limits(np.ones(B.shape[1]), 0.7 if trait == "open inputs" else 0.2)
    state["lower"][0] = -1e10 * units[0] if trait == "far limit" else state["lower"][0]
    E = step * units[:, None] * rng.standard_normal((n, rng.integers(1, 3))) * 10 ** rng.uniform(-3, -1.5)
    disturbance = {"E": E, "lower": -1, "upper": rng.choice([1, 0.3]), "measured": bool(rng.random() < 0.3)}
    switching = {}
    if seed % 5 == 4:
        modes = [(A + 0.1 * step * rng.standard_normal((n, n)), B) for A, B in (modes * 3)[:3]]
        switching = random_switching(rng, len(modes), units)
    is_continuous = seed % 10 == 3
    return Problem(
        modes=[(units[:, None] * A / units - is_continuous * np.eye(n), units[:, None] * B) for A, B in modes],
        continuous=is_continuous or None,
        **switching,
        mode_known=bool(rng.random() < 0.5),
        state=state,
        input=inputs if B.shape[1] else None,
        disturbance=disturbance if rng.random() < 0.25 else None,
        name=trait or "plain",
    )


def random_switching(rng: np.random.Generator, modes: int, units: np.ndarray) -> dict[str, object]:
    """A period, a dwell time, or a ring with some more edges. A node of that ring may have a limit of its own."""
    if rng.random() < 0.4:
        return {"periodic": True} if rng.random() < 0.5 else {"dwell": int(rng.integers(2, 4))}
    count = int(rng.integers(2, 5))
    ring = [[node, (node + 1) % count, rng.integers(modes)] for node in range(count)]
    more = rng.integers([count, count, modes], size=(rng.integers(4), 3)).tolist()
    nodes = [{"state": {"upper": 0.15 * units}} if rng.random() < 0.2 else {} for _ in range(count)]
    return {"graph": ring + more, "nodes": nodes}


def outcomes(system: Problem) -> list[str]:
    """One for each set, or one for the problem."""
    began = time.monotonic()
    try:
        result = refine(system, 40, SECONDS, facets=100, steps=5, ellipsoids=20, sets=KINDS, rounds=0, workers=0)
    except NoSetError as error:
        return ["no set: " + str(error).split(": ")[1].split(";")[0][:45]]
    except Exception as error:
        return [f"FAULT: {error!r:.150}"]
    found = ["FAULT: overrun"] * (time.monotonic() - began > SECONDS + 5)
    for safe in filter(None, (getattr(result, kind) for kind in KINDS)):
        step = verify(system, safe).step if system.continuous else None
        if worst_fault(system, set_table(safe), 2, step) > TOLERANCE:
            found.append(f"FAULT: refuted {safe.described['kind']}")
        else:
            found.append("proved" if safe.described["proved"] else "within tolerance")
    return found


if __name__ == "__main__":
    tally: Counter[str] = Counter()
    for seed in range(*map(int, sys.argv[1:3])) if sys.argv[1:] else range(500):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tally.update(found := outcomes(system := random_system(seed)))
        if set(found) != {"proved"} or caught:
            print(
                seed,
                system.name,
                *set(found),
                *{str(warning.message)[:150] for warning in caught},
                sep="; ",
                flush=True,
            )
    print(dict(tally))
    sys.exit(any(name.startswith("FAULT") for name in tally))
