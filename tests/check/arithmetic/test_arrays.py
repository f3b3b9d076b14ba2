"""The row-wise helpers. A chunk that skipped a row would skip a part of a proof."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from pwse_refine.check.arithmetic.arrays import chunks, distinct_rows, reachable, unit


@given(st.integers(0, 200), st.integers(0, 40), st.integers(1, 100))
@example(20, 3, 10)
@example(0, 0, 1)
@example(7, 50, 10)
def test_chunks_cover_each_row_once_within_the_budget(count, cost, budget):
    parts = [range(count)[part] for part in chunks(count, cost, budget)]
    assert [row for part in parts for row in part] == list(range(count))
    assert len(parts[0]) == min(count, max(budget // (cost or 1), 1))


def test_a_row_of_zeros_stays_one():
    assert unit(np.array([[0.0, 0], [3e-100, -4e-100]])).round(12).tolist() == [[0, 0], [0.6, -0.8]]


def test_distinct_rows_agree_with_numpy():
    rows = np.random.default_rng(0).integers(3, size=(40, 3))
    _, first, place = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    assert [part.tolist() for part in distinct_rows(rows)] == [first.tolist(), place.ravel().tolist()]


def test_a_chain_reaches_its_end():
    assert (reachable(np.eye(6, k=1, dtype=bool)) == np.triu(np.ones((6, 6), bool))).all()
