"""Linear gains whose maximal admissible sets are large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.equilibria import Equilibria
from pwse_refine.prepare.kernel.iterates import Law
from pwse_refine.problem.model import Model

_TINY = 1e-12  # against a division by zero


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


@dataclass(frozen=True)
class AscentTuning:
    """Of a pair of values, the first is for few states and the second for more."""

    few_states: int = 4
    steps: tuple[int, int] = (120, 300)
    rays: tuple[int, int] = (2048, 4096)  # in each step
    # Adam.
    gain_rate: float = 0.06  # of the first gain's root mean square
    centre_rate: float = 0.04
    mean_memory: float = 0.8
    square_memory: float = 0.98
    # The estimate of the gradient.
    steps_in_a_frame: int = 20  # after these, the rays are fitted to the set again
    most_offset: float = 0.9  # the gauge of the point that they start from
    least_gap: float = 0.02  # between that point and a row
    reach_growth: float = 1.5  # no ray is taken to get further than this, beside the longest one of the last step
    capped_quantile: float = 0.999  # longer rays count as this one, or a few would decide all
    least_room: float = 1e-2  # the share of a limit that is left, however much the disturbance takes
    largest_entry: float = 1e9  # of a row. Beyond it the loop has become unstable.


_TUNING = AscentTuning()


def tuned(model: Model, start: Feedback, horizon: int, movable: bool, tuning: AscentTuning = _TUNING) -> Feedback:
    """For one mode: climb the log volume of the admissible set in the gain and the centre, by Adam.

    The gradient in the set's rows is a Monte Carlo estimate, and an adjoint pass takes it back to the gain.
    """
    size = int(model.n > tuning.few_states)
    steps = tuning.steps[size]
    equilibria = Equilibria.of(model.moved(start.centre, start.trim))
    limits = equilibria.limits
    K = start.gains[0]
    c = np.zeros(equilibria.dimension)
    gain_rate = tuning.gain_rate * np.sqrt(np.mean(K**2))
    centre_rate = tuning.centre_rate if movable else 0.0
    adam = _Adam(np.r_[np.full(K.size, gain_rate), np.full(len(c), centre_rate)], steps, tuning)
    volume = _VolumeGradient(model.n, tuning.rays[size], tuning)
    for step in range(steps):
        room = limits.h - limits.H @ c
        rollout = _Rollout(model, K, room, horizon, tuning.least_room)
        if not np.abs(rollout.F).max() < tuning.largest_entry:
            return start
        if step % tuning.steps_in_a_frame == 0:
            volume.fit_rays(rollout.F)
        on_rows = volume.sampled(rollout.F)
        move = adam.move(np.r_[rollout.on_gain(on_rows).ravel(), rollout.on_shifts(on_rows) @ limits.H])
        K = K + move[: K.size].reshape(K.shape)
        if (limits.H @ move[K.size :] < room / 2).all():
            c = c + move[K.size :]
    return Feedback(start.centre + equilibria.states @ c, start.trim + equilibria.inputs @ c, K[None])


class _Rollout:
    """The limits under the gain K, over twice the horizon, as `F z <= 1`.

    Those past the horizon count ever more heavily, which keeps the loop stable and the facets few.
    """

    def __init__(self, model: Model, K: Array, room: Array, horizon: int, least_room: float) -> None:
        self._model = model
        self._closed = model.A[0] + model.B[0] @ K
        rows = [np.vstack([model.F, model.J + model.G @ K])]
        for _ in range(2 * horizon - 1):
            rows.append(rows[-1] @ self._closed)
        self._rows = np.array(rows)  # (step, limit, state)
        loads = model.uncertainty.support(0, np.vstack(rows)).reshape(len(rows), -1)
        self._rooms = np.maximum(room - np.cumsum(loads, axis=0) + loads, least_room * room)
        emphasis = np.maximum(1, np.arange(2 * horizon) / horizon) ** 2
        self._scale = emphasis[:, None, None] / self._rooms[:, :, None]
        self.F: Array = (self._rows * self._scale).reshape(-1, model.n)

    def on_gain(self, on_rows: Array) -> Array:
        """The gradient in K, from that in F. This is the adjoint pass, backwards in time."""
        model = self._model
        adjoint = on_rows.reshape(self._rows.shape) * self._scale
        on_closed = np.zeros((model.n, model.n))
        for step in range(len(adjoint) - 1, 0, -1):
            on_closed += self._rows[step - 1].T @ adjoint[step]
            adjoint[step - 1] += adjoint[step] @ self._closed.T
        return np.asarray(model.B[0].T @ on_closed + model.G.T @ adjoint[0, len(model.F) :])

    def on_shifts(self, on_rows: Array) -> Array:
        """The gradient in the centre's move towards each limit."""
        return np.asarray(((on_rows * self.F).sum(axis=1).reshape(self._rooms.shape) / self._rooms).sum(axis=0))


class _VolumeGradient:
    """Radial integration, around the set's middle, since the equilibrium may be far off it."""

    def __init__(self, n: int, rays: int, tuning: AscentTuning) -> None:
        self._shape = rays, n
        self._tuning = tuning
        self._rng = np.random.default_rng(0)
        self._frame: Array = np.eye(n)
        self._middle: Array = np.zeros(n)
        self._to_centroid: Array = np.zeros(n)
        self._reach = np.inf

    def fit_rays(self, F: Array) -> None:
        """Start them from the last centroid, in coordinates in which the set is round."""
        most = self._tuning.most_offset
        middle = self._middle + self._to_centroid
        self._middle = middle * (most / max((F @ middle).max(), most))
        self._frame = polytopes.frame_of(F / (1 - F @ self._middle)[:, None])
        self._reach = np.inf

    def sampled(self, F: Array) -> Array:
        """The gradient of the log volume in each row, up to a factor."""
        tuning = self._tuning
        n = F.shape[1]
        rays = unit(self._rng.standard_normal(self._shape)) @ self._frame.T
        gaps = (1 - F @ self._middle).clip(tuning.least_gap)
        furthest = tuning.reach_growth * self._reach
        near = np.flatnonzero(np.linalg.norm(F @ self._frame, axis=1) >= gaps / furthest)  # no ray gets to the rest
        hit = near[polytopes.facets_hit(F[near] / gaps[near, None], rays)]
        radii = gaps[hit] / np.einsum("si,si->s", F[hit], rays)
        radii = np.where(radii > 0, radii, furthest)
        self._reach = float(radii.max())
        ends = rays * radii[:, None]
        weights = np.minimum(radii / np.quantile(radii, tuning.capped_quantile), 1) ** n
        self._to_centroid = weights @ ends / weights.sum() * n / (n + 1)
        gradient = np.zeros(F.shape)
        np.add.at(gradient, hit, -(self._middle + ends) * (weights / weights.sum() / gaps[hit])[:, None])
        return gradient


class _Adam:
    """Kingma and Ba's method, with rates that fall linearly to zero.

    The mean's bias is not corrected, so the first moves are short.
    """

    def __init__(self, rates: Array, steps: int, tuning: AscentTuning) -> None:
        self._rates = rates
        self._steps = steps
        self._tuning = tuning
        self._done = 0
        self._mean: Array = np.zeros(len(rates))
        self._square: Array = np.zeros(len(rates))

    def move(self, gradient: Array) -> Array:
        mean_memory = self._tuning.mean_memory
        square_memory = self._tuning.square_memory
        rates = self._rates * (1 - self._done / self._steps)
        self._done += 1
        self._mean = mean_memory * self._mean + (1 - mean_memory) * gradient
        self._square = square_memory * self._square + (1 - square_memory) * gradient**2
        size = np.sqrt(self._square / (1 - square_memory**self._done))
        return np.asarray(rates * self._mean / (size + _TINY))
