"""Inputs for the vertices of a polytope, and weights that cover a disturbance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import nnls

from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.disturbances import corners
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.proofs.frame import ProofFrame
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.numerics.solvers.small_lps import least_levels
from pwse_refine.problem.scaling import input_units
from pwse_refine.sets.numbers import real_array

_FAR = 1e9  # limits further out are pulled in, for the solver
_HAIR = 1e-11  # how far inside its limits an input stays
_HAS_INSIDE = 1e-6  # the least depth of limits that are no equality
_ENOUGH_MARGIN = 1e-4
_SAME_POINT = 1e-12
_WEIGHT_OF_THE_SUM = 100.0  # makes least squares keep the sum of the weights at 1
_AT_REST = 1e-7


def hint(certificate: Mapping[str, Any], key: str, shape: tuple[int | None, ...]) -> Array | None:
    """An array from the certificate."""
    if key not in certificate:
        return None
    try:
        return np.zeros([size or 0 for size in shape]) if 0 in shape else real_array(certificate[key], key, shape)
    except InputError as error:
        raise Rejection("certificate", f"it does not fit this problem: {error}") from None


class Inputs:
    """The input as `u = rest + scale * v`, with the limits `G v <= g`, where v is of moderate size."""

    def __init__(self, proof_frame: ProofFrame) -> None:
        H, h = proof_frame.problem.input.H, proof_frame.problem.input.h
        self.scale = input_units(np.linalg.norm(proof_frame.B.mid, axis=1).max(axis=0), H, h)
        rest = nearest_point(rational(np.zeros(len(self.scale))), rational(H * self.scale), rational(h))
        self.rest = self.scale * (0 if rest is None else rounded(rest))
        sizes = np.linalg.norm(H * self.scale, axis=1)
        self.G = H * self.scale / sizes[:, None]
        self.g = ((h - H @ self.rest) / sizes).clip(0, _FAR)
        # Staying a hair inside spares the proof an exact projection, wherever the limits have an inside.
        spare = least_levels(np.zeros((1, 0)), self.G[:, :0], self.G, self.g, np.ones(len(h)), -1.0).level[0]
        self.g = self.g - _HAIR * (1 + self.g) * (spare < -_HAS_INSIDE)
        self._joint = len(proof_frame.problem.joint.h)
        self._proof_frame = proof_frame

    def limit_rows(self) -> tuple[Array, Array, Array]:
        """The input and joint limits, as `on_state z + on_input v <= room`."""
        proof_frame = self._proof_frame
        n = proof_frame.problem.n
        joint = proof_frame.problem.joint.H[:, n:]
        on_state = np.vstack([np.zeros((len(self.g), n)), proof_frame.J.mid])
        on_input = np.vstack([self.G, joint * self.scale])
        return on_state, on_input, np.r_[self.g, proof_frame.j.mid - joint @ self.rest]

    def __call__(self, points: Array, free: Array, push: Array, room: Array) -> Array:
        sizes = np.ones(len(room))
        if self._joint:
            sizes[-self._joint :] = np.linalg.norm(np.c_[free, push * self.scale][-self._joint :], axis=1)
        free = np.vstack([free / sizes[:, None], np.zeros((len(self.g), free.shape[1]))])
        room = np.r_[(room - push @ self.rest) / sizes, self.g]
        push = np.vstack([push * self.scale / sizes[:, None], self.G])
        soft = np.arange(len(room)) < len(sizes)
        v = least_levels(points, free, push, room, soft * 1.0, -_ENOUGH_MARGIN).v
        return np.asarray(self.rest + self.scale * v)


def covering_shares(proof_frame: ProofFrame, points: list[Array], anchor: Array) -> list[Array]:
    """For each mode and corner of the disturbance, the convex weights of that mode's points that come nearest to it."""
    ends = rounded(corners(proof_frame.problem.disturbance.summands)) - anchor
    shares = []
    for E, plus in zip(proof_frame.E.mid, points, strict=True):
        size = np.abs(plus).max() or 1.0
        targets = ends @ E.T
        distances = np.linalg.norm(targets[:, None] - plus, axis=2)
        weights = np.eye(len(plus))[distances.argmin(axis=1)]
        for k in np.flatnonzero(distances.min(axis=1) > _SAME_POINT * size):
            rows = np.vstack([plus.T / size, np.full(len(plus), _WEIGHT_OF_THE_SUM)])
            weights[k] = nnls(rows, np.r_[targets[k] / size, _WEIGHT_OF_THE_SUM], maxiter=100 * len(plus))[0]
        shares.append(weights)
    return shares


def can_rest(proof_frame: ProofFrame) -> bool:
    """Whether some admissible input holds the centre still, in floating point. It only words a rejection."""
    inputs = Inputs(proof_frame)
    n = proof_frame.problem.n
    for group in proof_frame.groups:
        B = np.concatenate(proof_frame.B.mid[group])
        drift = proof_frame.drift.mid[group].ravel()
        drift = drift + (proof_frame.E.mid[group] @ proof_frame.problem.disturbance.middle).ravel()
        push = np.vstack([B, -B, proof_frame.problem.joint.H[:, n:]])
        room = np.r_[-drift, drift, proof_frame.j.mid]
        if np.abs(B @ inputs(np.zeros((1, 0)), push[:, :0], push, room)[0] + drift).max() > _AT_REST:
            return False
    return True


def admissible(limits: Limits, U: Array) -> Array:
    """For each input, one that obeys the limits exactly: itself, or else the nearest that does, in rationals."""
    if limits.admits(U):
        return U
    scale = rational(2.0 ** np.round(np.log2(np.where(U.any(axis=0), np.abs(U).max(axis=0, initial=0), 1))))
    rows = limits.exact_H * scale
    exact = rational(U)
    for k in np.flatnonzero(~((Ball(U) @ Ball.around(limits.exact_H).T).hi <= limits.h).all(axis=1)):
        if (nearest := nearest_point(exact[k] / scale, rows, limits.h)) is None:
            raise Rejection("input limits", "no input satisfies them", final=True)
        exact[k] = nearest * scale
    return exact
