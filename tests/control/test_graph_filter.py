"""Both filters along walks of a graph."""

import numpy as np
import pytest
from compiled import CompiledFilter
from graph_plants import GRAPHS, LOSSY, graph_run
from hostile import near_boundary, worst_breach_on_a_walk
from plants import EXPLICIT, PLANTS, run_of
from support import seeded

from pwse_refine import InputError, OutsideSetError, Problem, SafetyFilter

CASES = [
    pytest.param(name, kind, marks=[pytest.mark.long] * (name != "known edges")) for name in GRAPHS for kind in EXPLICIT
]


class CompiledOnGraph(CompiledFilter):
    """Called as a `SafetyFilter` is. Every call must report success."""

    def __init__(self, problem, *arguments, **options):
        super().__init__(problem, *arguments, **options)
        self._edges = problem.edges

    def __call__(self, x, wanted, node, to=None, mode=None, w=None):
        u = super().__call__(x, wanted, node if to is None else self._edges.index([node, to, mode]), w)
        assert self.status == 0
        return u


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_hostile_inputs_break_no_limit_and_c_agrees(name, kind, tmp_path):
    plant, safe = graph_run(name).problem, getattr(graph_run(name), kind)
    guard, compiled = SafetyFilter(plant, safe), CompiledOnGraph(plant, safe, tmp_path, "-O0")

    def both(x, wanted, **where):
        u = guard(x, wanted, **where)
        assert compiled(x, wanted, **where) == pytest.approx(u, abs=1e-5)
        return u

    assert worst_breach_on_a_walk(plant, safe, 150, both) <= 1e-8
    x = near_boundary(safe.nodes[2], np.random.default_rng(0), 0.7)
    assert compiled.gauge(x, 2)[0] == pytest.approx(0.7)
    assert compiled.gauge(x, len(safe.nodes))[0] == np.inf


@pytest.mark.long
def test_single_precision_on_a_graph(tmp_path):
    run = graph_run("known edges", contraction=0.99)
    compiled = CompiledOnGraph(run.problem, run.polytope, tmp_path, float=True)
    assert worst_breach_on_a_walk(run.problem, run.polytope, 500, compiled) <= 1e-6


def test_the_nearest_input_depends_on_the_edge():
    """From x = 0, node 1 allows `|u| <= 0.25` and node 2 allows `|u| <= 0.5`."""
    nodes = [{}, *({"state": {"lower": -size, "upper": size}} for size in (0.25, 0.5))]
    keys = {"A": [[0.1]], "B": [[1]], "state": LOSSY["state"], "input": LOSSY["input"], "nodes": nodes}
    keys["graph"] = [[0, 1, 0], [0, 2, 0], [1, 0, 0], [2, 0, 0]]
    known, unknown = (Problem(**keys, mode_known=flag) for flag in (True, False))
    safe = seeded(known).polytope
    assert [SafetyFilter(known, safe)(0, 9, node=0, to=to)[0] for to in (1, 2)] == pytest.approx([0.25, 0.5], 1e-3)
    assert SafetyFilter(unknown, safe)(0, 9, node=0) == pytest.approx(0.25, 1e-3)


def test_in_c_a_declared_unknown_edge_means_the_node_even_where_none_branches(tmp_path):
    keys = {"modes": [([[0.1]], [[1]]), ([[0.1]], [[2]])], "graph": [[1, 0, 1], [0, 1, 0]], "state": LOSSY["state"]}
    for known, inputs in ((True, [0.5, 1]), (False, [1, 0.5])):
        plant = Problem(**keys, mode_known=known)
        compiled = CompiledFilter(plant, seeded(plant).polytope, tmp_path / str(known), "-O0")
        assert [compiled(0, 9, index)[0] for index in (0, 1)] == pytest.approx(inputs, 1e-3)
        assert abs(compiled(0, 9, 2)) < np.inf
        assert compiled.status == -1


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({}, "node: the problem has 3 nodes"),
        ({"node": 3}, "node: "),
        ({"node": 0}, "to: these sets rely on the controller seeing the edge"),
        ({"node": 0, "to": 2}, "to: no such edge leaves node 0; its edges are 0 to 0 in mode 0; 0 to 1 in mode 1"),
        ({"node": 0, "to": 1, "mode": 0}, "mode: no such edge"),
        ({"node": 0, "mode": [0.5, 0.5]}, "mode: "),
    ],
)
def test_a_call_must_say_where_the_plant_is(where, message):
    run = graph_run("known edges")
    with pytest.raises(InputError, match=message):
        SafetyFilter(run.problem, run.polytope, verify=False)([0, 0], 0, **where)


def test_a_state_is_judged_by_the_set_of_its_own_node():
    run = graph_run("known edges")
    guard = SafetyFilter(run.problem, run.polytope)
    x = 0.999 * run.polytope.nodes[2].support_points(np.ones((1, 2)))[0]
    assert guard(x, 0, node=2) < 0
    with pytest.raises(OutsideSetError):
        guard(x, 0, node=0, to=0)


def test_a_graph_of_one_node_filters_as_the_plain_problem_does(tmp_path):
    plain = run_of("known modes")
    plant = Problem(**PLANTS["known modes"], graph=[[0, 0, 1], [0, 0, 0]])
    wanted = SafetyFilter(plain.problem, plain.polytope)([0.5, 0.3], 5, 1)
    assert SafetyFilter(plant, plain.polytope)([0.5, 0.3], 5, 1, node=0, to=0) == wanted
    assert CompiledFilter(plant, plain.polytope, tmp_path, "-O0")([0.5, 0.3], 5, 0) == pytest.approx(wanted, abs=1e-6)
