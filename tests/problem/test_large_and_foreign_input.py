"""Sizes are judged by what must be read, and Python's usual containers are taken as they are."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.io import savemat
from support import BOX

from pwse_refine import InputError, Problem, SafetyFilter, load_problem, load_set
from pwse_refine.paper import Polytope
from pwse_refine.sets.tables import set_from_table

A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])


@pytest.mark.parametrize("compressed", [False, True])
def test_a_small_matrix_beside_a_large_log(tmp_path, compressed):
    savemat(tmp_path / "plant.mat", {"log": np.zeros((3000, 1000)), "A": A}, do_compression=compressed)
    (tmp_path / "problem.json").write_text(json.dumps({"system": {"A": "plant.mat:A"}, "state": BOX}))
    assert np.array_equal(load_problem(tmp_path / "problem.json").modes[0][0], A)


def test_an_archive_of_zeros_is_refused_before_it_is_unpacked(tmp_path):
    np.savez_compressed(tmp_path / "set.npz", H=np.zeros((10_000_000, 2), np.uint8), h=np.ones(2))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        load_set(tmp_path / "set.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_million_facets_are_refused():
    with pytest.raises(InputError, match="H: 1000000 rows"):
        set_from_table({"H": np.ones((10**6, 1)), "h": np.ones(10**6)})


@pytest.mark.parametrize("container", [pd.DataFrame, sp.csr_matrix, sp.coo_array])
def test_a_matrix_in_another_container(container):
    assert np.array_equal(Problem(container(A), B, state=BOX).modes[0][0], A)


def test_an_array_of_names_and_zipped_modes():
    state = BOX | {"names": np.array(["height", "speed"])}
    problem = Problem(modes=zip([A, A / 2], [B, B], strict=True), mode_known=True, state=state)
    assert len(problem.modes) == 2 and problem.state.names == ("height", "speed")


def test_a_filter_with_its_arguments_swapped_says_so():
    with pytest.raises(InputError, match=r"SafetyFilter\(problem, safe\)"):
        SafetyFilter(Polytope([[1], [-1]], [1, 1]), Problem(1, 1, state=BOX))
