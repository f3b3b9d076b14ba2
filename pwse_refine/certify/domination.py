"""Prove `h_target(A'y) <= h_source(y) + relief.y` on simplicial cones, or find a direction that breaks it.

Each cone is paired with every target cell that its image can meet. A pair is settled when a quadratic
lower bound on the slack is copositive. Otherwise the cone is divided, along a wall of the target cell if
the lowest point lies beyond one, and parts that fall outside the cell are dropped.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.arrays import Array, applied, chunks, dots, forms, outer
from pwse_refine.certify.copositive import lowest_points
from pwse_refine.certify.verdict import Rejection
from pwse_refine.deadline import check_time
from pwse_refine.geometry.overlay import halved
from pwse_refine.sets.base import TOLERANCE
from pwse_refine.sets.fan_set import FanSet

_ON_WALL = 1e-11
_BATCH = 20_000
_MOST_CONES = 200_000_000
_MOST_DIVISIONS = 200


@dataclass(frozen=True, eq=False)
class Claim:
    """On the cone with the rays `R[s]`: `h_source^2` is the form `Q[s]`, and `relief[s].y >= 0`."""

    R: Array
    Q: Array
    relief: Array
    A: Array
    target: FanSet

    def counterexamples(self) -> Array:
        """Directions that break the claim, worst first. None, if it is proved."""
        walls = self.target.fan.H @ self.A.T
        walls /= np.linalg.norm(self.target.fan.H, axis=2, keepdims=True)
        ahead = self.A @ self.target.Q @ self.A.T
        tested, found = 0, [np.zeros((0, self.R.shape[2] + 1))]
        doubtful = self._beyond_convexity()
        for part in chunks(len(doubtful), len(walls), 4_000_000):
            source, cell = self._pairs(doubtful[part], walls)
            pending = [(self.R[source[p]], source[p], cell[p], 0) for p in chunks(len(cell), 1, _BATCH)]
            while pending and sum(map(len, found)) < 200:
                check_time()
                R, source, cell, depth = pending.pop()
                tested += len(R)
                if tested > _MOST_CONES or depth > _MOST_DIVISIONS:
                    if sum(map(len, found)):
                        break
                    raise Rejection("invariance", "it could be neither proved nor refuted")
                broken, R, parent = self._divide(R, source, walls[cell], ahead[cell])
                found.append(broken)
                batches = chunks(len(R), 1, _BATCH) if len(R) else ()
                pending += [(R[p], source[parent[p]], cell[parent[p]], depth + 1) for p in batches]
        rows = np.vstack(found)
        return np.asarray(rows[np.argsort(-rows[:, -1], kind="stable"), :-1])

    def _beyond_convexity(self) -> Array:
        """The cones that the chords of the convex `h_target` do not settle."""
        chords = self.target.support(self.R.reshape(-1, self.R.shape[2]) @ self.A).reshape(self.R.shape[:2])
        here, relief = self.R @ self.Q @ self.R.transpose(0, 2, 1), applied(self.R, self.relief).clip(0)
        S = _square_from_below(here, relief) - outer(chords, chords) * (1 + TOLERANCE) ** 2
        return np.flatnonzero(~(lowest_points(S)[0] >= 0))

    def _pairs(self, part: Array, walls: Array) -> tuple[Array, Array]:
        """All pairs but those where a wall of the cell has every ray of the cone strictly behind it."""
        R = self.R[part]
        rays, index = np.unique(R.reshape(-1, self.R.shape[2]), axis=0, return_inverse=True)
        apart = np.zeros((len(R), len(walls)), bool)
        for wall in walls.transpose(1, 2, 0):
            apart |= (rays @ wall < -_ON_WALL)[index.reshape(R.shape[:2])].all(axis=1)
        source, cell = np.nonzero(~apart)
        return part[source], cell

    def _divide(self, R: Array, source: Array, walls: Array, ahead: Array) -> tuple[Array, Array, Array]:
        """One step on a batch: counterexamples with their excess, the halves of the open cones, and their parents."""
        side = walls @ R.transpose(0, 2, 1)
        side[np.abs(side) < _ON_WALL] = 0
        # A cone that only touches the cell is covered by other cells, and h is continuous.
        live = np.flatnonzero(~((side.max(axis=2) <= 0) & (side.min(axis=2) < 0)).any(axis=1))
        Rt = R[live].transpose(0, 2, 1)
        here, there = R[live] @ self.Q[source[live]] @ Rt, R[live] @ ahead[live] @ Rt
        relief = applied(R[live], self.relief[source[live]]).clip(0)
        S = _square_from_below(here, relief) - there
        if not np.isfinite(S).all():
            raise Rejection("invariance", "the numbers overflow")
        open_ = np.flatnonzero(S.min(axis=(1, 2)) < 0)
        value, w = lowest_points(S[open_])
        open_, w = open_[value < 0], w[value < 0]
        here, there, relief, live = here[open_], there[open_], relief[open_], live[open_]
        R, side = R[live], side[live]

        at_lowest = applied(side, w)
        inside = at_lowest.min(axis=1) >= 0
        excess = np.sqrt(forms(there, w).clip(0)) - np.sqrt(forms(here, w).clip(0)) - dots(relief, w)
        broken = inside & (excess > 0)
        cut = side[np.arange(len(R)), at_lowest.argmin(axis=1)]
        cut[inside] = _longest_edge(R[inside])
        counterexamples = np.c_[np.einsum("si,sij->sj", w[broken], R[broken]), excess[broken]]
        return counterexamples, halved(R[~broken], cut[~broken]), np.tile(live[~broken], 2)


def _square_from_below(here: Array, relief: Array) -> Array:
    """A form that is at most `(h + l)^2` for `w >= 0`.

    With the tangent `a <= h`, `2 l h >= 2 l a + (l / h) (h^2 - a^2)`, and `l / h` is least at a corner.
    """
    middle = np.ones(relief.shape)
    tangent = applied(here, middle) / np.sqrt(forms(here, middle).clip(1e-300))[:, None]
    ratio = (relief / np.sqrt(here.diagonal(axis1=1, axis2=2).clip(1e-300))).min(axis=1)
    top = tangent + relief
    return np.asarray(outer(top, top) + (1 + ratio)[:, None, None] * (here - outer(tangent, tangent)))


def _longest_edge(R: Array) -> Array:
    """+1 and -1 at the ends of each cone's longest edge."""
    k = R.shape[1]
    lengths = np.linalg.norm(R[:, :, None] - R[:, None], axis=3).reshape(len(R), k * k)
    first, second = np.divmod(lengths.argmax(axis=1), k)
    return np.asarray(np.eye(k)[first] - np.eye(k)[second])
