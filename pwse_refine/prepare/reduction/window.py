"""Close the open sides of the maximal set by a window. The way back adds the rays that every mode keeps."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.witness.recession import escaping_rays
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.geometry.sphere import radial_volume, round_frame
from pwse_refine.prepare.diagnosis import at_rest, open_sides
from pwse_refine.prepare.equilibria import LOW_LIMIT_WEIGHT
from pwse_refine.prepare.kernel.horizon import Horizon, depth_along_rays, horizon_depths
from pwse_refine.prepare.reduction.chain import ReductionStep, Restored
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.reading.limits import read_limits
from pwse_refine.sets.base import ConvexSet, Polyhedral
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.unbounded import UnboundedSet

_WINDOW = 4.0  # times the reach of the maximal set's corners
_LONGEST_SLIDES = 1e6, 1e3, 0.0  # towards a far limit, in widths of the set, to try in turn
_INWARD = 1e-4  # a pull away from the open sides, so that the furthest corner is a finite one


@dataclass(frozen=True, eq=False)
class InWindow(ReductionStep):
    ends: Array  # lower and upper (2, n), infinite where there is none
    rays: Array
    outer: Problem  # with every limit of the user's, the far ones too
    has_far_limits: bool

    def forward(self, problem: Problem) -> Problem:
        return windowed(problem, self.ends)

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        for wider in self._widenings(restored.set, facets):
            try:
                volume = max(restored.volume, self._volume_inside(wider, restored.set))
            except NumericalError:
                continue
            yield replace(restored, set=wider, volume=volume, is_whole=False)
        yield replace(restored, needs_proof=False)

    def _widenings(self, inner: ConvexSet, facets: int) -> Iterator[ConvexSet]:
        if not np.isfinite(self.ends).any():
            return
        if isinstance(inner, Polytope) and inner.n <= polytopes.MOST_HULL_STATES:
            for longest in _LONGEST_SLIDES if self.has_far_limits else (0.0,):
                sweeps = [(ray, np.inf) for ray in self.rays] + self._towards_far_limits(inner, longest)
                with suppress(NumericalError):
                    if sweeps and (swept := _swept(inner, sweeps)).pieces <= facets:
                        yield swept
        elif len(self.rays) and not isinstance(inner, Polyhedral):
            wider = UnboundedSet(inner, Quotient.along(np.zeros((0, inner.n))), self.rays)
            wider.certificate = inner.certificate
            yield wider

    def _towards_far_limits(self, inner: Polytope, longest: float) -> list[tuple[Array, float]]:
        """The axes that every mode keeps, and how far the set may slide along each: at most `longest` widths."""
        limits = self.outer.state
        sweeps = []
        for side, k in np.argwhere(np.isfinite(self.ends)) if longest else ():
            axis = np.eye(inner.n)[k] * (2 * side - 1)
            ahead = limits.H @ axis > 0
            is_kept = all(np.count_nonzero(A[:, k]) <= 1 and abs(A[k, k]) <= 1 for A, _ in self.outer.modes)
            if is_kept and ahead.any():
                room = (limits.h[ahead] - inner.support(limits.H[ahead])) / (limits.H[ahead] @ axis)
                length = min(room.min() / 2, longest * (inner.support(axis) + inner.support(-axis)))
                if length > 0:
                    sweeps.append((axis, length))
        return sweeps

    def _volume_inside(self, wider: ConvexSet, inner: ConvexSet) -> float:
        limits = windowed(self.outer, self.ends).state
        walls = Halfspaces(limits.H, limits.h).around(inner.center)
        if isinstance(wider, Polytope):
            return polytopes.volume(np.vstack([wider.F, walls]) @ inner.frame) * abs(float(np.linalg.det(inner.frame)))

        def gauge(Z: Array) -> Array:
            return np.asarray(np.maximum(wider.gauge(inner.center + Z), polytopes.gauge(walls, Z)))

        return radial_volume(gauge, round_frame(gauge, inner.frame, 1), 2 ** min(13, 7 + 2 * inner.n))


def window_for(problem: Problem) -> tuple[Array, Array]:
    """Lower and upper ends (2, n), infinite where the maximal set ends by itself; and directions that may be rays."""
    model = at_rest(problem)
    n = problem.n
    depth, loose = open_sides(model)
    if loose.any():  # a wide limit can make a poor unit, in which a long side looks open
        loose &= open_sides(at_rest(problem, LOW_LIMIT_WEIGHT))[1]
    sides = np.vstack([-np.eye(n), np.eye(n)])
    window = np.outer([-1, 1], np.full(n, np.inf))
    if not loose.any():
        return window, np.zeros((0, n))
    horizon = Horizon(model, min(max(depth, 4), horizon_depths(n)[1], depth_along_rays(model)))
    inward = -_INWARD * loose.ravel() @ sides
    corners = [horizon.furthest(aim + inward) for aim in np.vstack([sides[~loose.ravel()], model.F])]
    reach = np.abs([np.ones(n), *(corner for corner in corners if corner is not None)]).max(axis=0)
    middle = model.center if problem.center is None else problem.center
    ends = middle + np.outer([-1, 1], _WINDOW * reach * model.W.diagonal())
    step = 10.0 ** np.floor(np.log10(ends[1] - ends[0]) - 1)  # round numbers are easier to state
    ends = np.array([np.floor(ends[0] / step), np.ceil(ends[1] / step)]) * step
    try:
        far = horizon.extremes(sides[loose.ravel()], t=0, box=1).round(9) @ model.W.T
    except NumericalError:
        far = sides[:0]
    far = far[far.any(axis=1)]
    return np.where(loose, ends, window), np.vstack(
        [sides[loose.ravel()], (far / np.abs(far).max(axis=1)[:, None]).round(4)]
    )


def windowed(problem: Problem, window: Array) -> Problem:
    if not np.isfinite(window).any():
        return problem
    table = {"lower": window[0], "upper": window[1], "names": [f"x{k}" for k in range(problem.n)]}
    walls = read_limits(table, "state", problem.n)
    walls = replace(walls, labels=("the window",) * len(walls.h))
    return problem.derived(replace(problem.system, state=problem.state & walls), center=problem.center)


def invariant_rays(problem: Problem, candidates: Array) -> Array:
    """Candidates whose cone may be added to any invariant set. Axes come first, since they round nothing."""
    candidates = candidates[np.sort(distinct_rows(candidates + 0.0)[0])] if len(candidates) else candidates
    axes = _largest_cone(problem, candidates[np.count_nonzero(candidates, axis=1) == 1])
    return axes if len(axes) else _largest_cone(problem, candidates)


def _largest_cone(problem: Problem, rays: Array) -> Array:
    try:
        while len(rays) and (escaping := escaping_rays(problem, rays)):
            rays = np.delete(rays, escaping, axis=0)
    except NumericalError:
        return rays[:0]
    return rays


def _swept(inner: Polytope, sweeps: list[tuple[Array, float]]) -> Polytope:
    """The polytope plus a segment or ray along each direction: its facets, moved, and those of its outline."""
    W = np.diag(np.linalg.norm(inner.frame, axis=1))
    H = inner.H
    room = inner.h - inner.H @ inner.center
    for direction, _ in sweeps:
        along = H @ direction
        outline = Halfspaces(np.c_[H @ W, along / np.linalg.norm(np.linalg.solve(W, direction))], room).without_last()
        outline = outline.irredundant()
        sides = outline.H @ np.linalg.inv(W)
        if np.count_nonzero(direction) == 1:  # along an axis it is exactly flat
            sides[:, direction != 0] = 0
        H = np.vstack([H[along != 0], sides])
        room = np.r_[room[along != 0], outline.h]
    h = room + H @ inner.center + sum(np.where(H @ d > 0, length, 0) * (H @ d).clip(0) for d, length in sweeps)
    swept = Polytope(H[np.isfinite(h)], h[np.isfinite(h)], inner.center)
    if "pace" in inner.certificate:
        swept.certificate = {"pace": inner.certificate["pace"]}
    return swept
