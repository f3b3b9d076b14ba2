"""Draw the manual's pictures again: `python docs/pictures.py`. The README's own command draws run.png."""

import contextlib
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser

import pwse_refine
from pwse_refine import paper

DOCS = Path(__file__).resolve().parent


def tutorial() -> None:
    for example in Sybil([PythonCodeBlockParser()]).parse(DOCS / "tutorial.md").examples():
        example.evaluate()


def fan_and_move() -> None:
    """The quadrants, and the same fan with one more pair of rays, each above the set that it gives."""
    problem = pwse_refine.load_problem(DOCS.parent / "configs/paper.toml")
    figure, panels = pyplot.subplots(2, 2, figsize=(7, 6.6), layout="constrained")
    circle = np.c_[np.cos(angles := np.linspace(0, 2 * np.pi, 721)), np.sin(angles)]
    quadrants = [[1, 0], [0, 1], [-1, 0], [0, -1]]
    for (above, below), added in zip(panels.T, ([], [[0.7, 0.7], [-0.7, -0.7]]), strict=True):
        safe = paper.solve(problem, paper.ConicPartition.over_facets(quadrants + added), objective="volume").set
        for ray in quadrants + added:
            above.annotate(
                "", ray, (0, 0), arrowprops={"arrowstyle": "->", "color": "red" if ray in added else "black"}
            )
        above.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect=1, xticks=[], yticks=[])
        above.set_title("With one more pair of rays" if added else "A fan of four cones", fontsize=10)
        below.fill([1, -1, -1, 1], [1, 1, -1, -1], color="0.93")
        below.fill(*(circle / safe.gauge(circle)[:, None]).T, color="#a6cee8")
        below.set(aspect=1, xlabel="x1", ylabel="x2")
        below.set_title(f"Its set has the area {safe.volume:.2f}", fontsize=10)
    figure.savefig("fan.png")


if __name__ == "__main__":
    with contextlib.chdir(DOCS / "img"):
        tutorial()
        fan_and_move()
