"""The double description, against trying every choice of rows. Small whole numbers make most cases degenerate."""

from itertools import combinations, product

import numpy as np
import pytest
from by_fractions import determinant, fractions, inverse

from pwse_refine.check.arithmetic.polyhedra import generators, independent_blocks
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.exact import edge_directions

CUBE = np.vstack([np.eye(3), -np.eye(3)])
OCTAHEDRON = np.array(list(product((-1.0, 1.0), repeat=3)))


def listed(rows):
    return sorted(map(tuple, fractions(rows).tolist()))


def vertices(H, h):
    H, h = fractions(H), fractions(h)
    choices = (list(subset) for subset in combinations(range(len(H)), H.shape[1]))
    points = (inverse(H[rows]) @ h[rows] for rows in choices if determinant(H[rows]))
    return sorted({tuple(point) for point in points if (H @ point <= h).all()})


def extreme_rays(H):
    """In three dimensions, each with a largest entry of size 1."""
    H = fractions(H)
    crossings = (side * np.cross(a, b) for a, b in combinations(H, 2) for side in (1, -1))
    return sorted({tuple(ray / abs(ray).max()) for ray in crossings if ray.any() and (H @ ray <= 0).all()})


@pytest.mark.parametrize("seed", range(30))
def test_the_vertices_and_rays_are_all_and_no_more(seed):
    """The first three rows leave no line. Some bounds are moved by one last digit."""
    rng = np.random.default_rng(seed)
    H = rng.permutation(np.vstack([np.eye(3), rng.integers(-2, 3, (5, 3))]))
    h = rng.integers(-1, 3, 8) * (1 + 2.0**-52 * rng.integers(0, 2, 8) * (seed % 2))
    polyhedron = generators(H, h)
    assert listed(polyhedron.points) == vertices(H, h)
    assert not len(polyhedron.lines)
    if len(polyhedron.points):
        assert listed(polyhedron.rays) == extreme_rays(H)


@pytest.mark.parametrize("seed", range(3))
def test_repeated_rows_in_four_dimensions_make_no_false_edge(seed):
    rng = np.random.default_rng(seed)
    H = np.vstack([np.eye(4), -np.ones(4), rng.integers(-1, 2, (3, 4))])
    order = np.r_[0, 0, 1, 1, rng.permutation(8)]
    assert listed(generators(H[order], np.ones(12)).points) == vertices(H, np.ones(8))


@pytest.mark.parametrize(("cut", "count"), [(np.nextafter(3, 0), 10), (3.0, 8), (np.nextafter(3, 4), 8)])
def test_a_corner_is_cut_off_by_one_last_digit(cut, count):
    assert len(generators(np.vstack([CUBE, np.ones(3)]), np.r_[np.ones(6), cut]).points) == count


def test_a_slanted_half_strip_has_a_ray_and_a_line():
    H = np.array([[1.0, 3, 0], [-1, -3, 0], [0, 1, -7]])
    polyhedron = generators(H, np.array([0.1, 0.3, 0.0]))
    assert listed(fractions(polyhedron.points) @ fractions(H).T) == listed([[0.1, -0.1, 0], [-0.3, 0.3, 0]])
    assert np.sign(fractions(polyhedron.rays) @ fractions(H).T).tolist() == [[0, 0, -1]]
    assert listed(polyhedron.lines / polyhedron.lines[0, 2]) == [(-21, 7, 1)]


@pytest.mark.parametrize(("H", "squared_length"), [(CUBE, 4), (OCTAHEDRON, 2), (np.vstack([CUBE, CUBE]), 4)])
def test_each_edge_is_listed_once(H, squared_length):
    assert (edge_directions(generators(H, np.ones(len(H)))) ** 2).sum(axis=1).tolist() == [squared_length] * 12


def test_too_many_vertices_are_an_error():
    with pytest.raises(NumericalError, match="more than 7"):
        generators(CUBE, np.ones(6), most=7)


def test_the_smallest_entry_ties_two_coordinates():
    H = np.array([[1, 0, 5e-324, 0, 0], [0, 1, 0, 0, 0], [0, 0, 1, -1, 0]])
    assert [block.tolist() for block in independent_blocks(H)] == [[0, 2, 3], [1], [4]]


def test_the_rank_of_the_rows_leaves_out_the_lines():
    assert [generators(np.eye(3)[:count], np.ones(count)).rank for count in (1, 3)] == [2, 4]
