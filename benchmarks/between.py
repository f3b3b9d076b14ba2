"""What it costs to keep the limits between the samples.

python benchmarks/between.py cost    # volume and time at equal rounds, over three seeds
python benchmarks/between.py kinds   # the first sets of each problem in configs/ that states the sampled model alone
"""

import sys
import time
import tomllib
from pathlib import Path

import numpy as np

from pwse_refine import refine
from pwse_refine.problem.problem import problem_from_table

CONFIGS = Path(__file__).parent.parent / "configs"
KINDS = "ellipsoid", "polytope", "piecewise", "implicit", "hull"


def measured(name, between_samples, **options):
    """The volume of each kind, NaN where there is none; then the processor's seconds, with the reading."""
    table = tomllib.loads((CONFIGS / f"{name}.toml").read_text())
    table["system"]["between_samples"] = between_samples
    started = time.process_time()
    run = refine(problem_from_table(table, name), workers=0, **options)
    seconds = time.process_time() - started
    return [getattr(run, kind).described["volume"] if getattr(run, kind) else np.nan for kind in KINDS] + [seconds]


def print_row(name, *figures):
    print(f"| {name} | " + " | ".join(figures) + " |", flush=True)


def cost():
    print_row("Problem", *KINDS, "time")
    for name in ("chain_3d_fast", "chain_3d_fast_gust", "chain_4d_fast"):
        options = {"rounds": 6, "batch": 4, "sets": KINDS}
        runs = np.array([[measured(name, own, seed=seed, **options) for own in (True, False)] for seed in range(3)])
        ratios = (runs[:, 0] / runs[:, 1]).T
        print_row(name, *(f"{np.median(own):.3f} ({own.min():.3f} to {own.max():.3f})" for own in ratios))


def kinds():
    print_row("Problem", *KINDS, "time")
    for path in sorted(CONFIGS.glob("*.toml")):
        if "between_samples = false" in path.read_text():
            always, sampled = (np.array(measured(path.stem, own, rounds=0)) for own in (True, False))
            cells = np.where(np.isnan(always), "LOST", [f"{own:.3f}" for own in always / sampled])
            print_row(path.stem, *np.where(np.isnan(sampled), "", cells))


if __name__ == "__main__":
    {"cost": cost, "kinds": kinds}[sys.argv[1]]()
