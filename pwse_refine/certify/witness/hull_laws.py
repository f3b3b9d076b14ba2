"""A law and weights for members of a hull that came without them: one small SDP for each member and group of modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pwse_refine.certify.witness.inputs import Inputs
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.disturbances import corners
from pwse_refine.check.proofs.frame import ProofFrame
from pwse_refine.check.proofs.hull import HullLaw, Members
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.roots import square_roots
from pwse_refine.numerics.solvers.conic import Block, nonnegative, packed
from pwse_refine.numerics.solvers.minimise import minimise

_MOST_TANGENTS = 5
_INSIDE = 1e-8  # of an input limit, for the solver's error
_SOLVER_TOLERANCE = 1e-9
_LEAST_PROGRESS = 1e-8  # of the margin, from one tangent to the next


def with_fitted_law(
    proof_frame: ProofFrame, members: Members, ends: Sequence[Members], law: HullLaw, chosen: Array
) -> HullLaw:
    """The same law, with the chosen members' parts replaced. It raises a `Rejection` at the first that has none."""
    inputs = law.inputs.copy()
    gains = law.gains.copy()
    rows = [law.weights[~np.isin(law.weights[:, 0], chosen)]]
    units = Inputs(proof_frame)
    quadrics = [end.quadrics().mid for end in ends]
    for member in chosen:
        for index, group in enumerate(proof_frame.groups):
            program = _LawProgram(
                proof_frame, units, group, members.shapes.mid[member], members.centres.mid[member, :, 0]
            )
            if (fitted := program.solved(quadrics)) is None:
                reason = f"no law was found that keeps ellipsoid {member} inside the hull"
                raise Rejection("invariance", reason, modes=group)
            affine, weights = fitted
            inputs[member, index] = units.rest + units.scale * affine[:, -1]
            gains[member, index] = units.scale[:, None] * affine[:, :-1] @ proof_frame.start.inverse.mid
            for (mode, corner, _), shares in zip(program.outcomes, weights, strict=True):
                used = np.flatnonzero(shares > 0)
                rows.append(np.c_[np.tile([member, mode, corner], (len(used), 1)), used, shares[used]])
    return HullLaw(inputs, gains, np.vstack(rows))


class _LawProgram:
    """The unknowns are the law `[K, v]` in the inputs' units, the margin, and each outcome's weights."""

    def __init__(self, proof_frame: ProofFrame, units: Inputs, group: list[int], shape: Array, centre: Array) -> None:
        self._proof_frame = proof_frame
        self._units = units
        self._centre = centre
        self._root = square_roots(shape)
        ends = rounded(corners(proof_frame.problem.disturbance.summands))
        self.outcomes = [
            (
                mode,
                corner,
                proof_frame.drift.mid[mode] + proof_frame.B.mid[mode] @ units.rest + proof_frame.E.mid[mode] @ end,
            )
            for mode in group
            for corner, end in enumerate(ends)
        ]
        m, n = proof_frame.problem.m, len(centre)
        # A matrix that is affine in the law is known by its values at zero and at these.
        self._laws = np.concatenate([np.zeros((1, m, n + 1)), np.eye(m * (n + 1)).reshape(m * (n + 1), m, n + 1)])

    def solved(self, quadrics: list[Array]) -> tuple[Array, list[Array]] | None:
        """The convex-concave procedure: a tangent stands for the square of the image's centre, and follows the answer.

        `quadrics` are those of each mode's end.
        """
        size = len(self._laws) - 1
        targets = [quadrics[mode] for mode, _, _ in self.outcomes]
        firsts = np.cumsum([0, *map(len, targets)])  # of each outcome's weights
        count = int(firsts[-1])
        width = size + 1 + count
        cost = -np.eye(1, width, size)[0]  # it maximises the margin
        law = self._first_guess()
        margin = -np.inf
        for _ in range(_MOST_TANGENTS):
            blocks = [self._step(k, law, target, firsts[k], width) for k, target in enumerate(targets)] + self._limits(
                width
            )
            blocks.append(nonnegative(sp.eye(count, width, size + 1), np.zeros(count)))
            try:
                x = minimise(sp.csc_matrix((width, width)), cost, blocks, tolerance=_SOLVER_TOLERANCE).x
            except NumericalError:
                return None
            law = x[:size].reshape(law.shape)
            if x[size] > 0:
                return law, np.split(x[size + 1 :], firsts[1:-1])
            if x[size] < margin + _LEAST_PROGRESS:
                break
            margin = x[size]
        return None

    def _first_guess(self) -> Array:
        """The input that brings the member's centre nearest to the hull's."""
        proof_frame = self._proof_frame
        B = np.vstack([proof_frame.B.mid[mode] * self._units.scale for mode, _, _ in self.outcomes])
        ahead = np.concatenate([proof_frame.A.mid[mode] @ self._centre + push for mode, _, push in self.outcomes])
        law = self._laws[0].copy()
        law[:, -1] = np.linalg.lstsq(B, -ahead)[0].clip(-1, 1)
        return np.asarray(law)

    def _step(self, k: int, near: Array, quadrics: Array, first: int, width: int) -> Block:
        mode, _, push = self.outcomes[k]
        A = self._proof_frame.A.mid[mode]
        B = self._proof_frame.B.mid[mode] * self._units.scale
        n = len(A)

        def image_centre(law: Array) -> Array:
            return np.asarray(np.r_[A @ self._centre + B @ law[:, -1] + push, -1])

        def matrix(law: Array) -> Array:
            known = image_centre(near)
            cross = np.outer(known, image_centre(law))
            axes = np.pad((A + B @ law[:, :-1]) @ self._root, ((0, 1), (0, 0)))
            return np.block([[cross + cross.T - np.outer(known, known), axes], [axes.T, np.eye(n)]])

        terms = packed(np.pad(np.concatenate([-np.eye(n + 1)[None], quadrics]), ((0, 0), (0, n), (0, n))))
        columns = len(self._laws) + np.r_[-1, first + np.arange(len(quadrics))]
        return self._block(matrix, width, sp.csr_matrix(terms.T) @ sp.eye(width, format="csr")[columns])

    def _limits(self, width: int) -> list[Block]:
        """Each is a second-order cone, written as a matrix."""
        n = len(self._centre)
        blocks = []
        for J, G, room in zip(*self._units.limit_rows(), strict=True):

            def matrix(law: Array, J: Array = J, G: Array = G, room: float = room) -> Array:
                cone = np.eye(n + 1) * (room - _INSIDE * abs(room) - J @ self._centre - G @ law[:, -1])
                cone[-1, :-1] = cone[:-1, -1] = (J + G @ law[:, :-1]) @ self._root
                return np.asarray(cone / np.linalg.norm(np.r_[J, G, room]))

            blocks.append(self._block(matrix, width))
        return blocks

    def _block(self, matrix: Any, width: int, others: Any = None) -> Block:
        values = np.array([matrix(law) for law in self._laws])
        slopes = sp.csr_matrix(packed(values[1:] - values[0]).T) @ sp.eye(len(values) - 1, width)
        return Block("semidefinite", len(values[0]), slopes if others is None else slopes + others, packed(values[0]))
