"""Redraw the three figures of Legat, Raković and Jungers (2020): each set on the left, its polar on the right."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pwse_refine
from pwse_refine import paper

CIRCLE = np.c_[np.cos(np.linspace(0, 2 * np.pi, 1441)), np.sin(np.linspace(0, 2 * np.pi, 1441))]


def example_1() -> paper.PiecewiseSemiEllipsoid:
    rays = [(1, 0), (1, 1), (0, 1), (-1, 0), (0, -1), (1, 0)]
    cones = [paper.Cone.spanned_by(np.array(rays[k : k + 2], float)) for k in range(5)]
    Q = [[[1, 0], [0, 0]], [[0, 0], [0, 1]], np.eye(2), [[1, 1], [1, 1]], [[1, -0.5], [-0.5, 1]]]
    return paper.PiecewiseSemiEllipsoid(paper.ConicPartition(cones), Q, "gauge")


def main(path: Path) -> dict[str, float]:
    """Returns the area of each set."""
    problem = pwse_refine.load_problem(Path(__file__).parents[1] / "configs/paper.toml")
    box = paper.Polytope(problem.state.H, problem.state.h)
    partitions = {"quadrants": paper.ConicPartition.orthants(2), "first iterate": paper.iterate_partition(problem, 1)}
    rows = [
        {"Example 1": example_1()},
        {"limits": box, **{f"largest {kind}": paper.largest_ellipsoid(problem, kind) for kind in ("volume", "trace")}},
        {
            "limits": box,
            **{name: paper.solve(problem, p, objective="cones", margin=0).set for name, p in partitions.items()},
        },
    ]
    figure = Figure(figsize=(8, 11), layout="constrained")
    for (left, right), sets in zip(figure.subplots(3, 2), rows, strict=True):
        for name, found in sets.items():
            style = {"color": "0.6"} if name == "limits" else {}
            left.plot(*(CIRCLE / found.gauge(CIRCLE)[:, None]).T, label=name, **style)
            right.plot(
                *(CIRCLE / found.support(CIRCLE)[:, None]).T, **style
            )  # the polar's gauge is the support function
        left.set(aspect=1, xlabel="x1", ylabel="x2", title="set")
        right.set(aspect=1, xlabel="y1", ylabel="y2", title="polar")
        left.legend(loc="center")
    figure.savefig(path)
    return {name: found.volume for sets in rows for name, found in sets.items()}


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else "paper_figures.png")))
