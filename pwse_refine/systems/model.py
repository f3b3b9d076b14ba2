"""A problem in well-scaled coordinates, with the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.arrays import Array
from pwse_refine.systems.problem import Problem, mode_groups


@dataclass(frozen=True, eq=False)
class Model:
    """In mode k, `z+ = A[k] z + B[k] v + drift[k]`, with `F z <= f` and `G v <= g[k]`.

    The user's state is `center + W z` and her input is `trim[k] + input_scale * v`. The drift is
    zero where the centre is an equilibrium. Rows of F and G have unit length, and stay in the
    order of the problem's rows.
    """

    A: Array
    B: Array
    drift: Array
    F: Array
    f: Array
    G: Array
    g: Array
    mode_known: bool
    center: Array
    W: Array
    trim: Array
    input_scale: Array

    def __post_init__(self) -> None:
        # One memory order, so that a model read from a store rounds exactly as the original did.
        for field in fields(self):
            if field.name != "mode_known":
                object.__setattr__(self, field.name, np.ascontiguousarray(getattr(self, field.name), float))

    @staticmethod
    def of(problem: Problem) -> Model:
        count, n, m = len(problem.modes), problem.n, problem.m
        return Model(
            A=np.array([A for A, _ in problem.modes]),
            B=np.array([B for _, B in problem.modes]),
            drift=np.zeros((count, n)),
            F=problem.state.H,
            f=problem.state.h,
            G=problem.input.H,
            g=np.tile(problem.input.h, (count, 1)),
            mode_known=problem.mode_known,
            center=np.zeros(n),
            W=np.eye(n),
            trim=np.zeros((count, m)),
            input_scale=np.ones(m),
        )

    @property
    def n(self) -> int:
        return int(self.B.shape[1])

    @property
    def m(self) -> int:
        return int(self.B.shape[2])

    @property
    def groups(self) -> list[list[int]]:
        return mode_groups(len(self.A), self.mode_known)

    @property
    def unit_volume(self) -> float:
        """The user's volume of a unit volume here."""
        return float(np.exp(np.linalg.slogdet(self.W)[1]))

    def scaled(self, T: Array, input_scale: Array | None = None) -> Model:
        """The model in coordinates `z = T z'` and `v = input_scale * v'`."""
        scale = np.ones(self.m) if input_scale is None else input_scale
        inverse, F, G = np.linalg.inv(T), self.F @ T, self.G * scale
        F_size, G_size = np.linalg.norm(F, axis=1), np.linalg.norm(G, axis=1)
        return replace(
            self,
            A=inverse @ self.A @ T,
            B=inverse @ self.B * scale,
            drift=self.drift @ inverse.T,
            F=F / F_size[:, None],
            f=self.f / F_size,
            G=G / G_size[:, None],
            g=self.g / G_size,
            W=self.W @ T,
            input_scale=self.input_scale * scale,
        )

    def moved(self, z: Array, v: Array) -> Model:
        """The model seen from the state z and, in mode k, the input `v[k]`."""
        return replace(
            self,
            drift=self.drift + self.A @ z + np.einsum("kij,kj->ki", self.B, v) - z,
            f=self.f - self.F @ z,
            g=self.g - v @ self.G.T,
            center=self.center + self.W @ z,
            trim=self.trim + self.input_scale * v,
        )

    def lifted(self) -> Model:
        """The paper's lifting: the state is (x, u) and the next u is a free input.

        One u serves every mode, so the projection of an invariant set is invariant with the mode unknown.
        """
        count, n, m = self.B.shape
        step = np.concatenate([self.A, self.B], axis=2)
        # Twice the next state's limits never bind, but they bound an input that has no limits.
        ahead = (self.F @ step).reshape(-1, n + m)
        acting = np.abs(ahead[:, n:]).max(axis=1) > 1e-12
        return Model(
            A=np.concatenate([step, np.zeros((count, m, n + m))], axis=1),
            B=np.tile(np.eye(n + m)[:, n:], (count, 1, 1)),
            drift=np.c_[self.drift, np.zeros((count, m))],
            F=np.vstack([block_diag(self.F, self.G), ahead[acting]]),
            f=np.r_[self.f, self.g[0], 2 * np.tile(self.f, count)[acting]],
            G=np.zeros((0, m)),
            g=np.zeros((count, 0)),
            mode_known=True,
            center=np.r_[self.center, self.trim[0]],
            W=block_diag(self.W, np.diag(self.input_scale)),
            trim=self.trim,
            input_scale=self.input_scale,
        ).scaled(np.eye(n + m))
