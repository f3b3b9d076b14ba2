"""The piecewise set against our strongest polytope, at equal size and equal time.

    python benchmarks/compare.py [PROBLEM ...]

Both come from one run on two cores. A piece holds 2 n^2 numbers in a set file and a facet n + 1, so the polytope is
given as many facets as make the two files the same size. An ellipsoid of the hull holds n^2.
"""

from __future__ import annotations

import sys

from harness import MAXIMAL, problem

from pwse_refine import refine
from pwse_refine.report.costs import cost_of

SECONDS = 30
CASES = {"chain_3d_fast": 50, "chain_3d_fast_gust": 50, "switched_3d": 50, "chain_4d_fast": 120, "chain_4d": 120}


def main() -> None:
    kinds = "ellipsoid", "piecewise", "polytope", "implicit", "hull"
    print("| Problem | Pieces | Facets | " + " | ".join(map(str.title, kinds)) + " |")
    for name in sys.argv[1:] or CASES:
        system, pieces = problem(name), CASES.get(name, 100)
        facets = 2 * system.n**2 * pieces // (system.n + 1)
        result, cells = refine(system, pieces, SECONDS, facets=facets, ellipsoids=2 * pieces, sets=kinds, workers=2), []
        for found in (getattr(result, kind) for kind in kinds):
            cells.append(
                found and "{:.3f} ({}; {})".format(found.volume / MAXIMAL[name], *cost_of(system, found).cells())
            )
        print(f"| {name} | {pieces} | {facets} | " + " | ".join(cell or "none" for cell in cells) + " |", flush=True)


if __name__ == "__main__":
    main()
