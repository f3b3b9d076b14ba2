"""Find the directions in which a set breaks `h(A'y) + h_D(y) <= h(y) + h_U(-B'y)`.

A kink of `h(A'y)` or of `h_D` is a valley of the excess, never a peak. So every peak is a stationary point, on one
face of the source fan, of the smooth excess that belongs to one target cell and one corner of the disturbance D.
No overlap is ever clipped.
"""

from __future__ import annotations

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.check.proofs.piecewise.cones import may_meet
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.unknowns import Unknowns
from pwse_refine.numerics.arrays import Array, across_rows, applied, chunks, dots, forms, outer, unit
from pwse_refine.numerics.geometry.fan import Fan, faces_of
from pwse_refine.numerics.geometry.overlay import Overlay
from pwse_refine.sets.fan_set import FanSet

# Newton's method starts at a face's middle, and at points that lie these shares of the way from a ray to the middle.
_BESIDE_A_RAY = 0.05
_NEAR_A_RAY = 0.1
_TOWARDS_A_RAY = 0.4
_LEEWAYS = 0.3, 0.05, 0.0, 0.0  # for each of its steps, how far outside its face a point may land


class Separation:
    """For one mode. y lies in the fan of the set that the mode must reach, and `A'y` in that of the set `before` it.

    Without a graph they are the same, and `before` is left out.
    """

    def __init__(self, unknowns: Unknowns, fan_problem: FanProblem, mode: int, before: Fan | None = None) -> None:
        A = fan_problem.model.A[mode]
        inputs = fan_problem.inputs[mode]
        self.unknowns = unknowns
        self.A = A
        self.fan_problem = fan_problem
        self.mode = mode
        self.cones, self.parents = inputs.refine(unknowns.fan)
        kept = np.flatnonzero(unknowns.needed(self.cones.rays)[self.cones.cells].any(axis=1))
        self.cones = self.cones.only(kept)
        self.parents = self.parents[kept]
        self.images = self.cones.rays @ A
        self.input_support = fan_problem.input_support(mode, self.cones.rays)
        self._loads = fan_problem.model.uncertainty.support(mode, self.cones.rays)
        self.depth = self.cones.cells.shape[1] if len(self.parents) else 0
        self.corners = self.cones.rays[unknowns.needed(self.cones.rays)]
        self._overlay = Overlay(self.images, before or unknowns.fan)
        self._faces: dict[int, tuple[Array, Array]] = {}

    def faces(self, size: int) -> tuple[Array, Array]:
        """The source faces with `size` rays, and a cell of the fan that holds each."""
        if size not in self._faces:
            faces, holders = faces_of(self.cones, size)
            needed = self.unknowns.needed(self.cones.rays)[faces].any(axis=1)
            self._faces[size] = faces[needed], self.parents[holders[needed]]
        return self._faces[size]

    def excess(self, fan_set: FanSet, Y: Array, before: FanSet | None = None) -> Array:
        """By how much each direction breaks invariance, relative to h."""
        height = fan_set.support(Y).clip(1e-9)
        return np.asarray(
            ((before or fan_set).support(Y @ self.A) - self.fan_problem.input_support(self.mode, Y)) / height - 1
        )

    def peaks(
        self,
        fan_set: FanSet,
        size: int,
        floor: float,
        before: FanSet | None = None,
        thorough: bool = False,
    ) -> tuple[Array, Array]:
        """On each face with `size` rays, the worst direction whose excess is above `floor`, and that excess.

        Unless it is `thorough`, it may miss a peak inside a face that is larger than an edge.
        """
        before = before or fan_set
        if size == 1:
            corners = self.corners
            excess = self.excess(fan_set, corners, before)
            return corners[excess > floor], excess[excess > floor]
        faces, sources = self.faces(size)
        R = self.cones.rays[faces]
        here = R @ fan_set.Q[sources] @ R.transpose(0, 2, 1) * (1 + floor) ** 2
        ahead = self.A @ before.Q @ self.A.T
        input_support = self.input_support[faces]
        least_bend = (input_support / np.sqrt(here.diagonal(axis1=1, axis2=2).clip(1e-18))).min(axis=1)
        bound = _allowance(here, input_support, np.ones(faces.shape), least_bend)  # from below, on the whole face
        chords = before.support(self.images)[faces]  # by convexity these bound h(A'y) on the face
        doubtful = np.flatnonzero(_suspect(bound - outer(chords, chords), thorough))
        face, target = self._overlay.pairs(faces[doubtful])
        face = doubtful[face]
        owners = []
        points = []
        for part in chunks(len(face), size * R.shape[2] * 4):
            check_time()
            meets = may_meet(before.fan.H[target[part]] @ self.images[faces[face[part]]].transpose(0, 2, 1), -1e-9)
            f = face[part][meets]
            there = R[f] @ ahead[target[part][meets]] @ R[f].transpose(0, 2, 1)
            suspect = _suspect(bound[f] - there, thorough)
            f = f[suspect]
            there = there[suspect]
            # Peaks often sit just beside a binding ray, where a start from the middle misses them.
            worst_corner = np.eye(size)[(bound[f] - there).diagonal(axis1=1, axis2=2).argmin(axis=1)]
            starts = [np.full((len(f), size), 1 / size), _inwards(worst_corner, _BESIDE_A_RAY)]
            if thorough and size > 2:
                starts += [np.tile(point, (len(f), 1)) for point in _inwards(np.eye(size), _TOWARDS_A_RAY)]
            chosen, start, linear = self._smooth_parts(faces[f], R[f], input_support[f], starts)
            kept, w = _stationary(here[f[chosen]], there[chosen], linear, start)
            owners.append(f[chosen[kept]])
            points.append(np.einsum("si,sij->sj", w, R[owners[-1]]))
        owner = np.concatenate(owners)
        Y = unit(np.vstack(points))
        excess = self.excess(fan_set, Y, before)
        order = np.argsort(-excess, kind="stable")
        order = order[excess[order] > floor]
        worst = order[np.unique(owner[order], return_index=True)[1]]
        return Y[worst], excess[worst]

    def _smooth_parts(
        self, faces: Array, R: Array, input_support: Array, starts: list[Array]
    ) -> tuple[Array, Array, Array]:
        """Rows of the faces, a start on each, and the linear term there. A kinked face starts from each ray too."""
        chosen = np.tile(np.arange(len(R)), len(starts))
        start = np.vstack(starts)
        model = self.fan_problem.model
        if not model.uncertainty.varies:
            return chosen, start, input_support[chosen]
        loads = self._loads[faces]
        size = faces.shape[1]
        kinked = np.flatnonzero(loads.sum(axis=1) > model.uncertainty.support(self.mode, R.sum(axis=1)) + 1e-12)
        chosen = np.r_[chosen, np.repeat(kinked, size)]
        start = np.vstack([start, np.tile(_inwards(np.eye(size), _NEAR_A_RAY), (len(kinked), 1))])
        added = model.uncertainty.support_points(self.mode, np.einsum("si,sij->sj", start, R[chosen]))
        return chosen, start, (input_support + loads)[chosen] - applied(R[chosen], added)


def _inwards(corners: Array, share: float) -> Array:
    """Weights on a face's rays, moved by that share of the way to its middle."""
    return np.asarray((1 - share) * corners + share / corners.shape[1])


def _suspect(slack: Array, thorough: bool) -> Array:
    """A lowest point inside the face that is negative needs a negative entry in every row.

    The slack is only a bound, so that test can miss a peak. Most lie on edges, which get the safe one.
    """
    negative = across_rows(np.logical_or, slack < 0)
    return across_rows(np.logical_or if thorough or slack.shape[1] == 2 else np.logical_and, negative)


def _allowance(here: Array, input_support: Array, w: Array, bend: Array) -> Array:
    """`(h + l)^2` as a quadratic form, from the tangent of h at w. `bend` stands for `l / h`."""
    tangent = applied(here, w) / np.sqrt(forms(here, w).clip(1e-18))[:, None]
    top = tangent + input_support
    return np.asarray(outer(top, top) + (1 + bend)[:, None, None] * (here - outer(tangent, tangent)))


def _stationary(here: Array, there: Array, input_support: Array, w: Array) -> tuple[Array, Array]:
    """Newton's method on each overlap. Returns those that end on a violation inside their face, and its weights."""
    kept = np.arange(len(here))
    for leeway in _LEEWAYS:
        bend = dots(input_support[kept], w) / np.sqrt(forms(here[kept], w).clip(1e-18))
        slack = _allowance(here[kept], input_support[kept], w, bend) - there[kept]
        regular = np.linalg.det(slack) != 0
        kept = kept[regular]
        slack = slack[regular]
        w = np.linalg.solve(slack, np.ones((len(kept), input_support.shape[1], 1)))[..., 0]
        total = w.sum(axis=1)  # the reciprocal of the slack at the stationary point
        inside = ((w * np.sign(total)[:, None]).min(axis=1) > -leeway * np.abs(total)) & ((total < 0) | (leeway > 0))
        kept = kept[inside]
        w = (w[inside] / total[inside, None]).clip(0)
    return kept, w
