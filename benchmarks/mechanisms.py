"""What each mechanism of the search for a partition gains, on plants that it was not tuned on.

    python benchmarks/mechanisms.py [--plants K ...] [MECHANISM | MECHANISM+MECHANISM ...]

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

from pwse_refine.methods.piecewise import strategy as fans
from pwse_refine.methods.piecewise.refinement import local_ascent
from pwse_refine.search.state import State

# The module whose tuning changes, and the values that switch the mechanism off.
MECHANISMS = {
    "remeshing": (local_ascent, {"remeshes": False}),
    "free-slots": (fans, {"steep_free_slots": 0}),
    "unproved-parents": (fans, {"lead": np.inf}),
}
SECONDS = {3: 15.0, 4: 25.0}  # of one core, by the number of states


def shares(start: State, without: list[str]) -> list[float]:
    found = []
    seconds = SECONDS[start.problem.n]
    for seed in SEEDS:
        state = copy.deepcopy(start)
        state.change(replace(state.options, seed=seed))
        with ExitStack() as stack:
            for module, values in (MECHANISMS[name] for name in without):
                stack.enter_context(patch.object(module, "TUNING", replace(module.TUNING, **values)))
            simulate(state, 1, seconds)
        found.append(100 * reached(state) / state.upper_bound)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--plants", type=int, nargs="+")
    given = parser.parse_args()
    names = given.names
    print("| Plant | States | Pieces | Seed partition | " + " | ".join(names) + " |")
    for plant, states, pieces in UNTUNED:
        if given.plants and plant not in given.plants:
            continue
        start = seeded_state(random_plant(plant, states), pieces)
        whole = shares(start, [])
        cells = [
            str(plant),
            str(states),
            str(pieces),
            f"{100 * start.sets['piecewise'].volume / start.upper_bound:.1f}",
        ]
        for name in names:
            loss = np.median(whole) - np.median(shares(start, name.split("+")))
            cells.append(f"{loss:.2f} ({np.ptp(whole):.2f})")
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
