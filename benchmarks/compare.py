"""Everything side by side, on one core: the two programs, growth with size, and all kinds of set.

python benchmarks/compare.py [FIGURE.png]
"""

from __future__ import annotations

import sys
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from harness import MAXIMAL, problem
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from pwse_refine.baselines.bound import kernel_bound
from pwse_refine.baselines.centring import centred
from pwse_refine.baselines.polytope import starting_polytopes
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.overlay import Overlay
from pwse_refine.geometry.partition import ConicPartition
from pwse_refine.kernel.admissible import stepped_back
from pwse_refine.kernel.iterates import predecessor
from pwse_refine.options import Options
from pwse_refine.refinement.drafting import Draft
from pwse_refine.refinement.preparation import setting_of
from pwse_refine.refinement.rules.dual import DualAscent
from pwse_refine.sdp.fan_program import FanProgram
from pwse_refine.sdp.literal import LiteralProgram
from pwse_refine.sdp.objectives import VolumeModel
from pwse_refine.sdp.setting import Setting
from pwse_refine.search.jobs import Seed, Solve
from pwse_refine.sets.fan_set import FanSet

Point = tuple[int, float, float]  # size, seconds, share


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def two_programs(setting: Setting) -> None:
    seed = Seed(None, 200, False)(setting)
    fan, start = seed.partition, Solve(seed.partition, seed.heights)(setting).solved.set
    model = VolumeModel.around(start, setting.frame)

    def fast() -> float:
        program = FanProgram(setting, fan)
        program.start(FanSet.polytope(fan, seed.heights))
        objective = model.quadratic(program.unknowns)
        while program.tighten((solution := program.solve(*objective)).set):
            pass
        return solution.objective

    def literal() -> float:
        program = LiteralProgram(setting, ConicPartition(fan.H))
        return program.maximise(program.volume(model))[1]

    (ours, quick), (theirs, slow) = timed(fast), timed(literal)
    print(
        f"{len(fan.cells)} cells: fan program {quick:.2f} s, literal {slow:.1f} s, ratio {slow / quick:.0f}; "
        f"optima {ours:.5f} and {theirs:.5f}",
        flush=True,
    )


def growth(setting: Setting) -> None:
    """One candidate, from its fan to its proof. Overlaps are the pairs of cells that no wall separates."""
    rows = []
    for pieces in (100, 300, 1000):
        seed = Seed(None, pieces, False)(setting)
        job, fan = Solve(seed.partition, seed.heights), seed.partition
        seconds = timed(job, setting)[1]
        pairs, overlay = timed(lambda fan: Overlay(fan.rays @ setting.model.A[0], fan).pairs(fan.cells), fan)
        tracemalloc.start()
        job(setting)
        rows.append((len(pairs[0]), seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(
            "{} cells: {} overlaps, {:.1f} s, {:.0f} MB of arrays; overlay {:.1f} ms".format(
                len(fan.cells), *rows[-1], 1e3 * overlay
            )
        )
    print(
        "Exponents in the overlaps: time {:.2f}, memory {:.2f}".format(
            *np.polyfit(np.log(rows)[:, 0], np.log(rows)[:, 1:], 1)[0]
        ),
        flush=True,
    )


def methods(name: str) -> tuple[dict[str, list[Point]], Setting]:
    system = problem(name)
    centre, start = timed(centred, system)
    model, limits, maximal = centre.model, centre.limits.irredundant(), MAXIMAL[name]
    curves = {
        "ellipsoid": [(1, start, centre.ellipsoid.volume / maximal)],
        "piecewise": [],
        "explicit kernel (not safe)": [],
    }
    starts, seconds = timed(starting_polytopes, system, centre, 1000)
    if starts.polytopes:
        steps, more = timed(stepped_back, model, limits, starts.polytopes[0], 1000)
        curves["polytope"] = [
            (
                len(found.rows),
                start + seconds + more * k / max(1, len(steps)),
                found.volume * model.unit_volume / maximal,
            )
            for k, found in enumerate(starts.polytopes[:1] + steps)
        ]
    iterate, spent = limits, 0.0
    with suppress(NumericalError):
        while spent < 3:
            iterate, seconds = timed(predecessor, model, iterate, limits, 2000)
            spent, volume = (
                spent + seconds,
                polytopes.volume(iterate.around(np.zeros(model.n)), 4096) * model.unit_volume,
            )
            curves["explicit kernel (not safe)"].append((len(iterate), spent, volume / maximal))
    bound, seconds = timed(kernel_bound, system, centre, 0)
    setting = setting_of(system, centre, bound.rows, Options())
    for pieces in (60, 200):
        began, seed = time.perf_counter(), Seed(None, pieces, False)(setting)
        best = Solve(seed.partition, seed.heights)(setting)
        for partition, _ in Draft(best.solved, DualAscent(), pieces, (0,))(setting).partitions:
            best = better if (better := Solve(partition, best.solved)(setting)).kept else best
        curves["piecewise"].append(
            (best.kept.pieces, start + seconds + time.perf_counter() - began, best.volume / maximal)
        )
    return curves, setting


def main() -> None:
    names, figure, settings = ("chain_4d", "chain_4d_fast", "switched_3d"), Figure((11, 6), layout="constrained"), {}
    for name, (by_size, by_time) in zip(names, figure.subplots(2, 3, sharey=True).T, strict=True):
        curves, settings[name] = methods(name)
        for label, points in curves.items():
            sizes, seconds, shares = np.array(points).T
            by_size.semilogx(sizes, shares, ".-", label=label)
            by_time.semilogx(seconds, shares, ".-")
            print(f"| {name} | {label} | {sizes[-1]:.0f} | {seconds[-1]:.1f} | {shares[-1]:.3f} |", flush=True)
        by_size.set(
            title=name,
            xlabel="pieces or facets",
            ylim=(0, 2),
            ylabel="share of the maximal volume" * (name == names[0]),
        )
        by_time.set(xlabel="seconds")
    figure.legend(*by_size.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "comparison.png", dpi=90)
    growth(settings["chain_4d"])
    two_programs(settings["chain_4d"])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
