"""The unknowns of a symmetric matrix, and the Newton matrix of a congruence in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array, chunks

_ENTRIES_IN_CACHE = 60_000


@dataclass(frozen=True, eq=False)
class Basis:
    """Unknown p stands for `E_p`: the matrix with a one at `(rows[p], columns[p])`, plus its transpose."""

    rows: Array
    columns: Array
    order: int

    def __len__(self) -> int:
        return len(self.rows)

    def matrices(self, x: Array) -> Array:
        half = np.zeros((*x.shape[:-1], self.order, self.order))
        half[..., self.rows, self.columns] = x
        return np.asarray(half + half.mT)

    def gradient(self, M: Array) -> Array:
        """The adjoint of `matrices`."""
        return np.ascontiguousarray(M[..., self.rows, self.columns] + M[..., self.columns, self.rows])


class Kronecker:
    """The matrix of `trace(E_p U F_q V')`, for E in one basis and F in another, summed over some pairs U and V.

    Each of its terms is an entry of U times one of V. So one matrix product sums over the pairs, and the rest is
    picking entries. With one basis, U and V are symmetric, and only their triangles are multiplied.
    """

    def __init__(self, left: Basis, right: Basis) -> None:
        places = np.arange(left.order * right.order).reshape(left.order, right.order)
        if left is right:
            places = np.minimum(places, places.T)
        self._used, numbers = np.unique(places, return_inverse=True)
        numbers = numbers.reshape(places.shape)
        a, b = left.rows[:, None], left.columns[:, None]
        c, d = right.rows, right.columns
        self._straight = numbers[a, c] * len(self._used) + numbers[b, d]
        self._crossed = numbers[a, d] * len(self._used) + numbers[b, c]

    def __call__(self, U: Array, V: Array) -> Array:
        """The pairs lie along the last axis before the matrices' own."""
        *outer_shape, pairs, height, width = U.shape
        U, V = (M.reshape(-1, pairs, height * width).take(self._used, axis=2) for M in (U, V))
        first = np.concatenate([U, V], axis=1)
        second = np.concatenate([V, U], axis=1)
        result = np.empty((len(U), *self._straight.shape))
        for part in chunks(len(U), len(self._used) ** 2, _ENTRIES_IN_CACHE):
            products = (first[part].mT @ second[part]).reshape(-1, len(self._used) ** 2)
            straight = products.take(self._straight, axis=1, mode="clip")
            np.add(straight, products.take(self._crossed, axis=1, mode="clip"), out=result[part])
        return result.reshape(*outer_shape, *self._straight.shape)


class LinkUnknowns:
    """A link's unknowns begin with those of its quadric of states, and the very first is its last entry."""

    def __init__(self, states: int, coordinates: int, is_centred: bool) -> None:
        entries = np.array(np.triu_indices(coordinates + 1))[:, ::-1]
        if is_centred:
            entries = entries[:, (entries[1] < coordinates) | (entries[0] == coordinates)]
        is_of_states = ((entries < states) | (entries == coordinates)).all(axis=0)
        of_states = entries[:, is_of_states]
        rows, columns = np.c_[of_states, entries[:, ~is_of_states]]
        self.link = Basis(rows, columns, coordinates + 1)
        rows, columns = of_states.clip(max=states)
        self.state = Basis(rows, columns, states + 1)
        self.link_by_link = Kronecker(self.link, self.link)
        self.state_by_link = Kronecker(self.state, self.link)
        self.state_by_state = Kronecker(self.state, self.state)
