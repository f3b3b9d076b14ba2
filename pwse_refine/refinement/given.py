"""A seed that the user brings: another run's fan, or a partition file."""

from __future__ import annotations

import numpy as np

from pwse_refine.arrays import Array, unit
from pwse_refine.geometry.fan import Fan
from pwse_refine.refinement.edits import EditableFan
from pwse_refine.refinement.seeds import seed_fan
from pwse_refine.sdp.setting import Setting
from pwse_refine.solvers.lp import LinearProgram


def given_fan(setting: Setting, fan: Fan, pieces: int) -> EditableFan | None:
    """`fan` is in the user's coordinates, with or without the lifted inputs. One that cannot serve lends its rays."""
    W, n = setting.model.W, setting.model.n
    if fan.n < n:
        fan = _times_orthants(fan, n)
    own = Fan(unit(fan.rays[:, :n] @ W), fan.cells) if fan.n == n else None
    if (found := EditableFan.of(own and _mirrored(own, setting), setting)) and found.fits(pieces):
        return found
    rays = fan.rays[:, :n] @ W
    rays = unit(rays[rays.any(axis=1)])
    heights = _heights(setting.kernel, rays)
    limits = setting.model.F / setting.model.f[:, None]
    seed = seed_fan(setting, np.vstack([limits, rays / heights[:, None]]), pieces)
    return seed.partition if seed else None


def _mirrored(fan: Fan, setting: Setting) -> Fan:
    """A file's rounding is taken out of opposite rays."""
    opposite = fan.rays[(fan.rays @ fan.rays.T).argmin(axis=1)]
    is_even = setting.symmetric and np.abs(opposite + fan.rays).max() < 1e-7
    return Fan(unit(fan.rays - opposite), fan.cells) if is_even else fan


def _times_orthants(fan: Fan, n: int) -> Fan:
    rays, cells = np.pad(fan.rays, ((0, 0), (0, n - fan.n))), fan.cells
    for axis in np.eye(n)[fan.n :]:
        cells = np.vstack([np.c_[cells, np.full(len(cells), len(rays) + side)] for side in (0, 1)])
        rays = np.vstack([rays, axis, -axis])
    return Fan(rays, cells)


def _heights(F: Array, rays: Array) -> Array:
    program = LinearProgram(F, np.ones(len(F)))
    return np.array([program.maximum(ray) for ray in rays])
