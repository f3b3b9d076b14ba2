"""A deep viability iterate that is never written out: each question about it is one LP."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.conic import block_diagonal
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.problem.model import Model

_MOST_BRANCHES = 8
_MOST_STEPS = 1600
_MOST_GROWTH = 1e8
_NO_LIMIT = 1e9
_LEAST_OFFSET = 1e-2  # of a later facet. Dividing by less would magnify the error of the LP.
_SLOW_DEPTH = 400


class Horizon:
    """The states that can stay within the limits for `depth` steps, scaled by a variable t.

    It holds the disturbance at its middle, and follows a small tree of mode sequences, so it is an outer bound.
    The variables are the first state, t, the other states, and the inputs.
    """

    def __init__(
        self, model: Model, depth: int, sequence: Array | None = None, start: Halfspaces | None = None
    ) -> None:
        """With a `sequence` of that many modes, it follows only that one. `start` limits the first state alone."""
        self.model = model
        n = model.n
        parent, mode = _tree(len(model.A), depth) if sequence is None else (np.arange(depth), sequence)
        self._first_modes = mode[parent == 0]
        steps = len(parent)
        chooser = np.arange(steps) if model.mode_known else np.unique(parent, return_inverse=True)[1]
        before = _selector(parent, steps + 1)
        by = _selector(chooser, chooser.max() + 1)
        moves = block_diagonal(model.A[mode]) @ sp.kron(before, sp.eye(n)) - sp.eye(steps * n, (steps + 1) * n, n)
        blocks = [
            [moves],
            [sp.kron(sp.eye(steps + 1), model.F)],
            [sp.kron(before, model.J)],
        ]
        states = sp.vstack([block for (block,) in blocks]).tocsc()
        scale = np.r_[model.drift[mode].ravel(), -np.tile(model.f, steps + 1), -model.g[mode].ravel()]
        columns = [states[:, :n], sp.csc_matrix(scale[:, None].clip(-_NO_LIMIT, _NO_LIMIT)), states[:, n:]]
        if model.m:
            generators = block_diagonal(model.B[mode]) @ sp.kron(by, sp.eye(model.m))
            idle = sp.csr_matrix(((steps + 1) * len(model.F), generators.shape[1]))
            columns.append(sp.vstack([generators, idle, sp.kron(by, model.G)]))
        self._steps = steps
        self._scale = scale
        floor = np.r_[np.zeros(steps * n), np.full(len(scale) - steps * n, -np.inf)]
        self._program = LinearProgram(sp.hstack(columns), np.zeros(len(scale)), floor)
        if start is not None and len(start):
            self._program.add(np.c_[start.H, -start.h], np.zeros(len(start)))

    @property
    def work(self) -> int:
        return self._program.work

    def extremes(self, aims: Array, t: float = 1.0, box: float = np.inf) -> Array:
        """The furthest state along each aim. With `t = 0` these are directions in which the iterate is unbounded."""
        reach = np.full(self.model.n, box)
        self._program.bound_variables(np.r_[-reach, t], np.r_[reach, t])
        points = []
        for aim in aims:
            if not np.isfinite(self._program.maximum(np.r_[aim, 0])):
                raise NumericalError("the viability iterate is empty or unbounded")
            points.append(self._program.point[: self.model.n])
        return np.array(points)

    def furthest(self, aim: Array) -> Array | None:
        """The same for one aim, or None where there is no furthest state."""
        try:
            return np.asarray(self.extremes(aim[None])[0])
        except NumericalError:
            return None

    def cut(self, z: Array) -> tuple[float, Array]:
        """The gauge at z, and facets `y.z <= 1`: the one that the ray leaves by, then those of later steps."""
        n = self.model.n
        steps = self._steps
        self._program.bound_variables(np.r_[z, 0], np.r_[z, np.inf])
        gauge = -self._program.maximum(-np.eye(n + 1)[n])
        if not 0 < gauge < np.inf:
            return gauge, np.zeros((0, n))
        model = self.model
        duals = self._program.multipliers
        rows = len(self.model.F)
        costates = duals[: steps * n].reshape(steps, n)
        on_states = duals[steps * n :][: (steps + 1) * rows].reshape(steps + 1, rows)
        on_pairs = duals[steps * n + (steps + 1) * rows :].reshape(steps, -1)
        count = len(self._first_modes)
        first = on_states[0] @ model.F + np.einsum("ki,kij->j", costates[:count], model.A[self._first_modes])
        first = first + on_pairs[:count].sum(axis=0) @ model.J
        if len(model.A) > 1:
            return gauge, first[None]
        # The tail of a proof that a state is unsafe is a proof of its own, one step later.
        paid = -duals * self._scale
        by_step = paid[steps * n :][: (steps + 1) * rows].reshape(steps + 1, rows).sum(axis=1)
        by_step[:-1] += paid[: steps * n].reshape(steps, n).sum(axis=1)
        by_step[:-1] += paid[steps * n + (steps + 1) * rows :].reshape(steps, -1).sum(axis=1)
        # The proof holds for any disturbances, so each step may take the one that is worst for its costate.
        by_step[:-1] -= model.uncertainty.support(0, costates) - costates @ model.drift[0]
        offsets = np.cumsum(by_step[::-1])[::-1]
        normals = np.vstack([first, costates])
        return gauge, normals[offsets > _LEAST_OFFSET] / offsets[offsets > _LEAST_OFFSET, None]

    def worst_modes(self) -> Array:
        """After a cut along one sequence: for each step, the mode that would push its state furthest out."""
        model = self.model
        n = model.n
        point = self._program.point
        states = np.r_[point[:n], point[n + 1 :][: (self._steps - 1) * n]].reshape(self._steps, n)
        inputs = point[n + 1 + self._steps * n :].reshape(self._steps, model.m)
        costates = self._program.multipliers[: self._steps * n].reshape(self._steps, n)
        ahead = states @ model.A.mT + inputs @ model.B.mT + point[n] * model.drift[:, None]
        return np.asarray((ahead * costates).sum(axis=2).argmax(axis=0))


def horizon_depths(n: int) -> tuple[int, int, int]:
    """To try in turn: enough for every state to be seen by a limit, four times that, and one for slow plants."""
    return 2 * n + 2, 8 * n + 8, _SLOW_DEPTH


def depth_along_rays(model: Model) -> int:
    """The greatest depth for a model whose safe states may run away. An LP takes a path that grows more for none."""
    growth = np.abs(np.linalg.eigvals(model.A)).max()
    return int(np.clip(np.log(_MOST_GROWTH) / np.log(max(growth, 1 + 1e-9)), 1, _MOST_STEPS))


def _tree(modes: int, depth: int) -> tuple[Array, Array]:
    """For each step, the node it leaves and its mode. It branches while it is small, then each mode persists."""
    parent: list[int] = []
    mode: list[int] = []
    leaves = [(0, 0)]
    for level in range(depth):
        branching = level == 0 or len(leaves) * modes <= _MOST_BRANCHES
        steps = [(node, k) for node, last in leaves for k in (range(modes) if branching else [last])]
        if level and len(parent) + len(steps) > _MOST_STEPS:
            break
        leaves = [(len(parent) + index + 1, k) for index, (_, k) in enumerate(steps)]
        parent += [node for node, _ in steps]
        mode += [k for _, k in steps]
    return np.array(parent), np.array(mode)


def _selector(chosen: Array, count: int) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(len(chosen)), (np.arange(len(chosen)), chosen)), (len(chosen), count))
