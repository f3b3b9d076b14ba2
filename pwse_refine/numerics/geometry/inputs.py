"""The set `BU` of what the input can add to the next state, by its generators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from gmpy2 import mpq
from scipy.linalg import orth

from pwse_refine.check.arithmetic.polyhedra import Generators, generators, independent_blocks
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.proofs.piecewise.cones import Complex
from pwse_refine.numerics.arrays import Array, distinct_rows, unit
from pwse_refine.numerics.exact import edge_directions, nearest_point
from pwse_refine.numerics.geometry.cones import in_conic_hull
from pwse_refine.numerics.geometry.fan import sections, upper_half

_FAR = 1e4  # limits further out than this are pulled in, which is safe and keeps rounding small
_ROUNDING = 1e-9  # of a product with unit rays
_CANCELLED = 1e-12  # of an image, relative to the sizes of its terms
_DEPENDENT = 1e-10  # a relative singular value of the lines


@dataclass(frozen=True, eq=False)
class InputSet:
    """`BU = conv(images) + cone(rays) + span(lines)`, for a polyhedron U that holds the origin."""

    vertices: Array  # of U, so that images = vertices @ B.T
    images: Array
    rays: Array
    lines: Array
    edges: Array  # h_U(-B'y) is linear between the planes with these normals

    @staticmethod
    def of(B: Array, G: Array, g: Array) -> InputSet:
        n, m = B.shape
        blocks = input_blocks(G, g.clip(0), np.linalg.norm(B, axis=0), _FAR, closed=False)
        vertices = np.array([sum(choice, np.zeros(m)) for choice in product(*(rounded(b.points) for b in blocks))])
        unbounded = np.vstack([np.zeros((0, m)), *(rounded(np.vstack([b.rays, b.lines, -b.lines])) for b in blocks)])
        rays = _images(unbounded, B)
        edges = _images(np.vstack([np.zeros((0, m)), *(edge_directions(b) for b in blocks)]), B)
        two_way = np.array([in_conic_hull(-ray, rays) for ray in rays], bool)
        lines = orth(rays[two_way].T, rcond=_DEPENDENT).T if two_way.any() else np.zeros((0, n))
        edges = np.vstack([edges, rays[~two_way]])
        edges = np.where(upper_half(edges)[:, None], edges, -edges)
        edges = edges[distinct_rows(edges.round(11))[0]]
        return InputSet(vertices, vertices @ B.T, rays[~two_way], lines, edges)

    def best_vertex(self, Y: Array) -> Array:
        """For each direction, the vertex that pushes hardest against it."""
        return np.asarray((Y @ self.images.T).argmin(axis=1))

    def support(self, Y: Array) -> Array:
        """`h_U(-B'y)`, for directions where it is finite."""
        return np.asarray((-Y @ self.images.T).max(axis=1).clip(0))

    def refine(self, cones: Complex) -> tuple[Complex, Array]:
        """The directions where `h_U(-B'y)` is finite, in cells on which it is linear, with each cell's parent."""
        cones, parents = sections(cones, self.lines)
        if cones.cells.shape[1] == 0:
            return cones.only(slice(0)), parents[:0]
        for edge in self.edges:
            cones, kept = cones.split(edge)
            parents = parents[kept]
        finite = np.flatnonzero((cones.R @ self.rays.T >= -_ROUNDING).all(axis=(1, 2)))
        return cones.only(finite), parents[finite]


def _images(vectors: Array, B: Array) -> Array:
    """Unit images under B, without those that B cancels."""
    images = vectors @ B.T
    return unit(images[np.linalg.norm(images, axis=1) > _CANCELLED * (np.abs(vectors) @ np.linalg.norm(B, axis=0))])


def input_blocks(G: Array, g: Array, strength: Array, far: float, closed: bool) -> list[Generators]:
    """The exact generators of `{Gu <= g}`, for each block of inputs that rows tie together. U is their sum.

    Vertices that push further than `far` are pulled in, which is safe and keeps rounding small. If `closed`, so
    are the rays. `strength` is the push of one unit of each input.
    """
    blocks = []
    for block in independent_blocks(G != 0):
        rows = (G[:, block] != 0).any(axis=1)
        axes = np.eye(G.shape[1])[block]
        whole = _cached(G[rows][:, block], g[rows])
        pulled_in = whole
        reach = np.abs(rounded(whole.points)).max(axis=0, initial=0)
        pulled = (reach * strength[block] > far) | (closed & (whole.rays != 0).any(axis=0) & (strength[block] > 0))
        if pulled.any() and len(whole.points):
            nearest = nearest_point(rational(np.zeros(len(block))), rational(G[rows][:, block]), rational(g[rows]))
            assert nearest is not None
            box = np.eye(len(block))[pulled]
            room = 2 * np.abs(rounded(nearest))[pulled] + far / strength[block][pulled]
            pulled_in = _cached(np.vstack([G[rows][:, block], box, -box]), np.r_[g[rows], room, room])
        place = rational(axes)
        blocks.append(
            replace(pulled_in, points=pulled_in.points @ place, rays=pulled_in.rays @ place, lines=whole.lines @ place)
        )
    return blocks


def _cached(G: Array, g: Array) -> Generators:
    return _generators(tuple(np.c_[G, g].ravel().tolist()), G.shape[1])


@lru_cache(maxsize=256)
def _generators(entries: tuple[Any, ...], m: int) -> Generators:
    """The entries may be floats or rationals."""
    rows = np.array([mpq(entry) for entry in entries], object).reshape(-1, m + 1)
    return generators(rows[:, :m], rows[:, m])
