"""A second opinion on an exported set, by sampling. It shares no code with the verifier, and can only refute.

It reads the set file's plain keys, and takes nothing from the package but the problem's matrices.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import linprog

from pwse_refine import Problem

TOLERANCE = 1e-6
_FAR = 30.0  # how far an unbounded set is sampled, in its own widths
Points = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Shape:
    """A set, seen from its centre. For some v, each of its points z has `rows z + on_moves v <= levels`."""

    support_points: Points  # for each direction, the furthest point of a bounded part of the set
    rows: np.ndarray  # in units of the set's width
    on_moves: np.ndarray
    levels: np.ndarray
    aims: np.ndarray  # directions that are worth sampling


@dataclass(frozen=True)
class Edge:
    """The next state is `Ax + Bu + offset + Ew`. It must have `end.rows x + end.on_moves v <= levels`."""

    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    E: np.ndarray
    end: Shape
    levels: np.ndarray


def worst_fault(problem: Problem, table: Mapping[str, Any], samples: int = 60, step: float | None = None) -> float:
    """The largest breach of the limits or of invariance that sampling finds, as a share of the set's width.

    In continuous time it tries an Euler step of the length `step`.
    """
    rng = np.random.default_rng(0)
    tables = table.get("nodes", [table])
    shapes = [_shape(own, rng) for own in tables]
    centres = [np.array(own["center"]) for own in tables]
    leaving: list[list[Edge]] = [[] for _ in tables]
    for start, end, mode in problem.edges:
        parts = [*problem.modes[mode], problem.offsets[mode], problem.disturbance.E[mode]]
        if problem.continuous:
            parts = [np.eye(problem.n) + step * parts[0], *(step * part for part in parts[1:])]
        leaving[start].append(Edge(*parts, shapes[end], shapes[end].levels + shapes[end].rows @ centres[end]))
    nodes = zip(problem.at_nodes, centres, shapes, leaving, strict=True)
    return max(_fault_at(*node, samples, rng) for node in nodes)


def _fault_at(
    problem: Problem, centre: np.ndarray, shape: Shape, edges: list[Edge], samples: int, rng: np.random.Generator
) -> float:
    H, h = problem.state.H, problem.state.h
    faults = [0.0]
    if len(h):
        heights = _heights(shape.support_points, H)
        faults.append(((heights + H @ centre - h) / (heights + _heights(shape.support_points, -H))).max())
    if not len(shape.rows):  # the whole space
        return float(max(faults))
    aims = np.vstack([shape.aims[rng.integers(len(shape.aims), size=samples)], H])
    if not shape.on_moves.size:  # a set that is not convex pokes through its own tangent planes
        faults.append((shape.support_points(aims) @ shape.rows.T - shape.levels).max())
    corners = disturbance_corners(problem)
    for group in [[edge] for edge in edges] if problem.mode_known else [edges]:
        pulled = aims @ group[0].A
        for x in centre + shape.support_points(np.vstack([aims, pulled[pulled.any(axis=1)]])):
            for unseen in corners[:, None] if problem.disturbance.measured else [corners]:
                faults.append(_least_excess(problem, group, x, unseen))
    return float(max(faults))


def _shape(table: Mapping[str, Any], rng: np.random.Generator) -> Shape:
    if "factors" in table:
        return _product([(factor["states"], _shape(factor["set"], rng)) for factor in table["factors"]])
    if "H" in table or "lifted_H" in table:
        return _polyhedron(table, rng)
    return _curved(table, rng)


def _product(factors: list[tuple[list[int], Shape]]) -> Shape:
    order = np.argsort(np.concatenate([states for states, _ in factors]))
    shapes = [shape for _, shape in factors]
    count = min(len(shape.aims) for shape in shapes)

    def support_points(Y: np.ndarray) -> np.ndarray:
        return np.hstack([shape.support_points(Y[:, states]) for states, shape in factors])[:, order]

    rows = block_diag(*(shape.rows for shape in shapes))[:, order]
    aims = np.hstack([shape.aims[:count] for shape in shapes])[:, order]
    levels = np.concatenate([shape.levels for shape in shapes])
    return Shape(support_points, rows, block_diag(*(shape.on_moves for shape in shapes)), levels, aims)


def _polyhedron(table: Mapping[str, Any], rng: np.random.Generator) -> Shape:
    """An implicit set is the shadow of one. An unbounded one is sampled in a wide box."""
    centre, n = np.array(table["center"]), len(table["center"])
    h = np.array(table.get("lifted_h", table.get("h")), float)
    H = np.array(table.get("lifted_H", table.get("H")), float).reshape(len(h), -1 if len(h) else n)
    F = H / (h - H[:, :n] @ centre)[:, None]
    sizes = np.abs(F).max(axis=0, initial=0)
    scale = 1 / np.where(sizes > 0, sizes, 1)
    axes = np.eye(n, len(scale))
    is_open = [linprog(-aim, F * scale, np.ones(len(F)), bounds=(None, None)).status != 0 for aim in (*axes, *-axes)]
    boxed = np.vstack([F * scale, np.vstack([axes, -axes])[is_open] / _FAR])
    frame = np.linalg.inv(np.linalg.qr(boxed, mode="r")) if len(scale) == n else np.eye(len(scale))
    to_state = (scale[:, None] * frame)[:n]

    def support_points(Y: np.ndarray) -> np.ndarray:
        aims = Y @ to_state / np.linalg.norm(Y @ to_state, axis=1, keepdims=True).clip(1e-300)
        found = [linprog(-aim, boxed @ frame, np.ones(len(boxed)), bounds=(None, None)).x for aim in aims]
        return np.array(found) @ to_state.T

    aims = rng.standard_normal((500, n)) @ np.linalg.inv(_round_frame(support_points, n, rng, passes=len(scale) == n))
    return Shape(support_points, F[:, :n] / 2, F[:, n:] / 2, np.full(len(F), 0.5), aims)


def _curved(table: Mapping[str, Any], rng: np.random.Generator) -> Shape:
    """Any tangent plane of the set is a fair test of the next state."""
    n = len(table["center"])
    pieces = table.get("pieces") or table.get("core") or []
    lines, rays = (np.array(table.get(key, []), float).reshape(-1, n) for key in ("lines", "rays"))
    if "ellipsoids" in table:
        bounded = _hull_points(table["ellipsoids"], n)
    else:
        bounded = _piecewise_points(pieces, np.array(table.get("plus", [np.zeros(n)])))
    across = null_space(lines) if len(lines) else np.eye(n)
    frame = _round_frame(lambda Y: bounded(Y @ across.T) @ across, across.shape[1], rng, passes=2)
    normals = rng.standard_normal((3000, across.shape[1])) @ np.linalg.inv(frame) @ across.T
    aims = np.vstack([normals, *(() if len(lines) else map(_rays, pieces))])
    normals = aims[(aims @ rays.T <= 0).all(axis=1)]
    levels, widths = _heights(bounded, normals), _heights(bounded, normals) + _heights(bounded, -normals)
    open_ = np.vstack([lines, -lines, rays])
    open_ *= _FAR * np.abs(bounded(aims[:100])).max() / np.abs(open_).max(axis=1, keepdims=True, initial=0)

    def support_points(Y: np.ndarray) -> np.ndarray:
        return bounded(Y) + (Y @ open_.T > 0) @ open_

    aims = aims + np.abs(aims).max() * 1e-6 * rng.standard_normal((len(aims), len(lines))) @ lines
    return Shape(support_points, normals / widths[:, None], np.zeros((len(normals), 0)), levels / widths, aims)


def _heights(support_points: Points, Y: np.ndarray) -> np.ndarray:
    return (Y * support_points(Y)).sum(axis=1)


def _round_frame(support_points: Points, n: int, rng: np.random.Generator, passes: int) -> np.ndarray:
    frame = np.diag(np.diag(support_points(np.eye(n)) - support_points(-np.eye(n))))
    for _ in range(passes):
        cloud = support_points(rng.standard_normal((20 * n, n)) @ np.linalg.inv(frame))
        frame = np.linalg.cholesky(np.atleast_2d(np.cov(cloud.T)) + 1e-6 * frame @ frame.T)
    return frame


def disturbance_corners(problem: Problem) -> np.ndarray:
    H, h, size = problem.disturbance.limits.H, problem.disturbance.limits.h, problem.disturbance.size
    if not size:
        return np.zeros((1, 0))
    bases = (list(rows) for rows in combinations(range(len(h)), size) if abs(np.linalg.det(H[list(rows)])) > 1e-12)
    points = np.array([np.linalg.solve(H[rows], h[rows]) for rows in bases])
    return np.unique(points[(points @ H.T <= h + 1e-12).all(axis=1)], axis=0)


def _least_excess(problem: Problem, group: list[Edge], x: np.ndarray, unseen: np.ndarray) -> float:
    """The best that any admissible input and plan can do for one state, against the worst of some disturbances."""
    moves = np.vstack([edge.end.on_moves for edge in group])
    loads = [(edge.end.rows @ edge.E @ unseen.T).max(axis=1) for edge in group]
    ahead = [edge.end.rows @ (edge.A @ x + edge.offset) - edge.levels for edge in group]
    needs = np.concatenate(ahead) + np.concatenate(loads)
    if problem.m == 0 and not moves.size:
        return float(needs.max())
    push, (J, G) = np.vstack([edge.end.rows @ edge.B for edge in group]), np.hsplit(problem.joint.H, [problem.n])
    H, h = (
        np.vstack([problem.input.H, G]),
        np.r_[problem.input.h, problem.joint.h - J @ x + 1e-9 * np.abs(J) @ np.abs(x)],
    )
    # A faint input is scaled by its limits, or the solver's tolerance would lend it strength.
    reach = np.where(H != 0, np.abs(h[:, None] / np.where(H != 0, H, 1)), np.inf).min(axis=0, initial=np.inf)
    reach[~((H > 0).any(axis=0) & (H < 0).any(axis=0))] = np.inf
    scale = np.minimum(1 / np.abs(push).max(axis=0).clip(1e-100), np.where(reach > 0, 1e3 * reach, np.inf))
    limits = H * scale
    acting = limits.any(axis=1)
    limits, h = limits[acting], h[acting]
    sizes = np.abs(limits).max(axis=1, initial=0)
    steps = np.hstack([push * scale, moves, -np.ones((len(push), 1))])
    matrix = np.vstack([steps, np.pad(limits / sizes[:, None], ((0, 0), (0, moves.shape[1] + 1)))])
    cost, floor = np.eye(steps.shape[1])[-1], [(None, None)] * (steps.shape[1] - 1) + [(-1, None)]
    return float(linprog(cost, matrix, np.r_[-needs, (h / sizes).clip(None, 1e15)], bounds=floor).fun)


def _rays(piece: Mapping[str, Any]) -> np.ndarray:
    H = np.array(piece["H"]).reshape(-1, len(piece["Q"]))
    return np.linalg.inv(H).T if H.shape[0] == H.shape[1] else H[:0]


def _piecewise_points(pieces: list[Mapping[str, Any]], plus: np.ndarray) -> Points:
    Q = np.array([piece["Q"] for piece in pieces])
    scale = np.sqrt(Q.mean(axis=0).diagonal())
    scale = np.where(scale > 0, scale, 1)
    cones = [np.array(piece["H"]).reshape(-1, len(scale)) for piece in pieces]
    cones = [H / np.linalg.norm(H / scale, axis=1, keepdims=True) for H in cones]

    def support_points(Y: np.ndarray) -> np.ndarray:
        own = Q[np.argmax([(H @ Y.T).min(axis=0, initial=np.inf) for H in cones], axis=0)]
        gradients = np.einsum("sij,sj->si", own, Y)
        heights = np.sqrt((gradients * Y).sum(axis=1, keepdims=True).clip(1e-300))
        return gradients / heights + plus[(Y @ plus.T).argmax(axis=1)]

    return support_points


def _hull_points(members: list[Mapping[str, Any]], n: int) -> Points:
    Q = np.array([member["Q"] for member in members])
    offsets = np.array([member.get("offset", np.zeros(n)) for member in members])

    def support_points(Y: np.ndarray) -> np.ndarray:
        squares = (Y[:, :, None] * Y[:, None]).reshape(len(Y), -1) @ Q.reshape(len(Q), -1).T
        radii = np.sqrt(squares.clip(1e-300))
        highest = (Y @ offsets.T + radii).argmax(axis=1)
        return offsets[highest] + np.einsum("sij,sj->si", Q[highest], Y) / radii[np.arange(len(Y)), highest, None]

    return support_points
