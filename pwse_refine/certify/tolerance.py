"""What "within tolerance" allows a set that has no proof, and the slow escapes that it never allows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from pwse_refine.arrays import Array, unit
from pwse_refine.certify.proof.piecewise import Relief
from pwse_refine.certify.proof.scene import Scene
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import NumericalError
from pwse_refine.exact.balls import Ball
from pwse_refine.geometry.sphere import directions
from pwse_refine.sets.base import TOLERANCE, ConvexSet
from pwse_refine.sets.polytope import Polytope
from pwse_refine.systems.limits import Limits
from pwse_refine.systems.problem import Problem

SLOW = 1e-4  # a step that is this small a share of the set could hide an escape behind the tolerance
_SIZEABLE = 1e-2  # of a state's own speed


def _lengths(H: Array, h: Array, widths: Array) -> Array:
    """What a tolerance on each row is a share of: the set's width, unless a far limit has blown that up."""
    own = np.where(np.abs(h) > 1e-12 * widths, np.abs(h), np.abs(H).max(axis=1, initial=0))
    return np.asarray(np.minimum(widths, 1e3 * own))


def widened(problem: Problem, safe: ConvexSet) -> tuple[Problem, float]:
    """The problem with the tolerance added to its state limits, and the share of it that the set uses."""

    def wider(limits: Limits) -> tuple[Limits, Array]:
        H = limits.H[:, : problem.n]
        top = safe.support(H) if len(H) else np.zeros(0)
        widths = top + safe.support(-H) if len(H) else top
        if not np.isfinite(top).all():
            raise NumericalError("the set is unbounded towards a limit")
        widths = np.where(np.isfinite(widths), widths, top - H @ safe.center)
        lengths = _lengths(
            limits.H, limits.h, np.where(limits.H[:, problem.n :].any(axis=1), widths + np.abs(limits.h), widths)
        )
        return Limits(limits.H, limits.h + TOLERANCE / 3 * lengths, limits.labels, limits.names), (
            top - limits.h
        ) / lengths.clip(1e-300)

    state, used = wider(problem.state)
    system = replace(problem.system, state=state, joint=wider(problem.joint)[0])
    return problem.derived(system), float(used.max(initial=0))


def facet_allowance(problem: Problem, found: Polytope, growth: float, stated: Limits) -> Array:
    """How far past each facet the next state may be: never a sizeable share of the fastest step across it.

    `stated` are the user's state limits, before they were widened.
    """
    scene, room = Scene(problem, found.center, found.frame), found.h - found.H @ found.center
    H, lengths = Ball(found.H) @ found.frame, _lengths(found.H, _offset_sizes(stated, found, room), room)
    speeds = [
        np.linalg.norm(H.mid @ change, axis=1) + np.abs(scene.load(k, H).mid)
        for k, change in enumerate(scene.change.mid)
    ]
    return np.asarray(np.clip(_SIZEABLE * np.max(speeds, axis=0), growth / 300 * lengths, growth * lengths))


def _offset_sizes(limits: Limits, found: Polytope, room: Array) -> Array:
    """A facet may pass the origin by chance. Its offset counts as no less than the nearest limit on its states."""
    H, h = np.abs(limits.H), np.abs(limits.h)
    reach = np.where(h > 0, h, H.max(axis=1, initial=0))[:, None] / H.clip(1e-100)
    nearest = np.where(H > 0, reach, np.inf).min(axis=0, initial=np.inf)
    seen = (np.abs(found.H) * np.linalg.norm(found.frame, axis=1) > 1e-13 * room[:, None]) & np.isfinite(nearest)
    least = np.where(seen, np.abs(found.H) * np.where(np.isfinite(nearest), nearest, 0), np.inf).min(axis=1)
    return np.asarray(np.maximum(np.abs(found.h), np.where(seen.any(axis=1), least, 0)))


def speed(scene: Scene) -> float:
    """The longest step with no input, as a share of the set's size."""
    loads = scene.drift.norm() + scene.pushes.norm().max(axis=2).sum(axis=1)
    return float((np.linalg.norm(scene.change.mid, 2, axis=(1, 2)) + loads).max())


def refute_creeping(scene: Scene, safe: ConvexSet) -> None:
    """Look along the slow modes of each A for a boundary state whose every step points clearly outward."""
    for mode, change in enumerate(scene.change.mid):
        _, basis, count = schur(change.T, sort=lambda real, imaginary: np.hypot(real, imaginary) < SLOW)
        if not count:
            continue
        basis, relief = basis[:, :count].T, Relief.of(scene, mode, 1e4)
        Y = np.vstack([_slow_directions(basis, change, B) for B in (scene.B.mid[mode][:, :0], scene.B.mid[mode])])
        Y = Y[np.abs(Y @ relief.lines.mid.T).max(axis=1, initial=0) < 1e-12]
        if not len(Y):
            continue
        # Of the states that touch the plane of y, those that move out fastest.
        Z = (safe.touching((Y + 1e-7 * unit(Y @ change)) @ scene.inverse.mid) - scene.center) @ scene.inverse.mid.T
        load, help_ = scene.load(mode, Ball(Y)).mid, (relief.points.mid @ Y.T).max(axis=1).sum(axis=0)
        outward = (Y @ change * Z).sum(axis=1) + load - help_
        own_speed = np.linalg.norm(Y @ change, axis=1) * np.linalg.norm(Z, axis=1) + np.abs(load - help_)
        noise = 1e-14 * (np.linalg.norm(np.abs(Y) @ np.abs(change), axis=1) * np.linalg.norm(Z, axis=1) + np.abs(load))
        noise += 1e-14 * np.abs(Y) @ relief.points.size.max(axis=1).sum(axis=0) * (np.abs(help_) > 0)
        for k in np.flatnonzero(outward > _SIZEABLE * own_speed + noise)[:1]:
            reason = f"in mode {mode} this state leaves slowly, but at a sizeable share of its own speed"
            raise Rejection("invariance", reason, Y[k] @ scene.inverse.mid, scene.state(Z[k]))


def _slow_directions(basis: Array, change: Array, B: Array) -> Array:
    """Directions in the span of `basis` that the inputs B do not move, and that the plant itself moves slowly."""
    left, sizes, _ = np.linalg.svd(basis @ unit(B.T).T)
    basis = left[:, np.count_nonzero(sizes > 1e-9) :].T @ basis
    if len(basis):
        left, sizes, _ = np.linalg.svd(basis @ change, full_matrices=False)
        basis = left[:, sizes < SLOW].T @ basis
    if not len(basis):
        return np.asarray(basis)
    eigenvectors = np.linalg.eig((basis @ change @ basis.T).T)[1].real.T
    spread = np.vstack([np.eye(len(basis)), eigenvectors, directions(len(basis), 32 if len(basis) > 1 else 2)])
    return np.asarray(unit(np.vstack([spread, -spread]) @ basis))
