"""Prove `g_target(A'y) + load(y) <= factor g_source(y) + input_support(y)` for all y, or find directions that break it.

Each cone of the source is paired with every target cell that its image can meet. A pair is settled when a
quadratic lower bound on the slack is copositive. Otherwise the cone is divided, and parts whose image is clearly
outside the cell are dropped.
"""

from dataclasses import dataclass

import numpy as np

from ...arithmetic import EPS, ONE, ROUNDED_UP, Array, Ball, applied, chunks, dots, forms
from ...errors import NumericalError, Rejection, check_time
from .cones import Complex, halved, may_meet
from .copositive import copositive
from .support import Support

_BATCH = 8_000
_MOST_CONES = 200_000_000
_MOST_DIVISIONS = 200
_SLIP = 1e-12  # bounds how far those divisions, each rounded, can move a direction; and what counts as on a plane
_PAIRS_AT_ONCE = 4_000_000
_ENOUGH_COUNTEREXAMPLES = 200
_CLEARLY_ACROSS = 1e-13  # a cut must have corners this far on both sides


@dataclass(frozen=True, eq=False)
class Domination:
    """`load` and `input_support` are support functions of sums of hulls, as (summand, point, coordinate).

    Along the orthonormal `lines` the inputs' support is infinite. It is linear between the `planes`, which only
    saves work.
    """

    source: Support
    target: Support
    A: Ball
    factor: float
    load: Ball
    input_support: Ball
    lines: Ball
    planes: Array

    def counterexamples(self) -> Array:
        """Directions where the claim fails, worst first. None, if it is proved."""
        cones: Complex = self.source.fan
        parents = np.arange(len(cones.cells))
        for line in self.lines.mid:
            cones, kept = cones.section(line, _SLIP)
            parents = parents[kept]
        if cones.cells.shape[1] == 0:
            return np.zeros((0, cones.n))
        for plane in self.planes:
            cones, kept = cones.split(plane, _SLIP)
            parents = parents[kept]
        return _Prover(self).counterexamples(cones, parents)


class _Prover:
    """Works on the midpoints of the claim. Their radii, and every slip of a direction, come off the factor."""

    def __init__(self, claim: Domination) -> None:
        source = claim.source
        target = claim.target
        self.target = target
        self.A = claim.A.mid
        self.load = claim.load.mid
        self.input_support = claim.input_support.mid
        stretch = float(Ball(claim.A.norm()).norm())
        slip = _SLIP * source.spread
        reach = claim.load.norm().max(axis=1).sum() + claim.input_support.norm().max(axis=1).sum()
        slope = target.steepest * stretch + claim.factor * source.steepest + reach
        radii = target.steepest * claim.A.rad.sum() + sum(
            p.rad.sum(axis=2).max(axis=1).sum() for p in (claim.load, claim.input_support)
        )
        # Between the two sides of the claim, `slope` bounds the change for each unit that y moves, and `radii` the
        # change from using midpoints. A unit y that matters lies near a tested direction. It moves by:
        # - one slip for splitting at the planes, and one for the halvings;
        # - for each line, up to four slips. A section keeps rays that are one slip off its plane, and rounds new ones.
        #   Either can take y off the planes of earlier lines as well, and the way back doubles both;
        # - twice the lines' radii. Off the true lines' planes their support is infinite, so y is on them. It is within
        #   the radii of the midpoints' planes, which are at right angles to 1e-6, so twice that reaches them all.
        moved = slip * (2 + 4 * len(claim.lines)) + 2 * claim.lines.rad.sum()
        error = radii + slope * moved
        # Since `|y| <= g(y) / least`, that error is a share of the source's side.
        factor = float((Ball(claim.factor) - ROUNDED_UP * error / source.least).lo)
        if not factor > claim.factor / 2:
            raise NumericalError("rounding uses up the set")
        self.negligible = _SLIP * reach
        self.Q = source.Q * factor**2
        self.Q_error = (source.misfit + _rounding(source.Q)) * factor**2 * ROUNDED_UP
        self.ahead = self.A @ target.Q @ self.A.T
        # The target's forms are rounded in two products: with A here, and with the rays later.
        self.ahead_error = (target.misfit + 2 * _rounding(target.Q)) * stretch**2 * ROUNDED_UP
        sizes = np.linalg.norm(target.H.mid, axis=2, keepdims=True)
        self.walls = target.H.mid / sizes @ self.A.T
        # A wall's value at a ray is off by the slip and its radius, times the stretch. The 2 covers rounding.
        self.leeway = float(slip + (target.H.rad / sizes).sum(axis=2).max()) * max(stretch, 1e-3) * 2

    def counterexamples(self, cones: Complex, parents: Array) -> Array:
        R = cones.R
        # The target is convex, up to its bulge, so its chords settle most cones with no pairing.
        chords = Ball(self.target.above(Ball(cones.rays) @ self.A)[cones.cells]) * (ONE + self.target.bulge)
        allowed, valid = self._allowed(R, parents)
        doubtful = np.flatnonzero(~(valid & copositive(_symmetric(allowed - _outer(chords)))[0]))
        tested = 0
        failures = [np.zeros((0, cones.n + 1))]
        for part in chunks(len(doubtful), len(self.walls), _PAIRS_AT_ONCE):
            source, cell = self._pairs(cones.only(doubtful[part]))
            source = doubtful[part][source]
            pending = [(R[source[p]], parents[source[p]], cell[p], source[p], 0) for p in chunks(len(cell), 1, _BATCH)]
            while pending and sum(map(len, failures)) < _ENOUGH_COUNTEREXAMPLES:
                check_time()
                corners, parent, cell, whole, depth = pending.pop()
                tested += len(corners)
                if tested > _MOST_CONES or depth > _MOST_DIVISIONS:
                    if sum(map(len, failures)):
                        break
                    raise Rejection("invariance", "it could be neither proved nor refuted")
                known = (allowed[whole], valid[whole]) if depth == 0 else None
                broken, corners, at = self._divide(corners, parent, cell, known)
                failures.append(broken)
                batches = chunks(len(corners), 1, _BATCH) if len(corners) else ()
                pending += [(corners[p], parent[at[p]], cell[at[p]], whole[at[p]], depth + 1) for p in batches]
        rows = np.vstack(failures)
        return np.asarray(rows[np.argsort(-rows[:, -1], kind="stable"), :-1])

    def _pairs(self, cones: Complex) -> tuple[Array, Array]:
        """All pairs but those where a wall of the cell has the image of every ray of the cone clearly behind it."""
        apart = np.zeros((len(cones.cells), len(self.walls)), bool)
        for wall in self.walls.transpose(1, 2, 0):
            apart |= (cones.rays @ wall < -self.leeway)[cones.cells].all(axis=1)
        source, cell = np.nonzero(~apart)
        return source, cell

    def _allowed(self, R: Array, parent: Array) -> tuple[Ball, Array]:
        """A form that is at most `(h + l)^2` on each cone, and whether it is valid there, with `h + l >= 0`.

        h is the source's side, and l is linear and below `input_support - load`. For the tangent `a <= h`,
        `2 l h = 2 l a + (h^2 - a^2) 2 l / (h + a)`. That ratio is at least `l / h`, or `l / a` where l is negative,
        and either is least at a corner.
        """
        here = Ball(R @ self.Q[parent] @ R.transpose(0, 2, 1), self.Q_error)
        push = _best(self.input_support, R.sum(axis=1)).sum(axis=1)
        linear = applied(R, push) - _heights(self.load, R).sum(axis=2)
        linear[(linear < 0) & (linear > -self.negligible / 2)] = 0
        slopes = here.sum()
        tangent = slopes / slopes.sum().sqrt()[:, None]
        top = tangent + linear
        heights = Ball(np.sqrt(here.hi.diagonal(axis1=1, axis2=2))).hi
        helped = (linear >= 0).all(axis=1)
        valid = helped | ((tangent.lo > 0) & (top.lo >= 0)).all(axis=1)
        below = np.where(helped[:, None], heights, np.where(valid[:, None], tangent.lo, 1))
        ratio = Ball((linear / below).min(axis=1)).lo  # the double below a rounded result is below the true one
        bend = Ball(1 + ratio).lo.clip(0)
        return _outer(top) + (here - _outer(tangent)) * bend[:, None, None], valid

    def _divide(
        self, R: Array, parent: Array, cell: Array, known: tuple[Ball, Array] | None
    ) -> tuple[Array, Array, Array]:
        """One step on a batch: counterexamples with their excess, the halves of the open cones, and their places."""
        side = self.walls[cell] @ R.transpose(0, 2, 1) + 2 * self.leeway  # the cell, a little widened
        live = may_meet(side, self.leeway)
        R = R[live]
        parent = parent[live]
        side = side[live]
        allowed, valid = self._allowed(R, parent) if known is None else (known[0][live], known[1][live])
        there = R @ self.ahead[cell[live]] @ R.transpose(0, 2, 1)
        S = _symmetric(allowed - Ball(there, self.ahead_error))
        open_ = np.flatnonzero(~(valid & (S >= 0).all(axis=(1, 2))))
        proved, w = copositive(S[open_])
        still = ~(proved & valid[open_])
        open_ = open_[still]
        w = w[still]
        R = R[open_]
        parent = parent[open_]
        side = side[open_]
        there = there[open_]
        live = live[open_]

        # Only the halving below must be right. Where it cuts is a matter of speed.
        y = np.einsum("si,sij->sj", w, R)
        net = _heights(self.input_support, y).sum(axis=1) - _heights(self.load, y).sum(axis=1)
        excess = np.sqrt(forms(there, w).clip(0)) - np.sqrt(forms(self.Q[parent], y).clip(0)) - net
        at_lowest = applied(side, w)
        inside = at_lowest.min(axis=1) >= -self.leeway / 2
        broken = inside & (excess > -8 * (self.Q_error + self.ahead_error) / self.target.least)
        cut = side[np.arange(len(R)), at_lowest.argmin(axis=1)]
        cut[inside] = self._inner_cut(R[inside], w[inside], excess[inside])
        if not ((cut.max(axis=1) > 0) & (cut.min(axis=1) < 0))[~broken].all():
            raise Rejection("invariance", "it could be neither proved nor refuted")
        return np.c_[y[broken], excess[broken]], halved(R[~broken], cut[~broken]), np.tile(live[~broken], 2)

    def _inner_cut(self, R: Array, w: Array, excess: Array) -> Array:
        """Along a kink of either support, where its linear bound loses much at w; else the longest edge."""
        y = np.einsum("si,sij->sj", w, R)
        rows = np.arange(len(R))
        k = R.shape[1]
        lengths = np.linalg.norm(R[:, :, None] - R[:, None], axis=3).reshape(len(R), k * k)
        first, second = np.divmod(lengths.argmax(axis=1), k)
        cut = np.eye(k)[first] - np.eye(k)[second]
        loss = -excess / 4
        corner = (w * (_heights(self.load, R).sum(axis=2) - applied(R, _best(self.load, y).sum(axis=1)))).argmax(axis=1)
        for points, at, rival in ((self.load, R[rows, corner], y), (self.input_support, y, R.sum(axis=1))):
            steps = _best(points, at) - _best(points, rival)
            gains = dots(steps, at[:, None]) * (w[rows, corner, None] if points is self.load else 1)
            side = applied(R, steps[rows, gains.argmax(axis=1)])
            divides = (side.max(axis=1) > _CLEARLY_ACROSS) & (side.min(axis=1) < -_CLEARLY_ACROSS)
            better = (gains.sum(axis=1) > loss) & divides
            cut[better] = side[better]
            loss = np.where(better, gains.sum(axis=1), loss)
        return np.asarray(cut)


def _heights(points: Array, Y: Array) -> Array:
    """Each summand's support function at each direction."""
    flat = Y.reshape(-1, Y.shape[-1])
    return np.stack([(summand @ flat.T).max(axis=0) for summand in points], axis=1).reshape(*Y.shape[:-1], len(points))


def _best(points: Array, Y: Array) -> Array:
    """For each direction, the furthest point of each summand."""
    return np.stack([summand[(Y @ summand.T).argmax(axis=1)] for summand in points], axis=1)


def _rounding(Q: Array) -> float:
    """A bound on the rounding of `r' Q s`, for vectors of at most unit length.

    Each of its two products errs by at most `(n + 2) EPS |Q|`. Twice their sum covers the scaling of Q as well.
    """
    return float(4 * (Q.shape[1] + 2) * EPS * np.linalg.norm(Q, axis=(1, 2)).max())


def _outer(vectors: Ball) -> Ball:
    return vectors[:, :, None] * vectors[:, None]


def _symmetric(S: Ball) -> Array:
    """A symmetric matrix that is nowhere above it."""
    low = S.lo
    return np.asarray(np.minimum(low, low.transpose(0, 2, 1)))
