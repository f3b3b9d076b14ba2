"""Polyhedra `{z : Hz <= h}`: removing redundant rows, and projection by Fourier-Motzkin elimination."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, distinct_rows
from pwse_refine.numerics.geometry.polytopes import MOST_HULL_STATES, facets_hit, joggled_hull
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.numerics.solvers.lp import LinearProgram, deepest_point

_REDUNDANT = 1 + 1e-9
_EMPTY_ROW = 1e-12  # a length
_CONTRADICTION = 1e-9  # how negative the offset of an empty row must be
_WELL_INSIDE = 1e-3  # a distance to each plane
_FLAT = 1e-7  # the radius of the largest ball inside
_NO_SLOPE = 1e-11  # of a row along the coordinate that goes
_AIMS = 4096
_FAR = 1e7  # times a typical facet's distance, so that every program is bounded
_NUDGE = 1e-10


class TooManyFacets(NumericalError):
    """The result, or the work of finding it, is past the budget."""


class NoInterior(NumericalError):
    """The polyhedron is empty or flat."""


@dataclass(frozen=True, eq=False)
class Halfspaces:
    H: Array
    h: Array

    def __len__(self) -> int:
        return len(self.h)

    def __and__(self, other: Halfspaces) -> Halfspaces:
        return Halfspaces(np.vstack([self.H, other.H]), np.r_[self.h, other.h])

    def __getitem__(self, kept: Array) -> Halfspaces:
        return Halfspaces(self.H[kept], self.h[kept])

    def normalised(self) -> Halfspaces:
        """Unit rows, without those that say nothing."""
        sizes = np.linalg.norm(self.H, axis=1)
        if (self.h[sizes <= _EMPTY_ROW] < -_CONTRADICTION).any():
            raise NoInterior("the inequalities contradict each other")
        kept = sizes > _EMPTY_ROW
        return Halfspaces(self.H[kept] / sizes[kept, None], self.h[kept] / sizes[kept])

    def around(self, point: Array) -> Array:
        """F such that the polyhedron is `{point + z : Fz <= 1}`."""
        return np.asarray(self.H / (self.h - self.H @ point)[:, None])

    def inner_point(self) -> Array:
        """The origin if that is well inside, and otherwise the Chebyshev centre."""
        if (self.h > _WELL_INSIDE * np.linalg.norm(self.H, axis=1)).all():
            return np.zeros(self.H.shape[1])
        point, radius = deepest_point(self.H, self.h, cap=1.0)
        if radius < _FLAT:
            raise NoInterior("the polyhedron has no interior")
        return point

    def without_last(self, most_rows: int = 1_500_000) -> Halfspaces:
        """The projection along the last coordinate, with all its redundant rows."""
        rows = np.c_[self.H[:, :-1], self.h]
        last = self.H[:, -1]
        up = last > _NO_SLOPE
        down = last < -_NO_SLOPE
        if up.sum() * down.sum() > most_rows:
            raise TooManyFacets("the projection has too many candidate facets")
        share = (-last[down] / (last[up, None] - last[down]))[:, :, None]
        pairs = (share * rows[up, None] + (1 - share) * rows[down]).reshape(-1, rows.shape[1])
        rows = np.vstack([rows[~up & ~down], pairs])
        return Halfspaces(rows[:, :-1], rows[:, -1])

    def irredundant(self, most_facets: int = 10**9, most_programs: int = 20_000) -> Halfspaces:
        rows = self.normalised()
        if len(rows) < 2:
            return rows
        F = rows.around(rows.inner_point())
        candidates, aims = _hull_candidates(F)
        candidates = candidates[np.sort(distinct_rows(F[candidates].round(11))[0])]
        return rows[candidates[_clarkson(F[candidates], aims, most_facets, most_programs)]]


def _hull_candidates(F: Array) -> tuple[Array, Array]:
    """Rows that may be facets, and directions that should hit most of the true ones."""
    count, n = F.shape
    if n <= MOST_HULL_STATES:
        far = 1e-6 * np.median(np.linalg.norm(F, axis=1)) * np.vstack([np.eye(n), -np.eye(n)])  # closes open sides
        try:
            corners, meeting = joggled_hull(np.vstack([F, far]))
        except NumericalError:
            pass
        else:
            middles = np.zeros((count + 2 * n, n))
            np.add.at(middles, meeting, corners[:, None])
            used = np.unique(meeting[meeting < count])
            return used, middles[used]
    return np.arange(count), directions(n, _AIMS)


def _clarkson(F: Array, aims: Array, most_facets: int, most_programs: int) -> Array:
    """Clarkson's method: test each row against the facets so far. A ray to a violating point finds a new one."""
    kept = np.zeros(len(F), bool)
    kept[_clearly_hit(F, aims)] = True
    if (~kept).sum() > most_programs:
        raise TooManyFacets("too many rows to test")
    program = LinearProgram(F[kept], np.ones(kept.sum()))
    reach = np.full(F.shape[1], _FAR / np.median(np.linalg.norm(F, axis=1)))
    program.bound_variables(-reach, reach)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(F))
    for tested, row in enumerate(order):
        # The rows tested so far are a fair sample, so a hopeless case shows early.
        facets = kept[order[:tested]].sum() if tested % 100 == 99 else 0
        if (facets - 2 * np.sqrt(facets)) * len(F) > most_facets * tested:
            raise TooManyFacets(f"more than {most_facets} facets")
        while not kept[row] and kept.sum() <= most_facets and program.maximum(F[row]) > _REDUNDANT:
            point = program.point
            nudge = 1 + _NUDGE * rng.standard_normal(len(point))  # off any lower face that a redundant row touches
            hit = int(np.where(kept, -np.inf, F @ (point * nudge)).argmax())
            kept[hit] = True
            program.add(F[hit][None], np.ones(1))
    if kept.sum() > most_facets:
        raise TooManyFacets(f"more than {most_facets} facets")
    return np.flatnonzero(kept)


def _clearly_hit(F: Array, aims: Array) -> Array:
    """Rows that some ray meets clearly before any other row."""
    first = facets_hit(F, aims)
    rows, one_aim = np.unique(first, return_index=True)
    clear = []
    for row, aim in zip(rows, aims[one_aim], strict=True):
        reach = F @ aim
        if reach[row] > 0 and np.count_nonzero(reach * _REDUNDANT >= reach[row]) == 1:
            clear.append(row)
    return np.array(clear, int)
