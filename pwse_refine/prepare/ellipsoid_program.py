"""The largest invariant ellipsoid, from the usual LMI in Q and `Y = KQ`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, null_space

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.solvers.conic import Block
from pwse_refine.numerics.solvers.minimise import minimise
from pwse_refine.prepare.equilibria import FLAT, Equilibria
from pwse_refine.prepare.lmis import lmi, log_determinant, symmetric, unknown_matrices, within
from pwse_refine.problem.model import Model


@dataclass(frozen=True, eq=False)
class EllipsoidSolution:
    """`model` is seen from the ellipsoid's centre, and `gains[k]` keeps the ellipsoid invariant in mode k."""

    model: Model
    Q: Array
    gains: Array
    share: float  # of the contraction, which the disturbance may take
    scale: float  # of the disturbance that it withstands


def solve_ellipsoid(
    model: Model,
    rate: float = 1.0,
    weight: Array | None = None,
    movable: bool = False,
    solver: str = "clarabel",
    share: float = 0.0,
    hardiest: bool = False,
) -> EllipsoidSolution:
    """Maximise `log det Q`, or `trace(weight Q)`, with the ellipsoid contracting by `rate` in a step.

    With the closed loop M, each corner d of the disturbance needs `Q - M Q M' / (1 - share) - d d' / share` to be
    semidefinite. If `hardiest`, the disturbance's scale is maximised instead.

    If `movable`, the centre takes one step among the equilibria. The squared room to each limit is then
    replaced by its tangent, which lies below it, so every step is feasible.
    """
    (count, n, m) = model.B.shape
    groups = model.uncertainty.groups
    equilibria = Equilibria.of(model)
    equilibria = equilibria.holding(equilibria.limits.H[equilibria.limits.h < FLAT])
    pairs = np.c_[model.J, model.G]
    limited = m if len(model.G) else 0
    # An input that rests on a limit cannot respond to the state, so the gain acts along the other directions.
    resting = [(model.g[group[0]] < FLAT) & ~model.J.any(axis=1) for group in groups]
    free = [null_space(model.G[rows]) if rows.any() else np.eye(m) for rows in resting]
    shapes = [(n, n), (n, n), (n, 1), (equilibria.dimension * movable, 1), (int(share > 0), 1)]
    shapes += [shape for N in free for shape in ((N.shape[1], n), (N.shape[1] * bool(limited),) * 2)]
    Q, L, logs, c, squared_scale, *by_group = unknown_matrices(shapes, triangles=[0, 1, *range(6, len(shapes), 2)])
    Q, width = symmetric(Q), len(Q)
    shift = equilibria.limits.H @ c[:, :, 0].T if movable else np.zeros((len(equilibria.limits), width))
    shift_by_mode = shift[len(model.f) :].reshape(count, len(model.G), width)
    blocks = [within(model.F, model.f, Q, shift[: len(model.f)])]
    for group, rests, N, Y, Z in zip(groups, resting, free, by_group[::2], by_group[1::2], strict=True):
        for k in group:
            step = model.A[k] @ Q + model.B[k] @ N @ Y
            loads = [squared_scale * D / (share * rate) for D in model.uncertainty.shapes(k)] if share else [0 * Q]
            blocks += [lmi((1 - share) * rate * Q, step, rate * Q - load) for load in loads]
        if limited:  # this bounds the shape of the pairs (z, Kz)
            whole = np.block([[Q, Y.swapaxes(1, 2)], [Y, symmetric(Z)]])
            rows = pairs[~rests] @ block_diag(np.eye(n), N)
            k = group[0]
            blocks += [lmi(Q, Y, symmetric(Z)), within(rows, model.g[k, ~rests], whole, shift_by_mode[k, ~rests])]
    if share:  # the scale is 1, or else is capped
        blocks.append(
            Block(
                "nonnegative" if hardiest else "zero",
                1,
                -sp.csr_matrix(squared_scale[:, 0].T),
                np.array([100.0 if hardiest else 1.0]),
            )
        )
    if hardiest:
        blocks.append(within(np.eye(n), np.full(n, 1e3), Q, np.zeros((n, width))))
        cost = -squared_scale[:, 0, 0]
    elif weight is None:
        blocks += log_determinant(Q, L, logs)
        cost = -logs.sum(axis=(1, 2))
    else:
        cost = -(Q * weight).sum(axis=(1, 2))
    x = minimise(sp.csc_matrix((width, width)), cost, blocks, solver, tolerance=1e-6 if hardiest else 1e-10).x
    shape = np.tensordot(x, Q, 1)
    gains = np.zeros((count, m, n))
    values = np.linalg.eigvalsh(shape)
    if not 0 < 1e-13 * values[-1] < values[0]:
        raise NumericalError("the ellipsoid is flat")
    for group, N, Y in zip(groups, free, by_group[::2], strict=True):
        gains[group] = N @ np.linalg.solve(shape, np.tensordot(x, Y, 1).T).T
    scale = float(np.sqrt(max(0, float(x @ squared_scale[:, 0, 0])))) if share else 1.0
    return EllipsoidSolution(equilibria.moved_to(x @ c[:, :, 0]) if movable else model, shape, gains, share, scale)


def largest_ellipsoid(model: Model, movable: bool = False) -> EllipsoidSolution:
    """With a search over the disturbance's share, which is the one unknown that the LMI is not linear in."""
    if not model.uncertainty.moves_centre():
        return solve_ellipsoid(model, movable=movable)
    found: dict[float, tuple[float, EllipsoidSolution | None]] = {}

    def merit(logit: float) -> float:
        """Below zero, how far the disturbance is from being withstood. Above, it grows with the volume."""
        if logit not in found:
            found[logit] = (-2.0 - abs(logit) * 1e-3, None)
            share = 1 / (1 + np.exp(-logit))
            with suppress(NumericalError):
                solution = solve_ellipsoid(model, movable=movable, share=share)
                if abs(solution.scale - 1) < 1e-4:
                    found[logit] = np.exp(np.linalg.slogdet(solution.Q)[1] / model.n), solution
            if not any(solution for _, solution in found.values()):
                with suppress(NumericalError):
                    found[logit] = (
                        min(0, solve_ellipsoid(model, movable=movable, share=share, hardiest=True).scale - 1),
                        None,
                    )
        return found[logit][0]

    logit = float(np.log(np.clip(model.uncertainty.largest_entry, 1e-8, 0.5)))
    for step in (2.0, 1.0, 0.5, 0.25) + (0.12,) * (model.n < 7):
        for _ in range(6):
            if (best := max((logit, logit - step, logit + step), key=merit)) == logit:
                break
            logit = best
    if (solution := found[logit][1]) is None:
        raise NumericalError("no ellipsoid was found that withstands the disturbance")
    return solution
