"""The SDP for a chain of ellipsoids: each link maps into the next, and the last into the hull so far.

A link is an ellipsoid of states and inputs that holds the origin. It is written as the quadric `Z = [[S, p], [p',
-s]]`, up to a positive factor: the half-space `y.z <= 1` holds it exactly where `(y, 1)' Z (y, 1) <= 0`. With s =
1, its centre is p and its shape is `S + pp'`. Limits are then linear in Z, and a step is a congruence. So a chain
is one SDP, whose Newton system is block tridiagonal.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtrs

from pwse_refine.arrays import Array
from pwse_refine.hulls.problem import HullProblem
from pwse_refine.solvers.interior_point import StructuredProgram

_THINNEST = 1e-5  # of a link's squared half-axes. A thinner one has a gain that rounding could spoil.


class ChainProgram(StructuredProgram):
    """Its groups of constraints: the steps, the links' shapes, the limits, the weights, and the first link's factor.

    `targets[j]` holds the quadrics of the members that the last link may map into, in outcome j. Each link needs to go
    only the share `advance` of the way to the next.
    """

    def __init__(self, problem: HullProblem, length: int, advance: float, targets: Array) -> None:
        self._length = length
        self._advance = advance
        self._targets = targets
        self._steps = problem.steps
        self._limits = problem.limits
        self._on_state = problem.on_state
        self._size = size = len(self._on_state)
        rows, columns = np.triu_indices(size)
        is_unknown = (columns < size - 1) | (rows == size - 1) | (not problem.symmetric)
        self._rows = rows[is_unknown]
        self._columns = columns[is_unknown]
        self._count = len(self._rows)
        self._limit_rows = 2 * self._limits[:, self._rows] * self._limits[:, self._columns]
        a, b = self._rows[:, None], self._columns[:, None]
        self._straight = ((a * size + a.T) * size + b) * size + b.T
        self._crossed = ((a * size + b.T) * size + b) * size + a.T
        outcomes, _, order = self._steps.shape
        self.constants = [
            np.tile(-problem.margin * np.eye(order), (length, outcomes, 1, 1)),
            np.tile(-_THINNEST * np.eye(size - 1), (length, 1, 1)),
            np.zeros((length, len(self._limits), 1, 1)),
            np.zeros((*targets.shape[:2], 1, 1)),
            np.ones((1, 1, 1)),
        ]

    def unpacked(self, x: Array) -> tuple[Array, Array]:
        """The links' quadrics, and the last link's weights on the targets."""
        Z = np.zeros((self._length, self._size, self._size))
        Z[:, self._rows, self._columns] = x[: self._length * self._count].reshape(self._length, -1)
        return Z + Z.mT, x[self._length * self._count :].reshape(self._targets.shape[:2])

    def gradient(self, on_links: Array, on_weights: Array | None = None) -> Array:
        """Of a linear function of the quadrics and the weights."""
        on_weights = np.zeros(self._targets.shape[:2]) if on_weights is None else on_weights
        return np.concatenate([2 * on_links[:, self._rows, self._columns].ravel(), on_weights.ravel()])

    def apply(self, x: Array) -> list[Array]:
        Z, weights = self.unpacked(x)
        of_states = self._on_state.T @ Z @ self._on_state
        steps = (1 - self._advance) * of_states[:, None] - self._steps.mT @ Z[:, None] @ self._steps
        steps[:-1] += self._advance * of_states[1:, None]
        steps[-1] += self._advance * np.einsum("jl,jlab->jab", weights, self._targets)
        limits = -((self._limits @ Z) * self._limits).sum(axis=2)
        return [steps, Z[:, :-1, :-1], limits[..., None, None], weights[..., None, None], Z[:1, -1:, -1:]]

    def adjoint(self, duals: list[Array]) -> Array:
        steps, shapes, limits, weights, factor = duals
        summed = self._on_state @ steps.sum(axis=1) @ self._on_state.T
        on_links = (1 - self._advance) * summed - (self._steps @ steps @ self._steps.mT).sum(axis=1)
        on_links[1:] += self._advance * summed[:-1]
        on_links[:, :-1, :-1] += shapes
        on_links -= (self._limits * limits[..., 0]).mT @ self._limits
        on_links[0, -1, -1] += factor.item()
        on_weights = weights[..., 0, 0] + self._advance * np.einsum("jab,jlab->jl", steps[-1], self._targets)
        return self.gradient(on_links, on_weights)

    def factor(self, scalings: list[Array]) -> Callable[[Array], Array]:
        diagonal, coupling = self._link_blocks(scalings)
        inverses, crossing = self._weight_blocks(scalings)
        eliminated = inverses @ crossing
        diagonal[-1] -= crossing.reshape(-1, self._count).T @ eliminated.reshape(-1, self._count)
        solve_links = _block_tridiagonal_solver(diagonal, coupling)

        def solve(right: Array) -> Array:
            on_links = right[: self._length * self._count].reshape(self._length, -1).copy()
            on_weights = right[self._length * self._count :].reshape(self._targets.shape[:2])
            on_links[-1] -= np.tensordot(on_weights, eliminated, 2)
            links = solve_links(on_links)
            weights = (inverses @ on_weights[..., None])[..., 0] - eliminated @ links[-1]
            return np.concatenate([links.ravel(), weights.ravel()])

        return solve

    def _link_blocks(self, scalings: list[Array]) -> tuple[Array, Array]:
        """The Newton matrix's blocks for each link with itself, and with the next."""
        W, of_shapes, of_limits, _, of_factor = scalings
        stay = 1 - self._advance
        stepped = self._steps @ W
        own = stepped @ self._steps.mT
        mixed = stepped @ self._on_state.T
        plain = self._on_state @ W @ self._on_state.T
        before = np.concatenate([0 * plain[:1], plain[:-1]])
        shapes = np.pad(of_shapes, ((0, 0), (0, 1), (0, 1)))[:, None]
        with_itself = [(1.0, own), (self._advance**2, before), (1.0, shapes)]
        with_the_next = [(-self._advance, mixed[:-1])]
        if stay:
            with_itself += [(stay**2, plain), (-stay, mixed), (-stay, mixed.mT)]
            with_the_next += [(stay * self._advance, plain[:-1])]
        diagonal = self._congruences(with_itself)
        diagonal += (self._limit_rows * of_limits[..., 0] ** 2).mT @ self._limit_rows
        diagonal[0, -1, -1] += 4 * of_factor.item() ** 2
        return diagonal, self._congruences(with_the_next)

    def _congruences(self, terms: list[tuple[float, Array]]) -> Array:
        """For each link, the matrix of `Z -> sum of factor U Z U'` on the unknowns."""
        area = self._size**2
        flat = np.concatenate([U.reshape(*U.shape[:2], area) for _, U in terms], axis=1)
        factors = np.concatenate([np.full(U.shape[1], 2 * factor) for factor, U in terms])
        blocks = np.empty((len(flat), self._count, self._count))
        for block, own in zip(blocks, flat, strict=True):  # one at a time, so that the products stay in the cache
            products = ((own.T * factors) @ own).ravel()
            np.add(products.take(self._straight), products.take(self._crossed), out=block)
        return blocks

    def _weight_blocks(self, scalings: list[Array]) -> tuple[Array, Array]:
        """For each outcome: the inverse of its weights' block, and their block with the last link."""
        W = scalings[0][-1][:, None]
        outcomes, count = self._targets.shape[:2]
        pulled = self._advance * W @ self._targets @ W
        own = self._advance * pulled.reshape(outcomes, count, -1) @ self._targets.reshape(outcomes, count, -1).mT
        own[:, np.arange(count), np.arange(count)] += scalings[3][..., 0, 0] ** 2
        on_link = -self._steps[:, None] @ pulled @ self._steps.mT[:, None]
        if self._advance < 1:
            on_link += (1 - self._advance) * self._on_state @ pulled @ self._on_state.T
        return np.linalg.inv(own), 2 * on_link[..., self._rows, self._columns]


def _block_tridiagonal_solver(diagonal: Array, coupling: Array) -> Callable[[Array], Array]:
    """By Cholesky's method. `coupling[k]` is the block in row k and column k + 1."""
    roots: list[Array] = []
    scaled: list[Array] = []
    for k, block in enumerate(diagonal):
        root, failed = dpotrf(block - scaled[-1].T @ scaled[-1] if k else block, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the Newton matrix is not definite")
        roots.append(root)
        if k < len(coupling):
            scaled.append(dtrsm(1.0, root, coupling[k], lower=True))

    def solve(right: Array) -> Array:
        x = np.empty(right.shape)
        for k, root in enumerate(roots):
            x[k] = dtrtrs(root, right[k] - x[k - 1] @ scaled[k - 1] if k else right[k], lower=True)[0]
        for k in reversed(range(len(roots))):
            x[k] = dtrtrs(roots[k], x[k] - scaled[k] @ x[k + 1] if k < len(scaled) else x[k], lower=True, trans=1)[0]
        return x

    return solve
