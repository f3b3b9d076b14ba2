"""What each mechanism of the search for a partition gains, on plants that it was not tuned on.

    python benchmarks/mechanisms.py [--plants K ...] [MECHANISM | MECHANISM+MECHANISM ...]

Each is taken out in turn. A cell has the median loss over three seeds, in points of the upper bound. In brackets is the
range over the seeds of the whole search. All searches start from the same seed partition, on a simulated clock.
A candidate that is still under way counts with its relaxed volume, so that the moment of its proof does not decide.
"""

from __future__ import annotations

import argparse
import copy
from dataclasses import replace

import numpy as np
from harness import SEEDS, UNTUNED, random_plant, reached, seeded_state, simulate

from pwse_refine.methods.piecewise.tuning import PiecewiseTuning
from pwse_refine.search.state import State

# The part of the tuning that changes, and the values that switch the mechanism off.
MECHANISMS = {
    "remeshing": ("ascent", {"remeshes": False}),
    "free-slots": ("schedule", {"steep_free_slots": 0}),
    "unproved-parents": ("schedule", {"lead": np.inf}),
}
SECONDS = {3: 15.0, 4: 25.0}  # of one core, by the number of states


def tuning_without(mechanisms: list[str]) -> PiecewiseTuning:
    tuning = PiecewiseTuning()
    for name in mechanisms:
        part, values = MECHANISMS[name]
        tuning = replace(tuning, **{part: replace(getattr(tuning, part), **values)})
    return tuning


def shares(start: State, without: list[str]) -> list[float]:
    percentages = []
    seconds = SECONDS[start.problem.n]
    for seed in SEEDS:
        state = copy.deepcopy(start)
        state.method("piecewise").tuning = tuning_without(without)
        state.change(replace(state.options, seed=seed))
        simulate(state, 1, seconds)
        percentages.append(100 * reached(state) / state.upper_bound)
    return percentages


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
