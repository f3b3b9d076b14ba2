"""The keys that state a graph, and continuous time."""

import pickle

import pytest
from graph_plants import GRAPHS, LOSSY
from support import BOX

from pwse_refine import InputError, Problem
from pwse_refine.problem.problem import stored_problem

HALVES = {"modes": [{"A": [[0.5]]}, {"A": [[-0.5]]}], "state": BOX}


def test_a_dwell_time_and_a_period_stand_for_graphs():
    assert Problem(**HALVES, periodic=True).edges == [[0, 1, 0], [1, 0, 1]]
    edges = [[0, 0, 0], [0, 3, 1], [1, 0, 0], [2, 1, 0], [2, 2, 1], [3, 2, 1], [4, 1, 0], [4, 3, 1]]
    assert sorted(Problem(**HALVES, dwell=2).edges) == edges
    assert Problem(**HALVES).edges == [[0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"graph": [[0, 1, 0]]}, "system.graph: node 1 is a dead end"),
        ({"graph": [[1, 1, 0]]}, "node 0 is a dead end: .* counted from 0"),
        ({"graph": [[0, 0, 0], [0, 0, 2]]}, r"system.graph\[1\]: mode 2 does not exist"),
        ({"graph": [[0, 0]]}, r"system.graph\[0\]: expected \[from, to, mode\]"),
        ({"graph": [[0, 0.5, 0]]}, "whole numbers"),
        ({"graph": [[0, 1024, 0]]}, "past the limit of 1024 nodes"),
        ({"graph": []}, "system.graph: expected a list of edges"),
        ({"dwell": 0}, "system.dwell: expected a whole number"),
        ({"dwell": 512}, "system.dwell: .*1024"),
        ({"dwell": 2, "periodic": True}, "give one of graph, dwell and periodic"),
        ({"nodes": [{}]}, "system.nodes: it needs a graph"),
        ({"periodic": True, "nodes": [{}]}, "a list of 2 tables"),
        ({"periodic": True, "nodes": [{}, {"state": {"upper": [1, 2]}}]}, r"system.nodes\[1\].state.upper"),
        ({"periodic": True, "continuous": True}, "sample_time"),
        ({"continuous": True, "contraction": 0.9}, "sample_time"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        Problem(**HALVES, **keys)


@pytest.mark.parametrize("keys", [*GRAPHS.values(), HALVES | {"continuous": True}])
def test_a_stored_problem_is_the_same_problem(keys):
    plant = Problem(**keys)
    assert stored_problem(plant.table).fingerprint == pickle.loads(pickle.dumps(plant)).fingerprint == plant.fingerprint


def test_all_that_a_proof_depends_on_changes_the_fingerprint():
    other_end = [*LOSSY["graph"][:-1], [2, 1, 0]]
    plants = [*GRAPHS.values(), LOSSY | {"graph": other_end}, HALVES, HALVES | {"continuous": True}]
    assert len({Problem(**keys).fingerprint for keys in plants}) == len(plants)
