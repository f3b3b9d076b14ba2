"""A seed that the user brings: another run's fan, or a partition file."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.edits import EditableFan
from pwse_refine.methods.piecewise.refinement.seeds import seed_fan
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.numerics.solvers.lp import LinearProgram


def given_fan(fan_problem: FanProblem, fan: Fan, pieces: int) -> EditableFan | None:
    """`fan` is in the user's coordinates, with or without the lifted inputs. One that cannot serve lends its rays."""
    W = fan_problem.model.W
    n = fan_problem.model.n
    if fan.n < n:
        fan = _times_orthants(fan, n)
    if fan.n == n:
        in_model = Fan(unit(fan.rays[:, :n] @ W), fan.cells)
        partition = EditableFan.of(_mirrored(in_model, fan_problem), fan_problem)
        if partition and partition.fits(pieces):
            return partition
    rays = fan.rays[:, :n] @ W
    rays = unit(rays[rays.any(axis=1)])
    heights = _heights(fan_problem.kernel, rays)
    limits = fan_problem.limit_facets
    seed = seed_fan(fan_problem, np.vstack([limits, rays / heights[:, None]]), pieces)
    return seed.partition if seed else None


def _mirrored(fan: Fan, fan_problem: FanProblem) -> Fan:
    """A file's rounding is taken out of opposite rays."""
    opposite = fan.rays[(fan.rays @ fan.rays.T).argmin(axis=1)]
    is_even = fan_problem.symmetric and np.abs(opposite + fan.rays).max() < 1e-7
    return Fan(unit(fan.rays - opposite), fan.cells) if is_even else fan


def _times_orthants(fan: Fan, n: int) -> Fan:
    rays = np.pad(fan.rays, ((0, 0), (0, n - fan.n)))
    cells = fan.cells
    for axis in np.eye(n)[fan.n :]:
        cells = np.vstack([np.c_[cells, np.full(len(cells), len(rays) + side)] for side in (0, 1)])
        rays = np.vstack([rays, axis, -axis])
    return Fan(rays, cells)


def _heights(F: Array, rays: Array) -> Array:
    program = LinearProgram(F, np.ones(len(F)))
    return np.array([program.maximum(ray) for ray in rays])
