"""A problem in well-scaled coordinates, with the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.check.problem.disturbances import corners
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import Uncertainty, spread_of

_ROUNDING = 1e-12  # a relative size below which a number counts as zero


@dataclass(frozen=True, eq=False)
class Model:
    """In mode k, `z+ = A[k] z + B[k] v + drift[k] + d`, with `F z <= f` and `J z + G v <= g[k]`.

    The user's state is `center + W z` and her input is `trim[k] + input_scale * v`. The disturbance d is a sum of one
    point from the hull of each `generators[k, s]`, and has its middle at zero. The drift is zero where the centre is an
    equilibrium. Rows have unit length, and stay in the problem's order, with the joint limits after the input's.
    """

    A: Array
    B: Array
    drift: Array
    generators: Array
    F: Array
    f: Array
    J: Array
    G: Array
    g: Array
    mode_known: bool
    measured: bool
    center: Array
    W: Array
    trim: Array
    input_scale: Array

    def __post_init__(self) -> None:
        # One memory order, so that a model read from a store rounds exactly as the original did.
        for field in fields(self):
            if field.name not in ("mode_known", "measured"):
                object.__setattr__(self, field.name, np.ascontiguousarray(getattr(self, field.name), float))

    @staticmethod
    def of(problem: Problem) -> Model:
        count = len(problem.modes)
        n = problem.n
        m = problem.m
        disturbance = problem.disturbance
        pairs = problem.joint
        return Model(
            A=np.array([A for A, _ in problem.modes]),
            B=np.array([B for _, B in problem.modes]),
            drift=problem.offsets + disturbance.E @ disturbance.middle,
            generators=spread_of(disturbance),
            F=problem.state.H,
            f=problem.state.h,
            J=np.vstack([np.zeros((len(problem.input.h), n)), pairs.H[:, :n]]),
            G=np.vstack([problem.input.H, pairs.H[:, n:]]),
            g=np.tile(np.r_[problem.input.h, pairs.h], (count, 1)),
            measured=disturbance.measured,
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

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.drift, self.generators, self.mode_known, self.measured)

    @property
    def unit_volume(self) -> float:
        """The user's volume of a unit volume here."""
        return float(np.exp(np.linalg.slogdet(self.W)[1]))

    @property
    def needs_lifting(self) -> bool:
        """Whether the input's choice depends on more than one mode's A and B."""
        return not self.mode_known or bool(self.J.any())

    def outcomes(self, most: int) -> list[Model]:
        """Models that see no disturbance, and whose predecessor sets intersect to this one's."""
        if not (self.measured and self.m and self.uncertainty.varies):
            return [self]
        count, summands, vertices, n = self.generators.shape
        ends = corners(self.generators.transpose(1, 2, 0, 3).reshape(summands, vertices, count * n), most)
        none = np.zeros((count, 1, 1, n))
        return [replace(self, drift=self.drift + end.reshape(count, n), generators=none) for end in ends]

    def undisturbed(self) -> Model:
        return replace(self, drift=0 * self.drift, generators=0 * self.generators)

    def in_mode(self, mode: int) -> Model:
        by_mode = ("A", "B", "drift", "generators", "g", "trim")
        return replace(self, **{name: getattr(self, name)[mode : mode + 1] for name in by_mode})

    def tightened(self, margin: float) -> Model:
        """A set that is invariant for this model contracts by `margin`, and stays that share off every limit."""
        step = {name: getattr(self, name) / (1 - margin) for name in ("A", "B", "drift", "generators")}
        return replace(self.with_limits_drawn_in(margin), **step)

    def with_limits_drawn_in(self, share: float) -> Model:
        """Towards the origin, by that share of their distance."""
        return replace(self, f=self.f * (1 - share), g=self.g * (1 - share))

    def hastened(self, step_factor: float) -> Model:
        """Longer steps. From a factor of 1 up, its invariant sets are this model's too: see `step_factor.py`."""
        step = {name: getattr(self, name) * step_factor for name in ("B", "drift", "generators")}
        return replace(self, A=np.eye(self.n) + step_factor * (self.A - np.eye(self.n)), **step)

    def for_core(self, plus: Array) -> Model:
        """If T is invariant for this model, an input that sees no disturbance keeps `T + hull(plus)` invariant."""
        room = self.f - (self.F @ plus.T).max(axis=1)
        return replace(self, generators=(plus @ self.A.transpose(0, 2, 1))[:, None], f=room, measured=True)

    def scaled(self, T: Array, input_scale: Array | None = None) -> Model:
        """The model in coordinates `z = T z'` and `v = input_scale * v'`."""
        scale = np.ones(self.m) if input_scale is None else input_scale
        inverse = np.linalg.inv(T)
        F = self.F @ T
        J = self.J @ T
        G = self.G * scale
        F_size = np.linalg.norm(F, axis=1)
        G_size = np.linalg.norm(np.c_[J, G], axis=1)
        return replace(
            self,
            A=inverse @ self.A @ T,
            B=inverse @ self.B * scale,
            drift=self.drift @ inverse.T,
            generators=self.generators @ inverse.T,
            J=J / G_size[:, None],
            F=F / F_size[:, None],
            f=self.f / F_size,
            G=G / G_size[:, None],
            g=self.g / G_size,
            W=self.W @ T,
            input_scale=self.input_scale * scale,
        )

    def moved(self, z: Array, v: Array) -> Model:
        """The model seen from the state z and, in mode k, the input `v[k]`."""
        change = self.A - np.eye(self.n)
        drift = self.drift + change @ z + np.einsum("kij,kj->ki", self.B, v)
        sizes = [np.abs(term).max(initial=0) for term in (self.drift, change, z, self.B, v)]
        scale = sizes[0] + sizes[1] * sizes[2] + sizes[3] * sizes[4]
        rests = np.abs(drift).max() <= _ROUNDING * scale
        return replace(
            self,
            drift=0 * self.drift if rests else drift,
            f=self.f - self.F @ z,
            g=self.g - v @ self.G.T - self.J @ z,
            center=self.center + self.W @ z,
            trim=self.trim + self.input_scale * v,
        )

    def lifted(self) -> Model:
        """The paper's lifting: the state is (x, u) and the next u is a free input.

        One u serves every mode, so the projection of an invariant set is invariant for a controller that sees
        neither the mode nor the disturbance, and it obeys the joint limits.
        """
        count, n, m = self.B.shape
        step = np.concatenate([self.A, self.B], axis=2)
        # Twice the next state's limits never bind, but they bound an input that has no limits.
        ahead = (self.F @ step).reshape(-1, n + m)
        acting = np.abs(ahead[:, n:]).max(axis=1) > _ROUNDING
        return Model(
            A=np.concatenate([step, np.zeros((count, m, n + m))], axis=1),
            B=np.tile(np.eye(n + m)[:, n:], (count, 1, 1)),
            drift=np.c_[self.drift, np.zeros((count, m))],
            generators=np.pad(self.generators, ((0, 0), (0, 0), (0, 0), (0, m))),
            F=np.vstack([np.pad(self.F, ((0, 0), (0, m))), np.c_[self.J, self.G], ahead[acting]]),
            f=np.r_[self.f, self.g[0], 2 * np.tile(self.f, count)[acting]],
            J=np.zeros((0, n + m)),
            G=np.zeros((0, m)),
            g=np.zeros((count, 0)),
            mode_known=True,
            measured=True,
            center=np.r_[self.center, self.trim[0]],
            W=block_diag(self.W, np.diag(self.input_scale)),
            trim=self.trim,
            input_scale=self.input_scale,
        ).scaled(np.eye(n + m))
