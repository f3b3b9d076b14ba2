"""From the pieces in a file to two convex sets, between which every reading of the file lies."""

from dataclasses import dataclass

from ...arithmetic import ONE, Array, Ball, mean_of, rational
from ...claim import once
from ...errors import not_inside, require
from ...sets import Pieces
from ...tables import Entries
from ..frame import view_of
from .cones import SimplicialFan
from .copositive import copositive
from .polarity import excess_above, lack_below
from .support import Support

WORST_GUESSED_KINK = 1e-2  # the proof pays for it, so a guessed function may be far from convex
_MOST_CELLS = 50_000
_MOST_STATES = 12  # the test of copositivity tries each face of a cell


@dataclass(frozen=True, eq=False)
class Body:
    """Any convex set whose support function lies between `inner g` and `outer g`, plus the hull of `plus`."""

    g: Support
    inner: float
    outer: float
    plus: Ball

    def heights(self, Y: Ball) -> Array:
        return (Ball(self.g.above(Y)) * self.outer + (Y @ self.plus.T).max()).hi

    def holds(self, point: Ball, weights: Array) -> bool:
        """Whether the point, less the mean of `plus` with these weights, lies strictly inside the set without `plus`.

        On each cell, g must exceed the product with that rest. Negative entries of that product only help.
        """
        rest = point - mean_of(self.plus, weights[None])[0]
        if rest.norm() < self.inner * self.g.least:  # rounding keeps the order of two numbers
            return True
        along = Ball((Ball(self.g.fan.R) @ rest).hi.clip(0)[..., None]) / self.inner
        return bool(copositive((Ball(self.g.C) - along @ along.T).lo)[0].all())


def fan_of(witnesses: Entries, n: int) -> SimplicialFan:
    rays = witnesses.floats("rays", None, n)
    cells = witnesses.indices("cells", len(rays), None, n)
    require(n <= _MOST_STATES and len(cells) <= 2 * _MOST_CELLS, "the fan is too large")
    return SimplicialFan(rays, cells)


def guessed_support(witnesses: Entries, n: int, worst_kink: float) -> Support:
    fan = fan_of(witnesses, n)
    return Support(fan, witnesses.floats("forms", len(fan.cells), n, n), worst_kink)


@once
def body_of(stated: Pieces, witnesses: Entries) -> Body:
    """The witnesses divide the cones into cells, and name the piece of each. The set's centre is shown to be inside."""
    n = len(stated.center)
    view = view_of(stated, witnesses)
    change = Ball(view.W.T) if stated.is_gauge else view.inverse
    walls = Ball.around(stated.walls) @ change.T
    walls = walls * (1 / walls.norm()[..., None])
    given = Ball.around(stated.Q)
    Q = change @ ((given + given.T) * 0.5) @ change.T
    fan = fan_of(witnesses, n)
    pieces = witnesses.indices("pieces", len(Q), len(fan.cells))
    g = Support(fan, Q.mid[pieces])
    error = g.mismatch(walls, Q, pieces)
    plus = Ball.around(stated.plus) @ view.inverse.T
    inner = (ONE - error) / (ONE + g.bulge)
    outer = ONE + error
    if stated.is_gauge:
        # The set lies in `g <= 1 / (1 - error)`. It holds a convex set, where g plus its bulge is `1 / (1 + error)`.
        polar = witnesses.part("polar")
        G = guessed_support(polar, n, WORST_GUESSED_KINK)
        piece = polar.indices("pieces", len(Q), len(G.C))
        lack = lack_below(G, polar.floats("points", len(G.C), n, n), walls[piece], Q[piece])
        inner = inner * (ONE - lack) / outer
        outer = (ONE + excess_above(g, G)) / (ONE - error)
        g = G
    body = Body(g, float(inner.lo), float(outer.hi), plus)
    center = view.inverse @ Ball.around(rational(stated.center) - view.center)
    if not any(body.holds(center, weights) for weights in witnesses.floats("weights", None, len(plus))[:2]):
        raise not_inside()
    return body
