"""Look for a cycle of the graph round which some state grows, whatever the input. It shows that there is no set."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pwse_refine.check.errors import check_time
from pwse_refine.errors import NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.graph.models import Frames, GraphProblem

_BEAM = 30  # walks that are followed further
_MOST_BEAMS = 8  # there is one for each junction, up to this
_MOST_CHOICES = 14  # in a walk: nodes at which several edges leave
_MOST_STEPS = 200_000  # of all walks together
_UNSTABLE = 1e-7  # the least growth in a step that counts
_SHOWN = 24  # nodes of a cycle
_LEAST_RADIUS = 1e-6  # beside a walk's largest entry. Less may be rounding.
_FAINTEST = 1e-11  # singular value that counts


@dataclass(frozen=True, eq=False)
class _Walk:
    """After it, the state is `exp(log_size) A x` plus what the inputs can add, which spans the columns of `reach`."""

    edges: tuple[int, ...]
    A: Array
    log_size: float
    reach: Array

    def then(self, edge: int, A: Array, B: Array) -> _Walk:
        product = A @ self.A
        size = float(np.abs(product).max()) or 1.0
        return _Walk((*self.edges, edge), product / size, self.log_size + np.log(size), _span(np.c_[A @ self.reach, B]))

    @property
    def promise(self) -> float:
        """The logarithm of its growth in a step, beyond the inputs' reach. It is a guess at that of a longer cycle."""
        return self._per_step(float(np.linalg.norm(self.A - self.reach @ self.reach.T @ self.A, 2)))

    @property
    def growth(self) -> float:
        """The logarithm of its growth in a step, if it is repeated for ever."""
        reach = self.reach
        for _ in range(len(self.A)):
            reach = _span(np.c_[reach, self.A @ reach])
        beyond = np.eye(len(self.A)) - reach @ reach.T
        radius = np.abs(np.linalg.eigvals(beyond @ self.A @ beyond)).max()
        return self._per_step(radius if reach.shape[1] < len(self.A) and radius > _LEAST_RADIUS else 0.0)

    def _per_step(self, size: float) -> float:
        return float((self.log_size + np.log(size)) / len(self.edges)) if size > 0 else -np.inf


def require_no_unstable_cycle(posed: GraphProblem, frames: Frames) -> None:
    """A beam search. It may miss a cycle, but one that it names is unstable."""
    worst = max(_cycles(posed, frames), key=lambda walk: (round(walk.growth, 9), -len(walk.edges)), default=None)
    if worst is None or worst.growth <= _UNSTABLE:
        return
    edges = posed.graph.edges[list(worst.edges)]
    nodes = [str(node) for node in (*edges[:, 0], edges[0, 0])]
    modes = [
        f"{mode} ({count} times)" if (count := len(list(run))) > 1 else str(mode) for mode, run in groupby(edges[:, 2])
    ]
    unreached = ", and no input reaches it" if posed.m else ""
    raise NoSetError(
        f"system.graph: there is no bounded set, since a cycle is unstable: through the nodes {_listed(nodes)}, in the "
        f"modes {_listed(modes)}, some state grows by a factor of {np.exp(worst.growth):.6g} in a step{unreached}"
    )


def _cycles(posed: GraphProblem, frames: Frames) -> list[_Walk]:
    graph = posed.graph
    steps = {
        edge: (A, B)
        for edges, model in zip(graph.leaving, posed.models(frames), strict=True)
        for edge, A, B in zip(edges, model.A, model.B, strict=True)
    }
    junctions = _junctions(posed)
    start = _Walk((), np.eye(posed.n), 0.0, np.zeros((posed.n, 0)))
    walks = [(node, start) for node in sorted(junctions)]
    cycles = []
    left = _MOST_STEPS
    for _ in range(_MOST_CHOICES):
        longer = []
        for node, walk in walks:
            check_time()
            for edge in graph.leaving[node]:
                further = walk.then(edge, *steps[edge])
                while (end := int(graph.edges[further.edges[-1], 1])) not in junctions:
                    (only,) = graph.leaving[end]
                    further = further.then(only, *steps[only])
                left -= len(further.edges) - len(walk.edges)
                longer.append((end, further))
        cycles += [walk for end, walk in longer if end == graph.edges[walk.edges[0], 0]]
        walks = sorted(longer, key=lambda entry: -entry[1].promise)[: _BEAM * min(len(junctions), _MOST_BEAMS)]
        if left < 0 or not graph.branches:
            break
    return cycles


def _junctions(posed: GraphProblem) -> set[int]:
    """Nodes that every cycle meets: those with several edges, and one on each cycle that has no such node."""
    graph = posed.graph
    place = np.argsort(graph.backwards)
    closing = {end for start, end, _ in graph.edges.tolist() if place[end] >= place[start]}
    return closing | {node for node, edges in enumerate(graph.leaving) if len(edges) > 1}


def _span(columns: Array) -> Array:
    """An orthonormal basis. A faint direction counts too, so that no cycle is blamed which an input could hold."""
    sizes = np.linalg.norm(columns, axis=0)
    if not sizes.any():
        return columns[:, :0]
    left, values, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return np.asarray(left[:, values > _FAINTEST])


def _listed(entries: list[str]) -> str:
    return ", ".join(entries if len(entries) <= _SHOWN else [*entries[: _SHOWN - 4], "...", *entries[-3:]])
