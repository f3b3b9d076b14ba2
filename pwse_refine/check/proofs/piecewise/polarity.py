"""Bound the support function of `{x : g(x) <= 1}` by multiples of a function G that was only computed to fit it."""

import numpy as np

from ...arithmetic import Array, Ball, chunks
from ...errors import NumericalError, check_time
from .copositive import copositive
from .support import Support

_SHARES = 10.0 ** np.arange(-12, -2.9, 0.5)


def excess_above(g: Support, G: Support) -> float:
    """A share e with `x.y <= (1 + e) g(x) G(y)`, from `2 x.y <= (1 + e) (g^2 + G^2)` on all pairs of cells."""
    tangents = [(C := Ball(support.C)).sum() / C.sum().sum().sqrt()[:, None] for support in (g, G)]
    share = _SHARES[0]
    for part in chunks(len(g.C), G.C.size, 1_000_000):
        check_time()
        products = Ball(g.fan.R[part, None]) @ G.fan.R.transpose(0, 2, 1)
        below = tangents[0][part][:, None, :, None] * tangents[1][:, None]
        # Each function is above the size of its tangent, so most pairs need no more.
        i, j = np.nonzero(~(products.hi <= below.lo).all(axis=(2, 3)))
        M = -products.hi[i, j]
        S, room = (
            np.block([[first[part][i], mixed], [mixed.transpose(0, 2, 1), second[j]]])
            for first, mixed, second in ((g.C, M, G.C), (_room(g), 0 * M, _room(G)))
        )
        share = _least_share(Ball(S), room, share)
    return float(share)


def lack_below(G: Support, X: Array, walls: Ball, Q: Ball) -> float:
    """A share e such that each y has an x with `x.y >= sqrt(1 - e) G(y) sqrt(x'Qx)`, in the cone that Q belongs to.

    On cell j of G, that x is `w @ X[j]`, the cone is `walls[j] x >= 0`, and the form is `Q[j]`.
    """
    points = Ball(X)
    if not ((walls @ points.T).lo >= 0).all():
        raise NumericalError("the support function could not be matched to the gauge")
    products = points @ G.fan.R.transpose(0, 2, 1)
    # For any q > 0, `(x.y)^2 / q >= 2 x.y - q`.
    return _least_share(products + products.T - points @ Q @ points.T - G.C, _room(G), _SHARES[0])


def _room(g: Support) -> Array:
    """Forms that are at most `g^2` on each cell, and definite: singular ones would defeat the test of copositivity.

    Both `w'Cw` and `least^2 |w|^2` are at most `g^2`. So is their mean, and 0.499 in place of 1/2 covers its rounding.
    """
    return np.asarray(0.499 * (g.C + g.least**2 * np.eye(g.fan.n)))


def _least_share(S: Ball, C: Array, least: float) -> float:
    """The first share, from `least` on, that makes each `S + share C` copositive."""
    for share in _SHARES[least <= _SHARES]:
        low = (S + Ball(C) * share).lo
        still = ~copositive(np.minimum(low, low.transpose(0, 2, 1)))[0]
        if not still.any():
            return float(share)
        S = S[still]
        C = C[still]
    raise NumericalError("the support function could not be matched to the gauge")
