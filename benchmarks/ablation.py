"""Do the duals earn their keep, and does width pay?

python benchmarks/ablation.py [rules] [width]
"""

from __future__ import annotations

import copy
import sys

import numpy as np
from harness import continued, problem

from pwse_refine import Problem
from pwse_refine.options import Options
from pwse_refine.search.state import State

CANDIDATES = 40


def random_plant(seed: int) -> Problem:
    """A plant that no rule was tuned on."""
    rng, box = np.random.default_rng(seed), {"lower": -1, "upper": 1}
    A, B = rng.standard_normal((3, 3)), rng.standard_normal((3, 1))
    return Problem(A, B, continuous=True, sample_time=0.1, state=box, input=box, name=f"random plant {seed}")


def seeded(system: Problem, pieces: int) -> State:
    return continued(State(system, Options(pieces=pieces, facets=200)), 0)


def gain(start: State, rules: str, seed: int) -> tuple[float, float]:
    """Points of the upper bound that the first `CANDIDATES` candidates add to the seed, and their seconds."""
    state, first = copy.deepcopy(start), len(start.candidates)
    for rounds in range(1, 4 * CANDIDATES):
        if len(state.candidates) < first + CANDIDATES:
            continued(state, rounds, rules=(rules,), seed=seed)
    log, before = state.candidates[first : first + CANDIDATES], start.history["volume"][0]
    return 100 * (log["volume"][log["outcome"] == 0].max(initial=before) - before) / start.upper_bound, log[
        "seconds"
    ].sum()


def rules() -> None:
    named = (("chain_3d_fast", 50), ("switched_3d", 50), ("chain_4d", 120), ("cartpole_4d", 120))
    print("| Problem | Pieces | Seed | dual | random | Ratio | Seconds, dual / random |")
    ratios = []
    for system, pieces in [
        *((problem(name), size) for name, size in named),
        (random_plant(1), 30),
        (random_plant(2), 30),
    ]:
        start = seeded(system, pieces)
        dual, blind = (np.mean([gain(start, group, seed) for seed in range(3)], axis=0) for group in ("dual", "random"))
        ratios.append(dual[0] / max(blind[0], 1e-9))
        row = (
            f"{start.history['volume'][0] / start.upper_bound:.3f} | {dual[0]:.2f} | {blind[0]:.2f} | {ratios[-1]:.1f}"
        )
        print(f"| {system.name} | {pieces} | {row} | {dual[1]:.0f} / {blind[1]:.0f} |", flush=True)
    print(f"Median ratio: {np.median(ratios):.1f}")


def width() -> None:
    print("| Problem | Pieces | Batch 8, 25 rounds | Batch 32, 10 rounds |")
    for name, pieces in (("chain_3d_fast", 50), ("chain_4d", 120)):
        start = seeded(problem(name), pieces)
        ends = [continued(copy.deepcopy(start), rounds, batch=batch) for batch, rounds in ((8, 25), (32, 10))]
        shares = " | ".join(f"{end.history['volume'][-1] / start.upper_bound:.4f}" for end in ends)
        print(f"| {name} | {pieces} | {shares} |", flush=True)


if __name__ == "__main__":
    for study in (rules, width):
        if study.__name__ in sys.argv or len(sys.argv) == 1:
            study()
