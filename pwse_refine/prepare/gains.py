"""Linear gains whose maximal admissible sets are large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.equilibria import Equilibria
from pwse_refine.prepare.kernel.iterates import Law
from pwse_refine.problem.model import Model


@dataclass(frozen=True, eq=False)
class Feedback:
    """`v = trim[k] + gains[k] (z - centre)`, around an equilibrium."""

    centre: Array
    trim: Array
    gains: Array

    @staticmethod
    def about_origin(gains: Array) -> Feedback:
        count, m, n = gains.shape
        return Feedback(np.zeros(n), np.zeros((count, m)), gains)

    def law(self, directions: Array) -> Law:
        return Law(self.trim - self.gains @ self.centre, self.gains, directions)


def _rays(rng: np.random.Generator, frame: Array) -> Array:
    return np.asarray(unit(rng.standard_normal((4096 if len(frame) > 4 else 2048, len(frame)))) @ frame.T)


def tuned(model: Model, start: Feedback, horizon: int, movable: bool) -> Feedback:
    """For one mode: climb the volume of the admissible set in the gain and the centre, by stochastic gradients.

    Constraints past `horizon` steps count ever more heavily, which keeps the loop stable and the facets few.
    """
    A = model.A[0]
    B = model.B[0]
    n = model.n
    K = start.gains[0]
    equilibria = Equilibria.of(model.moved(start.centre, start.trim))
    limits = equilibria.limits
    c = np.zeros(equilibria.dimension)
    emphasis = np.maximum(1, np.arange(2 * horizon) / horizon)[:, None, None] ** 2
    rng = np.random.default_rng(0)
    frame = np.eye(n)
    steps = 300 if n > 4 else 120
    mean = np.zeros(K.size + len(c))
    square = np.zeros(K.size + len(c))
    step_factor = np.r_[np.full(K.size, 0.06 * np.sqrt(np.mean(K**2))), np.full(len(c), 0.04 * movable)]
    middle = shift = np.zeros(n)
    for step in range(steps):
        closed = A + B @ K
        room = limits.h - limits.H @ c
        rows = [np.vstack([model.F, model.J + model.G @ K])]
        for _ in range(2 * horizon - 1):
            rows.append(rows[-1] @ closed)
        loads = model.uncertainty.support(0, np.vstack(rows)).reshape(len(rows), -1)
        rooms = np.maximum(room - np.cumsum(loads, axis=0) + loads, 1e-2 * room)
        scale = emphasis / rooms[:, :, None]
        F = (np.array(rows) * scale).reshape(-1, n)
        if not np.abs(F).max() < 1e9:
            return start
        if step % 20 == 0:  # integrate around the set's own middle, since the equilibrium may be far off it
            middle = middle + shift
            middle = middle * min(1, 0.9 / max((F @ middle).max(), 0.9))
            frame = polytopes.frame_of(F / (1 - F @ middle)[:, None])
            reach = np.inf
        rays = _rays(rng, frame)
        gaps = (1 - F @ middle).clip(0.02)
        near = np.flatnonzero(np.linalg.norm(F @ frame, axis=1) >= gaps / (1.5 * reach))  # no ray gets to the rest
        hit = near[polytopes.facets_hit(F[near] / gaps[near, None], rays)]
        radii = gaps[hit] / np.einsum("si,si->s", F[hit], rays)
        radii = np.where(radii > 0, radii, 1.5 * reach)
        reach = float(radii.max())
        weights = np.minimum(radii / np.quantile(radii, 0.999), 1) ** n
        pull = np.zeros(F.shape)  # the gradient of the log volume in each row, up to a factor
        np.add.at(pull, hit, -(middle + rays * radii[:, None]) * (weights / weights.sum() / gaps[hit])[:, None])
        shift = weights @ (rays * radii[:, None]) / weights.sum() * n / (n + 1)
        on_centre = ((pull * F).sum(axis=1).reshape(2 * horizon, -1) / rooms).sum(axis=0) @ limits.H
        pull = pull.reshape(2 * horizon, -1, n) * scale
        on_closed = np.zeros((n, n))
        for t in range(2 * horizon - 1, 0, -1):
            on_closed += rows[t - 1].T @ pull[t]
            pull[t - 1] += pull[t] @ closed.T
        slope = np.r_[(B.T @ on_closed + model.G.T @ pull[0, len(model.F) :]).ravel(), on_centre]
        mean = 0.8 * mean + 0.2 * slope
        square = 0.98 * square + 0.02 * slope**2
        move = step_factor * (1 - step / steps) * mean / (np.sqrt(square / (1 - 0.98 ** (step + 1))) + 1e-12)
        K = K + move[: K.size].reshape(K.shape)
        if (limits.H @ move[K.size :] < room / 2).all():
            c = c + move[K.size :]
    return Feedback(start.centre + equilibria.states @ c, start.trim + equilibria.inputs @ c, K[None])
