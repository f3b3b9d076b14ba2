"""Do the duals earn their keep? Each group of rules gets the same seconds on one core, from the same seed."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from harness import problem, random_plant, simulate

from pwse_refine import refine

SECONDS = 15.0
GROUPS = "dual", "kernel", "random"


def main() -> None:
    named = (("chain_3d_fast", 50), ("switched_3d", 50), ("chain_4d", 120), ("cartpole_4d", 120))
    cases, ratios = [*((problem(name), size) for name, size in named), (random_plant(1), 30), (random_plant(2), 30)], []
    print("| Problem | Pieces | Seed | " + " | ".join(GROUPS) + " | dual / random |")
    for system, pieces in cases:
        start = refine(system, pieces, facets=1, steps=1, rounds=0, workers=0)._state
        gains, before = [], start.sets["piecewise"].volume
        for group in GROUPS:
            state = copy.deepcopy(start)
            state.change(replace(state.options, rules=(group,)))
            gains.append(100 * max(0, simulate(state, 1, SECONDS)[1][-1][1] - before) / start.upper_bound)
        ratios.append(gains[0] / max(gains[-1], 0.01))
        cells = [f"{before / start.upper_bound:.3f}", *(f"{gain:.2f}" for gain in gains), f"{ratios[-1]:.1f}"]
        print(f"| {system.name} | {pieces} | " + " | ".join(cells) + " |", flush=True)
    print(f"Median ratio: {np.median(ratios):.1f}")


if __name__ == "__main__":
    main()
