"""Wrong sets on graphs must not pass. In one state, the right answer has a closed form."""

import numpy as np
import pytest
from graph_plants import GRAPHS, LOSSY, graph_run
from hypothesis import given
from hypothesis import strategies as st
from plants import EXPLICIT
from support import BOX

from pwse_refine import Problem, verify
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope

INTERVALS = {
    "ellipsoid": lambda c, r: Ellipsoid([[r * r]], [c]),
    "polytope": lambda c, r: Polytope([[1], [-1]], [c + r, r - c], [c]),
    "piecewise": lambda c, r: PiecewiseSemiEllipsoid.from_ellipsoid(Ellipsoid([[r * r]], [c])),
    "hull": lambda c, r: Hull([[[r * r]]], [[0.0]], [c]),
}


@pytest.mark.parametrize("kind", EXPLICIT)
@given(seed=st.integers(0, 10**6), gap=st.sampled_from([-1e-3, -1e-9, 1e-3]))
def test_intervals_pass_exactly_where_each_edge_holds(kind, seed, gap):
    """Each edge's factor and offset take the interval at its start into that at its end. One misses by `-gap`."""
    rng = np.random.default_rng(seed)
    centres, radii = rng.uniform(-0.3, 0.3, 3), rng.uniform(0.1, 0.6, 3)
    pairs = [(0, 1), (1, 2), (2, 0), (1, 1), (2, 1)]
    fills = np.where(np.arange(len(pairs)) == rng.integers(len(pairs)), 1 - gap, 0.9)
    modes = []
    for (start, end), fill in zip(pairs, fills, strict=True):
        factor = rng.choice([-1, 1]) * 0.7 * radii[end] / radii[start]
        offset = centres[end] - factor * centres[start] + rng.choice([-1, 1]) * (fill - 0.7) * radii[end]
        modes.append({"A": [[factor]], "offset": [offset]})
    plant = Problem(modes=modes, graph=[[*pair, k] for k, pair in enumerate(pairs)], state=BOX)
    verdict = verify(plant, NodeSets([INTERVALS[kind](c, r) for c, r in zip(centres, radii, strict=True)]))
    assert bool(verdict) == verdict.proved == (gap > 0)


@pytest.mark.parametrize("kind", EXPLICIT)
def test_a_runs_sets_fail_for_any_harder_problem(kind):
    safe = getattr(graph_run("known edges"), kind)
    assert verify(graph_run("known edges").problem, safe).proved
    harder = {
        "invariance": {"graph": [*LOSSY["graph"], [2, 2, 1]]},
        "state limits": {"nodes": [{}, {}, {"state": {"upper": 0.05}}]},
    }
    for failed, keys in harder.items():
        verdict = verify(Problem(**LOSSY | keys), safe)
        assert (verdict.failed, verdict.reason[:9]) == (failed, "at node 2")
    weak_at_a_node = {"nodes": [{}, {}, {"input": {"lower": -0.01, "upper": 0.01}}]}
    for keys in (
        {"mode_known": False, "modes": [LOSSY["modes"][0], (LOSSY["modes"][0][0], [0, -0.3])]},
        weak_at_a_node,
    ):
        assert not verify(Problem(**LOSSY | keys), safe)
    assert not verify(Problem(**GRAPHS["gusts"] | {"disturbance": {"lower": -0.2, "upper": 0.2}}), safe)


def test_sets_must_match_the_nodes():
    run = graph_run("known edges")
    nodes = run.polytope.nodes
    assert verify(run.problem, nodes[0]).failed == verify(run.problem, NodeSets(nodes[:2])).failed == "nodes"
    assert verify(run.problem, NodeSets(nodes[::-1])).failed == "invariance"
    assert verify(run.problem, NodeSets([*nodes[:2], run.hull.nodes[2]])).failed == "kinds"


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise"])
def test_a_rejection_names_the_edge_that_fails(kind):
    """That edge is the first to leave its node, but neither its number nor its mode is 0."""
    modes = [{"A": [[0.5]]}, {"A": [[2.0]]}]
    plant = Problem(modes=modes, graph=[[0, 1, 0], [1, 0, 1]], state=BOX)
    verdict = verify(plant, NodeSets([INTERVALS[kind](0, 0.5)] * 2))
    assert verdict.reason.startswith("at node 1, on the edge 1 to 0 in mode 1 no ")


def test_a_rejection_says_that_the_edge_is_unknown():
    modes = [([[2.0]], [[1.0]]), ([[2.0]], [[-1.0]])]
    plant = Problem(modes=modes, graph=[[0, 1, 0], [0, 1, 1], [1, 0, 0]], mode_known=False, state=BOX)
    verdict = verify(plant, NodeSets([INTERVALS["polytope"](0, 0.5)] * 2))
    assert verdict.reason == "at node 0, with the edge unknown no input keeps this vertex inside"


def test_a_states_name_is_not_taken_for_a_mode():
    plant = Problem(0.5, graph=[[0, 1, 0], [1, 0, 0]], state=BOX | {"names": ["speed in mode 7"]})
    verdict = verify(plant, NodeSets([INTERVALS["polytope"](0, 2)] * 2))
    assert verdict.failed == "state limits"
    assert "speed in mode 7" in verdict.reason
