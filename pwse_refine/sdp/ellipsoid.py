"""The largest invariant ellipsoid, from the usual LMI in Q and `Y = KQ`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.kernel.equilibria import Equilibria
from pwse_refine.solvers.conic import Block, nonnegative, packed
from pwse_refine.solvers.minimise import minimise
from pwse_refine.systems.model import Model


@dataclass(frozen=True, eq=False)
class EllipsoidSolution:
    """`model` is seen from the ellipsoid's centre, and `gains[k]` keeps the ellipsoid invariant in mode k."""

    model: Model
    Q: Array
    gains: Array


def solve_ellipsoid(
    model: Model, rate: float = 1.0, weight: Array | None = None, movable: bool = False, solver: str = "clarabel"
) -> EllipsoidSolution:
    """Maximise `log det Q`, or `trace(weight Q)`, with the ellipsoid contracting by `rate` in a step.

    If `movable`, the centre takes one step among the equilibria. The squared room to each limit is then
    replaced by its tangent, which lies below it, so every step is feasible.
    """
    (count, n, m), groups = model.B.shape, model.groups
    equilibria = Equilibria.of(model)
    limited = m if len(model.G) else 0
    shapes = [(n, n), (n, n), (n, 1), (equilibria.dimension * movable, 1)] + [(m, n), (limited, limited)] * len(groups)
    Q, L, logs, c, *by_group = _unknown_matrices(shapes, triangles=[0, 1, *range(5, len(shapes), 2)])
    Q, width = _symmetric(Q), len(Q)
    shift = equilibria.limits.H @ c[:, :, 0].T if movable else np.zeros((len(equilibria.limits), width))
    shift_by_mode = shift[len(model.f) :].reshape(count, len(model.G), width)

    blocks = [_within(model.F, model.f, Q, shift[: len(model.f)])]
    for group, Y, Z in zip(groups, by_group[::2], by_group[1::2], strict=True):
        for k in group:
            step = model.A[k] @ Q + model.B[k] @ Y
            blocks.append(_lmi(rate * Q, step, rate * Q))
        if limited:  # Z bounds K Q K'
            Z = _symmetric(Z)
            blocks += [_lmi(Q, Y, Z), _within(model.G, model.g[group[0]], Z, shift_by_mode[group[0]])]
    if weight is None:
        blocks.append(_lmi(Q, L.swapaxes(1, 2), L * np.eye(n)))
        rows = np.stack([logs[:, :, 0], np.zeros((width, n)), L.diagonal(axis1=1, axis2=2)], axis=2)
        blocks.append(Block("exponential", 3, sp.csr_matrix(rows.reshape(width, -1).T), np.tile([0.0, 1.0, 0.0], n)))
    cost = -logs.sum(axis=(1, 2)) if weight is None else -(Q * weight).sum(axis=(1, 2))
    x = minimise(sp.csc_matrix((width, width)), cost, blocks, solver, tolerance=1e-10).x

    shape, gains = np.tensordot(x, Q, 1), np.zeros((count, m, n))
    values = np.linalg.eigvalsh(shape)
    if not 0 < 1e-13 * values[-1] < values[0]:
        raise NumericalError("the ellipsoid is flat")
    for group, Y in zip(groups, by_group[::2], strict=True):
        gains[group] = np.linalg.solve(shape, np.tensordot(x, Y, 1).T).T
    return EllipsoidSolution(equilibria.moved_to(x @ c[:, :, 0]) if movable else model, shape, gains)


def _unknown_matrices(shapes: list[tuple[int, int]], triangles: list[int]) -> list[Array]:
    """For each matrix, its derivative in every unknown: an array of (unknown, row, column)."""
    masks = [np.tri(*shape, dtype=bool) if k in triangles else np.ones(shape, bool) for k, shape in enumerate(shapes)]
    ends = np.cumsum([mask.sum() for mask in masks])
    matrices = []
    for mask, end in zip(masks, ends, strict=True):
        matrices.append(np.zeros((ends[-1], *mask.shape)))
        matrices[-1][np.arange(end - mask.sum(), end), *np.nonzero(mask)] = 1
    return matrices


def _symmetric(lower: Array) -> Array:
    return np.asarray(np.maximum(lower, lower.swapaxes(1, 2)))


def _lmi(top: Array, below: Array, corner: Array) -> Block:
    matrix = np.block([[top, below.swapaxes(1, 2)], [below, corner]])
    rows = sp.csr_matrix(packed(matrix).T)
    return Block("semidefinite", matrix.shape[1], rows, np.zeros(rows.shape[0]))


def _within(H: Array, room: Array, shape: Array, shift: Array) -> Block:
    """`h' shape h <= room^2 - 2 room shift` for each row h."""
    room = room.clip(0, 1e4)
    scale = np.where(room > 1e-6, room, 1.0) ** -2
    rows = np.einsum("ri,xij,rj->rx", H, shape, H, optimize=True) + 2 * room[:, None] * shift
    return nonnegative(-rows * scale[:, None], room**2 * scale)
