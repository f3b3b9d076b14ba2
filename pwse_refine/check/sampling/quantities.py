"""The limited quantities whose curves must be bounded, and on which edges."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arithmetic import Array, rational, rounded, rounded_up
from ..problem import Limits, NodeLimits, SwitchingGraph, System

_ROUNDING = 1e-9
_ROUNDED_ZERO = 1e-14  # of a row's largest entry, such as the cosine of a right angle
_ByDirection = dict[tuple[Any, ...], tuple[float, str]]  # a bound and its label


@dataclass(frozen=True, eq=False)
class Quantities:
    """`limits` are on (x, u): those on the state, those on outputs, and then those that only some edges keep."""

    limits: Limits
    common: int  # how many hold on every edge
    by_edge: list[list[int]]  # the others that each edge keeps
    is_inexact: Array  # whether an end of some edge has the row only up to rounding, and so must be given it

    @staticmethod
    def of(system: System, graph: SwitchingGraph, node_limits: Sequence[NodeLimits]) -> Quantities:
        names = system.joint.names
        on_state = np.eye(len(system.state.names), len(names))
        common = system.state.through(on_state, names) & system.joint
        by_node = [_by_direction(at.state.through(on_state, names)) for at in node_limits]
        numbers: dict[tuple[Any, float], int] = {}
        labels: list[str] = []
        by_edge: list[list[int]] = []
        inexact = []
        for start, end, _ in graph.edges.tolist():
            by_edge.append([])
            for direction, bound, label in _at_both_ends(by_node[start], by_node[end]) if by_node else ():
                if (direction, bound) not in numbers:
                    numbers[direction, bound] = len(common.h) + len(labels)
                    labels.append(label)
                by_edge[-1].append(numbers[direction, bound])
                if direction not in by_node[start] or direction not in by_node[end]:
                    inexact.append(numbers[direction, bound])
        rows = np.array([direction for direction, _ in numbers], object).reshape(len(labels), len(names))
        shared = Limits.of_rationals(rows, np.array([bound for _, bound in numbers]), tuple(labels), names)
        limits = common & shared
        return Quantities(limits, len(common.h), by_edge, np.isin(np.arange(len(limits.h)), inexact))


def _at_both_ends(start: _ByDirection, end: _ByDirection) -> Iterator[tuple[tuple[Any, ...], float, str]]:
    """Each shared quantity with the looser of its bounds. Where rounding sets two rows apart, it gives both."""
    if not (start and end):
        return
    first, second = (rounded(np.array(list(bounds), object)) for bounds in (start, end))
    is_same = np.isclose(first[:, None], second, rtol=_ROUNDING, atol=_ROUNDED_ZERO).all(axis=2)
    for k, other in np.argwhere(is_same):
        directions = list(start)[k], list(end)[other]
        bound, label = max(start[directions[0]], end[directions[1]])
        for direction in dict.fromkeys(directions):
            yield direction, bound, label


def _by_direction(limits: Limits) -> _ByDirection:
    """The tightest bound along each row, which is scaled to a largest entry of 1."""
    tightest: _ByDirection = {}
    sizes: Array = np.abs(limits.exact_H).max(axis=1, initial=0)
    bounds = -rounded_up(-rational(limits.h) / sizes)
    for row, size, bound, label in zip(limits.exact_H, sizes, bounds, limits.labels, strict=True):
        direction = tuple(row / size)
        tightest[direction] = min(tightest.get(direction, (np.inf, "")), (float(bound), label))
    return tightest
