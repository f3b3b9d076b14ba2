"""Errors that can really occur. Every invariant set holds them, so they show how near a tube is to the minimal one."""

from __future__ import annotations

import numpy as np

from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.errors import NoSetError
from pwse_refine.numerics.arrays import Array, dots, unit

_FADED = 1e-4  # of a direction, after which older disturbances no longer count
_LONGEST = 50_000
_MOST_KNOWN = 600
_SWEEPS = 3
_MOST_NUMBERS = 3e7  # that are kept of the way back
_UNSTABLE = 1e9  # the growth of a direction


class Reachable:
    """In the loop's frame, and from its centre. `thickness` adds a cube of that half-width to the disturbance."""

    def __init__(self, loop: ErrorLoop, thickness: float = 0.0) -> None:
        to_frame = np.linalg.inv(loop.frame)
        self.steps = to_frame @ loop.steps @ loop.frame
        self.drifts = loop.drifts @ to_frame.T
        self.generators = loop.generators @ to_frame.T
        self.thickness = thickness
        self._known = np.zeros((1, len(to_frame)))

    def furthest(self, Y: Array) -> Array:
        """For each direction, a reachable error that lies far along it. With one mode it is the furthest."""
        for _ in range(_SWEEPS if len(self.steps) > 1 else 1):
            points = self._followed(unit(Y))
        return points

    def support(self, mode: int, Y: Array) -> Array:
        """The most that the disturbance adds along each direction."""
        return dots(self._support_points(mode, Y), Y)

    def _support_points(self, mode: int, Y: Array) -> Array:
        summands = self.generators[mode]
        vertices = summands.reshape(-1, summands.shape[2])
        heights = (Y @ vertices.T).reshape(len(Y), *summands.shape[:2])
        is_worst = heights.argmax(axis=2)[..., None] == np.arange(summands.shape[1])
        return np.asarray(self.drifts[mode] + is_worst.reshape(len(Y), -1) @ vertices + self.thickness * np.sign(Y))

    def _followed(self, Y: Array) -> Array:
        """Go back in time and choose each step's mode and disturbance. Then play them forward, from the centre."""
        chosen: list[tuple[Array, Array]] = []
        while np.abs(Y).max() > _FADED and len(chosen) < min(_LONGEST, _MOST_NUMBERS / Y.size):
            if np.abs(Y).max() > _UNSTABLE:
                raise NoSetError("there is no tube: under this gain, some sequence of the modes is unstable")
            generators = np.array([self._support_points(mode, Y) for mode in range(len(self.steps))])
            earlier = Y @ self.steps
            modes = self._worst_modes(Y, generators, earlier)
            chosen.append((modes, generators[modes, np.arange(len(Y))]))
            Y = earlier[modes, np.arange(len(Y))]
        points = np.zeros(Y.shape)
        for modes, generators in reversed(chosen):
            points = (points @ self.steps.mT)[modes, np.arange(len(Y))] + generators
        self._known = np.vstack([points, self._known])[:_MOST_KNOWN]
        return points

    def _worst_modes(self, Y: Array, generators: Array, earlier: Array) -> Array:
        """The errors found so far say what the steps before this one can reach. At first, a ball does."""
        if len(self.steps) == 1:
            return np.zeros(len(Y), int)
        before = (earlier @ self._known.T).max(axis=2) if len(self._known) > 1 else np.linalg.norm(earlier, axis=2)
        return np.asarray((np.array([dots(points, Y) for points in generators]) + before).argmax(axis=0))
