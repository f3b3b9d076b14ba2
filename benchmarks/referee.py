"""A second opinion on an exported set, by sampling. It shares no code with the verifier, and can only refute.

It reads the set file's plain keys, and takes nothing from the package but the problem's matrices.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import linprog

from pwse_refine import Problem

TOLERANCE = 1e-6
Points = Callable[[np.ndarray], np.ndarray]


def worst_fault(problem: Problem, table: Mapping[str, Any], samples: int = 60) -> float:
    """The largest breach of the limits or of invariance that sampling finds, as a share of the set's width."""
    rng, n = np.random.default_rng(0), problem.n
    centre = np.array(table["center"])
    pieces = table.get("pieces") or table.get("core") or ([{"H": [], "Q": table["Q"]}] if "Q" in table else None)
    touching = (
        _piecewise_points(pieces, np.array(table.get("plus", [0 * centre]))) if pieces else _polytope_points(table)
    )
    frame = np.diag(np.diag(touching(np.eye(n)) - touching(-np.eye(n))))
    for _ in range(2):
        cloud = touching(rng.standard_normal((20 * n, n)) @ np.linalg.inv(frame))
        frame = np.linalg.cholesky(np.atleast_2d(np.cov(cloud.T)) + 1e-6 * frame @ frame.T)
    inverse = np.linalg.inv(frame)

    def height(Y: np.ndarray) -> np.ndarray:
        return (Y * touching(Y)).sum(axis=1)

    H, h = problem.state.H, problem.state.h
    faults = [((height(H) + H @ centre - h) / (height(H) + height(-H))).max()] if len(h) else []
    if pieces:  # any facet of the set is a fair test of the next state
        normals = np.vstack([rng.standard_normal((3000, n)) @ inverse, *map(_rays, pieces)])
        levels, widths = height(normals), height(normals) + height(-normals)
        aims = np.vstack([normals[rng.integers(len(normals), size=samples)], H])
        faults.append(((touching(normals[:500]) @ normals.T - levels) / widths).max())
    else:
        normals = np.array(table["H"])
        levels = table["h"] - normals @ centre
        widths, aims = 2 * levels, np.vstack([rng.standard_normal((samples, n)) @ inverse, H])
    rows, levels, corners = (
        normals / widths[:, None],
        (levels + normals @ centre) / widths,
        disturbance_corners(problem),
    )
    count = len(problem.modes)
    for group in [[k] for k in range(count)] if problem.mode_known else [list(range(count))]:
        pulled = aims @ problem.modes[group[0]][0]
        for x in centre + touching(np.vstack([aims, pulled[pulled.any(axis=1)]])):
            for unseen in corners[:, None] if problem.disturbance.measured else [corners]:
                faults.append(_least_excess(problem, group, x, unseen, rows, levels))
    return float(max(faults))


def disturbance_corners(problem: Problem) -> np.ndarray:
    H, h, size = problem.disturbance.limits.H, problem.disturbance.limits.h, problem.disturbance.size
    if not size:
        return np.zeros((1, 0))
    bases = (list(rows) for rows in combinations(range(len(h)), size) if abs(np.linalg.det(H[list(rows)])) > 1e-12)
    points = np.array([np.linalg.solve(H[rows], h[rows]) for rows in bases])
    return np.unique(points[(points @ H.T <= h + 1e-12).all(axis=1)], axis=0)


def _least_excess(
    problem: Problem, group: list[int], x: np.ndarray, unseen: np.ndarray, rows: np.ndarray, levels: np.ndarray
) -> float:
    """The best that any admissible input can do for one state, against the worst of some disturbances."""
    loads = [(rows @ problem.disturbance.E[k] @ unseen.T).max(axis=1) for k in group]
    ahead = [rows @ (problem.modes[k][0] @ x + problem.offsets[k]) - levels for k in group]
    needs = np.concatenate(ahead) + np.concatenate(loads)
    if problem.m == 0:
        return float(needs.max())
    push, (J, G) = np.vstack([rows @ problem.modes[k][1] for k in group]), np.hsplit(problem.joint.H, [problem.n])
    H, h = (
        np.vstack([problem.input.H, G]),
        np.r_[problem.input.h, problem.joint.h - J @ x + 1e-9 * np.abs(J) @ np.abs(x)],
    )
    # A faint input is scaled by its limits, or the solver's tolerance would lend it strength.
    reach = np.where(H != 0, np.abs(h[:, None] / np.where(H != 0, H, 1)), np.inf).min(axis=0, initial=np.inf)
    reach[~((H > 0).any(axis=0) & (H < 0).any(axis=0))] = np.inf
    scale = np.minimum(1 / np.abs(push).max(axis=0).clip(1e-100), np.where(reach > 0, 1e3 * reach, np.inf))
    limits = H * scale
    sizes = np.abs(limits).max(axis=1)
    matrix = np.block([[push * scale, -np.ones((len(push), 1))], [limits / sizes[:, None], np.zeros((len(limits), 1))]])
    bounds, cost = np.r_[-needs, (h / sizes).clip(None, 1e15)], np.eye(problem.m + 1)[-1]
    return float(linprog(cost, matrix, bounds, bounds=(None, None)).fun)


def _rays(piece: Mapping[str, Any]) -> np.ndarray:
    H = np.array(piece["H"]).reshape(-1, len(piece["Q"]))
    return np.linalg.inv(H).T if H.shape[0] == H.shape[1] else H[:0]


def _piecewise_points(pieces: list[Mapping[str, Any]], plus: np.ndarray) -> Points:
    Q = np.array([piece["Q"] for piece in pieces])
    scale = np.sqrt(Q.mean(axis=0).diagonal())
    cones = [np.array(piece["H"]).reshape(-1, len(scale)) for piece in pieces]
    cones = [H / np.linalg.norm(H / scale, axis=1, keepdims=True) for H in cones]

    def touching(Y: np.ndarray) -> np.ndarray:
        own = Q[np.argmax([(H @ Y.T).min(axis=0, initial=np.inf) for H in cones], axis=0)]
        gradients = np.einsum("sij,sj->si", own, Y)
        return gradients / np.sqrt((gradients * Y).sum(axis=1, keepdims=True)) + plus[(Y @ plus.T).argmax(axis=1)]

    return touching


def _polytope_points(table: Mapping[str, Any]) -> Points:
    H = np.array(table["H"])
    F = H / (table["h"] - H @ table["center"])[:, None]
    scale = 1 / np.abs(F).max(axis=0)
    frame = scale[:, None] * np.linalg.inv(np.linalg.qr(F * scale, mode="r"))

    def touching(Y: np.ndarray) -> np.ndarray:
        aims = Y @ frame / np.linalg.norm(Y @ frame, axis=1, keepdims=True)
        return np.array([frame @ linprog(-aim, F @ frame, np.ones(len(F)), bounds=(None, None)).x for aim in aims])

    return touching
