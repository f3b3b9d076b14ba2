"""From pieces that only nearly fit to a function whose every defect is bounded.

The reference g has `g(w @ R)^2 = w'Cw` on each cell of a simplicial fan. Cells share the entry of C for each ray
and edge, so g is exactly continuous. All errors below are per unit length of y.
"""

import numpy as np

from ...arithmetic import EPS, ROUNDED_UP, Array, Ball, unit
from ...errors import NumericalError, Rejection, not_inside
from .cones import SimplicialFan
from .copositive import copositive

WORST_KINK = 1e-5  # a drop of slope at one wall, as a share of g. Less is charged to the margin, and more is a fault.


class Support:
    """g, with these bounds:

    `least |y| <= g(y)`, and `steepest` bounds its slope. The weights w sum to at most `spread |y|`. The plain forms
    `Q` are within `misfit |y|^2` of `g^2`. Some support function lies between g and `(1 + bulge) g`.
    """

    def __init__(self, fan: SimplicialFan, Q: Array, worst_kink: float = WORST_KINK) -> None:
        self.fan = fan
        self.Q = Q
        R = Ball(fan.R)
        if not np.abs(np.linalg.norm(fan.rays, axis=1) - 1).max() < 1e-9:
            raise NumericalError("a ray is not of unit length")
        self.H = R.inverse().T
        self._prove_fan()
        given = R @ Q @ R.T
        self.C = _shared(fan, given.mid)
        self._prove_semidefinite()
        self.spread = self._spread()
        self.misfit = float((given - self.C).size.max()) * self.spread**2 * ROUNDED_UP
        self.least = self._least()
        # Row a of `slopes` is `Q r_a`, for the exact form of C. Its error follows from the residual.
        guess = fan.R @ Q
        error = (Ball(guess) @ R.T - self.C).norm() * self.H.norm().sum(axis=1, keepdims=True) * ROUNDED_UP
        slopes = Ball(guess, error[:, :, None])
        self.steepest = self._steepest(slopes)
        self.bulge = self._kinks(slopes, worst_kink) / 2 / self.least * ROUNDED_UP

    def _prove_fan(self) -> None:
        """With one cell on each side of every wall, all generic directions are covered equally often."""
        fan = self.fan
        beyond = fan.R.reshape(-1, fan.n)[fan.across]
        y = np.sqrt(np.arange(2, fan.n + 2)) @ fan.R[np.abs(np.linalg.det(fan.R)).argmax()]
        w = self.H @ y
        once = (w.lo > 0).all(axis=1).sum() == 1 and (w.hi < 0).any(axis=1).sum() == len(fan.cells) - 1
        if (fan.across < 0).any() or not ((self.H * beyond).sum().hi < 0).all() or not once:
            raise Rejection("partition", "the cones could not be shown to cover the space once", final=True)

    def _prove_semidefinite(self) -> None:
        """C is a square `L L'` plus a remainder whose diagonal dominates."""
        values, vectors = np.linalg.eigh(self.C)
        L = Ball(vectors * np.sqrt((values - _spare(self.C)[:, None]).clip(0))[:, None])
        rest = L @ L.T - self.C
        eye = np.eye(self.fan.n)
        if not ((rest.hi * eye).sum(axis=2) + Ball(rest.size * (1 - eye)).sum().hi <= 0).all():
            raise NumericalError("a form could not be shown to be semidefinite")

    def _spread(self) -> float:
        """If `a.r >= 1` for each ray of a cell, its weights sum to at most `a.y`. Either of two such a will do."""
        depth = (Ball(self.fan.R) @ unit(self.fan.R.sum(axis=1))[:, :, None]).lo.min(axis=(1, 2))
        return float(np.minimum(self.H.sum(axis=1).norm(), 1 / depth.clip(1e-100)).max()) * ROUNDED_UP

    def _least(self) -> float:
        """A bound on `g / sum w`, which is also one on `g / |y|`."""
        square = self.C.diagonal(axis1=1, axis2=2).min() / 2
        while square > 1e-13 * self.C.max():
            S = Ball(self.C) - square
            S = S[~copositive(S.lo)[0]]
            # Forms of low rank leave singular faces, which defeat the test. Asking for a little more mends that.
            if not len(S) or copositive((S - square / 8 * np.eye(self.fan.n)).lo)[0].all():
                return float(np.sqrt(square)) / ROUNDED_UP
            square /= 2
        raise not_inside()

    def _steepest(self, slopes: Ball) -> float:
        """On a cell the gradient is `Q y / g`. Its square is at most the largest eigenvalue of Q too."""
        by_form = np.sqrt(Ball((self.H.T @ slopes).size.reshape(len(self.C), -1)).norm())
        return float(np.minimum(slopes.norm().max(axis=1) / self.least, by_form).max()) * ROUNDED_UP

    def _kinks(self, slopes: Ball, worst: float) -> float:
        """The sum over the walls of d, the most that the slope drops across each. `g + sum d |n.y| / 2` is convex."""
        fan = self.fan
        near, near_slot, far, _ = fan.walls
        there = (fan.cells[far][:, None] == fan.cells[near][:, :, None]).argmax(axis=2)
        inward = self.H[near, near_slot]
        rises = ((slopes[near] - slopes[far[:, None], there]) * inward[:, None]).sum().lo
        rises[np.arange(len(near)), near_slot] = 0  # that ray is off the wall
        # A drop of slope is that of `Q y` along the wall's unit normal, over g. The 2 covers the normal's radius.
        drops = -rises.min(axis=1) / np.linalg.norm(inward.mid, axis=1) / self.least * 2
        if not drops.max() <= worst * self.steepest:
            wall = drops.argmax()
            middle = fan.R[near[wall]].sum(axis=0) - fan.R[near[wall], near_slot[wall]]
            reason = f"the slope drops by {drops[wall] / self.steepest:.2g} across a wall"
            raise Rejection("convexity", reason, middle, final=True)
        return float(drops.sum())

    def above(self, Y: Ball) -> Array:
        """A bound on g at each direction."""
        cell, w = self.fan.locate(Y.mid)
        row = Ball(w.clip(0)[:, None])
        astray = ((row @ self.fan.R[cell])[:, 0] - Y).norm()
        return ((row @ self.C[cell] @ row.T)[:, 0, 0].sqrt() + Ball(astray) * self.steepest).hi

    def mismatch(self, walls: Ball, Q: Ball, piece: Array) -> float:
        """A share e such that `sqrt(y' Q[i] y)` is within `e g` of g on all of each cone `walls[i] y >= 0`.

        Cell j stands for a part of cone `piece[j]`.
        Moving y by `shift |y|` towards a point deep in a cone takes it from the cells into the cone, or the reverse.
        """
        fan = self.fan
        R = Ball(self.fan.R)
        order = np.lexsort([-np.abs(np.linalg.det(fan.R)), piece])
        pieces, first = np.unique(piece[order], return_index=True)
        if len(pieces) != len(walls):
            raise NumericalError("a cone has no cell")
        deep = unit(fan.R[order[first]].sum(axis=1))
        depth = (walls @ deep[:, :, None]).lo.min(axis=(1, 2), initial=1.0)[piece]
        side = walls[piece] @ R.T  # (cell, wall of the cone, ray)
        outside = (-side.lo).max(axis=(1, 2), initial=0)
        # Each wall of a cell that borders another cone must lie on a wall of its own cone.
        along = np.where(np.eye(fan.n, dtype=bool)[:, None], 0, side.hi[:, None]).max(axis=3).min(axis=2, initial=1.0)
        inside = (along * (piece[fan.across // fan.n] != piece[:, None])).max(axis=1).clip(0)
        if not (depth > 0).all() or not (shift := 2 * self.spread * (np.maximum(outside, inside) / depth).max()) < 1e-4:
            raise NumericalError("the cones do not fit together closely enough")
        Q = Q[piece]
        a = Ball(deep[piece][:, None])
        forms = (R @ Q @ R.T - self.C).size.max() * self.spread**2
        slope = np.minimum((a @ Q @ R.T).size.max(axis=(1, 2)) * self.spread, (a @ Q).norm()[:, 0]).max()
        moved = 2 * shift * slope + shift**2 * (a @ Q @ a.T).size.max()
        # `|sqrt(a) - g| <= |a - g^2| / g` turns the forms' errors into a share of g. The move there and back changes g
        # by `2 shift steepest`. These are measured at the moved point, whose length and g are within 1e-3 of those of y
        # by the two tests on shift and share. That costs a factor below 1.01, so 1.1 covers the rounding too.
        share = float((forms + moved) / self.least**2 + 2 * shift * self.steepest / self.least) * 1.1
        if not share < 1e-3:
            raise NumericalError("the pieces do not fit together closely enough")
        return share


def _spare(C: Array) -> Array:
    return np.asarray(16 * C.shape[1] ** 2 * EPS * np.abs(C).max(axis=(1, 2)))


def _shared(fan: SimplicialFan, given: Array) -> Array:
    """One entry for each ray and edge, with each ray's raised until its cells are clearly semidefinite."""
    a, b = np.broadcast_arrays(fan.cells[:, :, None], fan.cells[:, None, :])
    index = np.unique(np.minimum(a, b) * len(fan.rays) + np.maximum(a, b), return_inverse=True)[1].reshape(a.shape)
    entries = np.bincount(index.ravel(), given.ravel()) / np.bincount(index.ravel())
    lack = (2 * _spare(given) - np.linalg.eigvalsh(entries[index])[:, 0]).clip(0)
    raised = np.zeros(len(entries))
    np.maximum.at(raised, index.diagonal(axis1=1, axis2=2), lack[:, None])
    return np.asarray((entries + raised)[index])
