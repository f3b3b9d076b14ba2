"""Do the duals pay? Each group of rules gets the same seconds on one core, from the same seed partition.

    python benchmarks/ablation.py [SEEDS]

The plants are random ones that no rule was tuned on. Gains are in points of the upper bound.
"""

from __future__ import annotations

import copy
import sys
from dataclasses import replace

import numpy as np
from harness import SEEDS, random_plant, reached, seeded_state, simulate, spread

SECONDS = 15.0
PIECES = 30
GROUPS = "dual", "kernel", "random"


def main() -> None:
    print("| Plant | Seed partition | " + " | ".join(GROUPS) + " | dual / random |")
    for plant in (1, 2):
        start = seeded_state(random_plant(plant), PIECES)
        before = start.sets["piecewise"].volume
        gains: dict[str, list[float]] = {group: [] for group in GROUPS}
        for group in GROUPS:
            for seed in range(int(sys.argv[1])) if sys.argv[1:] else SEEDS:
                state = copy.deepcopy(start)
                state.change(replace(state.options, rules=(group,), seed=seed))
                simulate(state, 1, SECONDS)
                gains[group].append(100 * (reached(state) - before) / start.upper_bound)
        ratio = np.median(gains["dual"]) / max(np.median(gains["random"]), 0.01)
        cells = [
            f"{before / start.upper_bound:.3f}",
            *(spread(by_seed, ".1f") for by_seed in gains.values()),
            f"{ratio:.1f}",
        ]
        print(f"| {plant} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
