"""What each mechanism of the search for a partition gains, on plants that it was not tuned on.

    python benchmarks/mechanisms.py [--plants K ...] [--wide-seconds S] [MECHANISM | MECHANISM+MECHANISM ...]

Each is taken out in turn. A cell has the median loss over three seeds, in points of the upper bound. In brackets is the
range over the seeds of the whole search. All searches start from the same seed partition, on a simulated clock.
A candidate that is still under way counts with its relaxed volume, so that the moment of its proof does not decide.
"""

from __future__ import annotations

import argparse
import copy
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from harness import SEEDS, UNTUNED, random_plant, reached, seeded_state, simulate

from pwse_refine.methods.piecewise import population
from pwse_refine.methods.piecewise import strategy as fans
from pwse_refine.methods.piecewise.refinement import local_ascent
from pwse_refine.search.state import State

# The module whose tuning changes, and the values that switch the mechanism off.
MECHANISMS = {
    "remeshing": (local_ascent, {"remeshes": False}),
    "free-slots": (fans, {"steep_free_slots": 0}),
    "early-ends": (local_ascent, {"hopeless_gap": np.inf}),
    "unproved-parents": (fans, {"lead": np.inf}),
    "population": (population, {"fewest": 10**6}),
}
SECONDS = {3: 15.0, 4: 25.0}  # of one core, by the number of states
WIDE = 12  # workers and batch, for the population


def shares(start: State, without: list[str], is_wide: bool, wide_seconds: float | None) -> list[float]:
    """By default, the workers of a wide search together get 1.6 times the seconds of one core."""
    found = []
    seconds = SECONDS[start.problem.n]
    for seed in SEEDS:
        state = copy.deepcopy(start)
        state.change(replace(state.options, seed=seed, batch=WIDE if is_wide else state.options.batch))
        with ExitStack() as stack:
            for module, values in (MECHANISMS[name] for name in without):
                stack.enter_context(patch.object(module, "TUNING", replace(module.TUNING, **values)))
            simulate(state, *((WIDE, wide_seconds or 1.6 * seconds / WIDE) if is_wide else (1, seconds)))
        found.append(100 * reached(state) / state.upper_bound)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--plants", type=int, nargs="+")
    parser.add_argument("--wide-seconds", type=float)
    given = parser.parse_args()
    names = given.names
    print("| Plant | States | Pieces | Seed partition | " + " | ".join(names) + " |")
    for plant, states, pieces in UNTUNED:
        if given.plants and plant not in given.plants:
            continue
        start = seeded_state(random_plant(plant, states), pieces)
        widths = {"population" in name for name in names}
        whole = {is_wide: shares(start, [], is_wide, given.wide_seconds) for is_wide in widths}
        cells = [
            str(plant),
            str(states),
            str(pieces),
            f"{100 * start.sets['piecewise'].volume / start.upper_bound:.1f}",
        ]
        for name in names:
            is_wide = "population" in name
            loss = np.median(whole[is_wide]) - np.median(shares(start, name.split("+"), is_wide, given.wide_seconds))
            cells.append(f"{loss:.2f} ({np.ptp(whole[is_wide]):.2f})")
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
