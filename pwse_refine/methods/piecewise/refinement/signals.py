"""Where the duals say that a fan should change."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.program.duals import Duals
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.fan import Fan, opposites, upper_half
from pwse_refine.sets.fan_set import FanSet

LEAST_KINK = 1e-3  # smaller ones are within the error of a loose solve, and count much alike


def distance_to_rays(fan: Fan, Y: Array) -> Array:
    return np.asarray(np.sqrt((2 - 2 * (unit(Y) @ fan.rays.T).max(axis=1)).clip(0)))


def wall_middles(fan: Fan) -> Array:
    near, slot, _, _ = fan.walls
    return np.asarray(fan.R[near].sum(axis=1) - fan.R[near, slot])


def unmirrored(fan_problem: FanProblem, Y: Array) -> Array:
    """Which directions to edit at. In a symmetric program, an edit at one of a pair is made at both."""
    return np.asarray(upper_half(Y) | (not fan_problem.symmetric))


def with_mirrors(fan_problem: FanProblem, fan: Fan, by_ray: Array, sign: int = 1) -> Array:
    """In a symmetric program one ray of each pair carries the duals of both."""
    return by_ray + sign * by_ray[opposites(fan.rays)] if fan_problem.symmetric else by_ray


def wanted_rays(fan_problem: FanProblem, fan_set: FanSet, duals: Duals) -> tuple[Array, Array]:
    """Where invariance binds at y, the set needs a facet along `A'y`, the more so the further that is from a ray."""
    images = fan_problem.images(duals.directions, duals.modes)
    real = np.linalg.norm(images, axis=1) > 1e-9
    Y = np.vstack([images[real], duals.directions])
    weights = np.r_[duals.weights[real], duals.weights]
    return Y, weights * distance_to_rays(fan_set.fan, Y) ** 2


def kinks(fan_set: FanSet, curvature: bool = False) -> Array:
    """For each wall, how far the slopes of the two forms differ towards the nearer of the rays off it.

    With `curvature` their values at that ray count too, so that zero means one form on both sides.
    """
    fan = fan_set.fan
    near, near_slot, far, far_slot = fan.walls
    R = fan.R / np.sqrt(fan_set.C.diagonal(axis1=1, axis2=2).clip(1e-12))[:, :, None]
    beyond = np.stack([R[near, near_slot], R[far, far_slot]], axis=2)
    change = (fan_set.Q[far] - fan_set.Q[near]) @ beyond
    gaps = np.abs((R[near] * (np.arange(fan.n) != near_slot[:, None])[:, :, None]) @ change).max(axis=1)
    if curvature:
        gaps = np.maximum(gaps, np.abs((beyond * change).sum(axis=1)))
    return np.asarray(gaps.min(axis=1))


def wall_strain(gaps: Array, duals: Duals, largest_gap: float) -> Array:
    """A wall with a large dual wants to fold the other way. Where the forms agree, flipping it loses nothing.

    `gaps` are the set's `kinks`, with curvature.
    """
    return np.asarray(duals.walls.clip(0) / (gaps + LEAST_KINK) ** 2 * (gaps < largest_gap))


def ray_worth(fan_problem: FanProblem, fan_set: FanSet, duals: Duals) -> Array:
    """The load on each ray, times how sharply the support function bends around it."""
    fan = fan_set.fan
    near, slot, _, _ = fan.walls
    on_wall = np.arange(fan.n) != slot[:, None]
    rays = fan.cells[near][on_wall]
    bends = np.repeat(kinks(fan_set), fan.n - 1)
    bend = np.bincount(rays, bends, len(fan.rays)) / np.bincount(rays, minlength=len(fan.rays)).clip(1)
    return np.asarray(with_mirrors(fan_problem, fan, duals.ray_loads) * (bend + LEAST_KINK))
