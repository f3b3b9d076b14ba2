"""A refinement rule of your own is one small class."""

from pathlib import Path

import numpy as np

import pwse_refine
from pwse_refine import Edit, Parent, Rule


class SplitWhereItBinds(Rule):
    """Add a ray halfway between a binding direction and its image."""

    def propose(self, parent: Parent, rng: np.random.Generator) -> list[Edit]:
        directions, images, duals = parent.binding
        chosen = rng.choice(len(duals), p=duals / duals.sum())
        return [Edit.insert(directions[chosen] + images[chosen])]


def main() -> list[float]:
    """Returns the volume after each round."""
    problem = pwse_refine.load_problem(Path(__file__).parents[1] / "configs/chain_3d.toml")
    return pwse_refine.refine(problem, pieces=40, rounds=4, workers=0, rules=[SplitWhereItBinds()]).history


if __name__ == "__main__":
    print(main())
