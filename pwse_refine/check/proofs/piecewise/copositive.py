"""A proof of copositivity, for small matrices."""

from itertools import combinations

import numpy as np

from ...arithmetic import EPS, Array, applied, forms


def copositive(S: Array) -> tuple[Array, Array]:
    """For each symmetric matrix, whether `w'Sw >= 0` is proved for all `w >= 0`; and if not, a w that is low.

    A negative least value on the simplex is taken inside some face F, where `S_F w` is a negative constant.
    A vector z with `S_F z >= 0` and a positive sum rules that out, for `z'S_F w` would have both signs.
    """
    k = S.shape[1]
    diagonal = S.diagonal(axis1=1, axis2=2)
    values = diagonal.min(axis=1)
    points = np.eye(k)[diagonal.argmin(axis=1)]
    proved = values >= 0
    negative = ~(S >= 0) @ (1 << np.arange(k))
    for face in (list(f) for size in range(2, k + 1) for f in combinations(range(k), size)):
        # A row with no negative entry gives a unit vector for z.
        rows = np.flatnonzero(
            (negative[:, face] & sum(1 << slot for slot in face)).all(axis=1) & (proved | (len(face) == 2))
        )
        if len(face) == 2:  # most edges are settled by their determinant: rounding keeps the order of its terms
            a = diagonal[rows, face[0]]
            b = diagonal[rows, face[1]]
            c = S[rows, face[0], face[1]]
            rows = rows[~((a > 0) & (a * b > c * c))]
        if not len(rows):
            continue
        block = S[rows[:, None, None], np.array(face)[:, None], face]
        ruled_out, stationary = _ruled_out(block)
        rows = rows[~ruled_out]
        w = np.zeros(((~ruled_out).sum(), k))
        w[:, face] = stationary[~ruled_out]
        value = forms(S[rows], w)
        lower = proved[rows] | (value < values[rows])
        proved[rows] = False
        values[rows[lower]] = value[lower]
        points[rows[lower]] = w[lower]
    return proved, points


def _ruled_out(block: Array) -> tuple[Array, Array]:
    """Guess z from the inverse and check it. Also returns the stationary point, or the middle if that is outside."""
    size = block.shape[1]
    scale = np.abs(block).max(axis=(1, 2), keepdims=True)
    guess = block / scale - 1e-13 * np.diag(np.sqrt(np.arange(2, size + 2)))  # a singular face is common
    guess[np.linalg.det(guess) == 0] = np.eye(size)
    inverse = np.linalg.inv(guess)
    v = inverse.sum(axis=2)
    top = v.max(axis=1)
    total = v.sum(axis=1)
    blend = np.where(total >= 0, 1.0, np.minimum(1, top / (2 * np.abs(total).clip(1e-300))))
    z = inverse[np.arange(len(v)), v.argmax(axis=1)] + blend[:, None] * v
    ruled_out = np.zeros(len(v), bool)
    for trial in (z, v.clip(0)):
        error = 2 * size * EPS * np.abs(trial)
        rises = (applied(block, trial) >= applied(np.abs(block), error) + 1e-300).all(axis=1)
        ruled_out |= rises & (trial.sum(axis=1) > error.sum(axis=1))
    inside = (top < 0)[:, None]
    return ruled_out, np.where(inside, v / np.where(inside, total[:, None], 1), 1 / size)
