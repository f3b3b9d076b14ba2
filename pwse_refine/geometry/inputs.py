"""The set `BU` of what the input can add to the next state, by its generators."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy.linalg import null_space, orth
from scipy.sparse.csgraph import connected_components

from pwse_refine.arrays import Array, distinct_rows, unit
from pwse_refine.geometry.cones import Cone, in_conic_hull, rank
from pwse_refine.geometry.fan import Complex, upper_half
from pwse_refine.solvers.lp import LinearProgram

_FAR = 1e4  # limits further out than this are pulled in, which is safe and keeps rounding small


@dataclass(frozen=True, eq=False)
class InputSet:
    """`BU = conv(pushes) + cone(rays) + span(lines)`, for a polyhedron U that holds the origin."""

    vertices: Array  # of U, so that pushes = vertices @ B.T
    pushes: Array
    rays: Array
    lines: Array
    edges: Array  # h_U(-B'y) is linear between the planes with these normals

    @staticmethod
    def of(B: Array, G: Array, g: Array) -> InputSet:
        n, m = B.shape
        strength = np.linalg.norm(B, axis=0)
        scale = 1 / np.where(strength > 0, strength, 1)
        sizes = np.linalg.norm(G * scale, axis=1)
        vertices, unbounded, edges = _generators(unit(G * scale), (g / sizes).clip(0, _FAR), m)
        rays, edges = _images(unbounded * scale, B), _images(edges * scale, B)
        two_way = np.array([in_conic_hull(-ray, rays) for ray in rays], bool)
        lines = orth(rays[two_way].T, rcond=1e-10).T if two_way.any() else np.zeros((0, n))
        edges = np.vstack([edges, rays[~two_way]])
        edges = np.where(upper_half(edges)[:, None], edges, -edges)
        edges = edges[distinct_rows(edges.round(11))[0]]
        return InputSet(vertices * scale, vertices * scale @ B.T, rays[~two_way], lines, edges)

    def best_vertex(self, Y: Array) -> Array:
        """For each direction, the vertex that pushes hardest against it."""
        return np.asarray((Y @ self.pushes.T).argmin(axis=1))

    def relief(self, Y: Array) -> Array:
        """`h_U(-B'y)`, for directions where it is finite."""
        return np.asarray((-Y @ self.pushes.T).max(axis=1).clip(0))

    def refine(self, cones: Complex) -> tuple[Complex, Array]:
        """The directions where `h_U(-B'y)` is finite, in cells on which it is linear, with each cell's parent."""
        parents = np.arange(len(cones.cells))
        for line in self.lines:
            cones, kept = cones.section(line)
            parents = parents[kept]
        if cones.cells.shape[1] == 0:
            return cones.only(slice(0)), parents[:0]
        for edge in self.edges:
            cones, kept = cones.split(edge)
            parents = parents[kept]
        finite = np.flatnonzero((cones.R @ self.rays.T >= -1e-9).all(axis=(1, 2)))
        return cones.only(finite), parents[finite]


def _images(vectors: Array, B: Array) -> Array:
    """Unit images under B, without those that B cancels."""
    images = vectors @ B.T
    return unit(images[np.linalg.norm(images, axis=1) > 1e-12 * (np.abs(vectors) @ np.linalg.norm(B, axis=0))])


def _generators(G: Array, g: Array, m: int) -> tuple[Array, Array, Array]:
    """Vertices, unbounded directions and edge directions of `{Gu <= g}`, as a product of independent factors."""
    coupled = np.abs(G.T) @ np.abs(G) > 0
    factor_of = connected_components(coupled)[1] if m else np.zeros(0, int)
    corners, unbounded, edges = [], [np.zeros((0, m))], [np.zeros((0, m))]
    for factor in np.unique(factor_of):
        axes = np.eye(m)[factor_of == factor]
        rows = (G @ axes.T).any(axis=1)
        points, rays, sides = _factor(G[rows] @ axes.T, g[rows])
        corners.append(points @ axes)
        unbounded.append(rays @ axes)
        edges.append(sides @ axes)
    vertices = np.array([sum(choice, np.zeros(m)) for choice in product(*corners)])
    return vertices, np.vstack(unbounded), np.vstack(edges)


def _factor(G: Array, g: Array) -> tuple[Array, Array, Array]:
    m = G.shape[1]
    if m == 1:
        ends = [sign * g[G[:, 0] * sign > 0].min(initial=np.inf) for sign in (-1, 1)]
        points = np.array([[end] for end in ends if np.isfinite(end)] or [[0.0]])
        return points, np.sign([end for end in ends if np.isinf(end)]).reshape(-1, 1), np.ones((len(points) - 1, 1))
    program = LinearProgram(G, g)
    touching = np.array([program.maximum(row) for row in G]) >= g * (1 - 1e-9) - 1e-12
    size = g[touching].max(initial=0) or 1.0
    G, g = G[touching], g[touching] / size
    generators = Cone(np.vstack([np.c_[-G, g], np.eye(m + 1)[m]])).generators
    finite = generators[:, m] > 1e-9
    points = generators[finite, :m] / generators[finite, m:]
    tight = np.abs(points @ G.T - g) <= 1e-8
    edge_rank = m - 1 - null_space(G).shape[1]
    pairs = [(a, b) for a, b in combinations(range(len(points)), 2) if rank(G[tight[a] & tight[b]]) >= edge_rank]
    return points * size, generators[~finite, :m], np.array([points[a] - points[b] for a, b in pairs]).reshape(-1, m)
