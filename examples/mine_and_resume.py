"""Run a search, read its duals with xarray, make a rule of what they show, and resume with that rule."""

import tempfile
from pathlib import Path

import numpy as np
import xarray

import pwse_refine
from pwse_refine import Edit, Parent, Rule


class InsertWhereItKeptBinding(Rule):
    """Add rays near directions in which invariance has bound, in proportion to their multipliers."""

    def __init__(self, directions: np.ndarray, multipliers: np.ndarray) -> None:
        self.directions, self.chances = directions, multipliers / multipliers.sum()

    def propose(self, parent: Parent, rng: np.random.Generator) -> list[Edit]:
        chosen = parent.normals(rng.choice(self.directions, size=3, p=self.chances))
        return [Edit.insert(y + 0.2 * rng.standard_normal(len(y))) for y in chosen]


def main(folder: Path) -> tuple[float, float]:
    """Returns the volume before and after."""
    problem = pwse_refine.load_problem(Path(__file__).parents[1] / "configs/chain_3d.toml")
    first = pwse_refine.refine(problem, pieces=20, rounds=1, workers=0, out=folder / "run.zarr")
    first.mine(folder / "duals.zarr")

    duals = xarray.open_zarr(folder / "duals.zarr", chunks=None)
    print(duals.limit_elasticity.isel(round=-1).to_series().sort_values(ascending=False))
    cuts = duals[["cut_direction", "cut_multiplier"]].stack(binding=["round", "cut"]).dropna("binding")
    rule = InsertWhereItKeptBinding(cuts.cut_direction.values.T, cuts.cut_multiplier.values)

    second = pwse_refine.resume(folder / "run.zarr", pieces=40, rounds=4, workers=0, rules=[rule])
    return first.piecewise.volume, second.piecewise.volume


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("The volume grew from {:.4f} to {:.4f}".format(*main(Path(scratch))))
