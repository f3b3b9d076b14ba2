"""Whole runs on graphs, against known answers and the referee."""

import numpy as np
import pytest
from graph_plants import GRAPHS, LOSSY, graph_run
from plants import EXPLICIT, PLANTS, run_of
from support import BOX, assert_safe, config, problem, seeded, stored_sets

import pwse_refine
from pwse_refine import InputError, NoSetError, Problem, load_set, paper, verify
from pwse_refine.methods.piecewise.tuning import GraphTuning, PiecewiseTuning
from pwse_refine.methods.polytope.by_gains import by_given_gains
from pwse_refine.methods.polytope.posed import PolytopeProblem
from pwse_refine.methods.registry import METHODS
from pwse_refine.prepare.graph.centring import centred_graph
from pwse_refine.prepare.graph.models import GraphProblem

PACKET_LOSS_AREAS = [2.69388, 2.54977, 2.54977, 2.69388]  # by polygon iteration


def slower_decay(divisor):
    plant = problem("packet_loss_2d")
    return Problem(modes=[{"A": A / divisor} for A, _ in plant.modes], graph=plant.edges, state=BOX)


def test_packet_loss_has_the_maximal_areas():
    run = seeded(problem("packet_loss_2d"))
    for safe in (run.polytope, run.piecewise):
        assert [own.volume for own in safe.nodes] == pytest.approx(PACKET_LOSS_AREAS, rel=2e-3)
        assert safe.described["proved"]
    assert run.upper_bound == pytest.approx(np.mean(PACKET_LOSS_AREAS), rel=1e-4)


def test_there_is_a_set_only_above_the_constrained_joint_spectral_radius():
    """The published radius is 0.9748172."""
    assert seeded(slower_decay(0.98), sets="polytope").polytope.described["proved"]
    with pytest.raises(NoSetError, match=r"a cycle is unstable: through the nodes .* a factor of 1\.00497 in a step"):
        seeded(slower_decay(0.97))


def test_a_dwell_time_has_the_maximal_area():
    """A step is a quarter turn that stretches one axis by 3.008. Where a mode may go on or end, that costs area."""
    run = seeded(problem("dwell_time_2d"), sets="polytope")
    assert [run.best.nodes[k].volume for k in (48, 0)] == pytest.approx([0.44211, 0.44211 / 3.008], rel=2e-3)


def test_a_period_of_intervals_has_the_closed_form():
    """With `x+ = a x + u` and `|u| <= 0.2`, a half width is `min(1, (the next + 0.2) / a)`."""
    plant = Problem(modes=[([[a]], [[0.2]]) for a in (3, 0.5, 2)], periodic=True, state=BOX, input=BOX)
    run = seeded(plant, sets=EXPLICIT)
    for kind in EXPLICIT:
        assert [own.volume / 2 for own in getattr(run, kind).nodes] == pytest.approx([0.4, 1, 0.3], rel=2e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (k > 0)) for k, name in enumerate(GRAPHS)]
)
def test_every_kind_is_proved_and_beats_the_ellipsoid(name):
    run = graph_run(name)
    for kind in EXPLICIT:
        safe = getattr(run, kind)
        assert verify(run.problem, safe).proved and safe.volume <= 1.002 * run.upper_bound
        assert kind == "ellipsoid" or safe.volume > 1.02 * run.ellipsoid.volume
        assert_safe(run.problem, safe, samples=3)


def test_the_ellipsoids_gains_give_proved_polytopes():
    plant = Problem(**GRAPHS["gusts"])
    centred = centred_graph(GraphProblem.of(plant))
    kept = by_given_gains(PolytopeProblem.on_graph(plant, centred), centred.gains, 100)
    assert kept.proved
    assert kept.volume > np.pi * np.linalg.det(centred.frames.W).mean()
    assert_safe(plant, kept.load(), samples=3)


def test_a_periodic_plant_needs_no_equilibrium():
    """The limits of the two nodes have no state in common."""
    modes = [{"A": [[1.2]], "B": [[1]], "offset": [offset]} for offset in (6.6, -7.8)]
    nodes = [{"state": {"lower": -4, "upper": -2}}, {"state": {"lower": 2, "upper": 6}}]
    run = seeded(Problem(modes=modes, periodic=True, nodes=nodes, input=BOX), sets=EXPLICIT)
    assert [-run.polytope.nodes[0].support([-1]), run.polytope.nodes[0].support([1])] == pytest.approx([-4, -2], 1e-3)
    assert_safe(run.problem, run.ellipsoid)


def test_a_limit_that_stands_for_none_changes_nothing():
    far, none = (Problem(**LOSSY | {"state": {"lower": [-1, low], "upper": 1}}) for low in (-1e10, -np.inf))
    assert seeded(far, sets="polytope").best.volume == pytest.approx(seeded(none, sets="polytope").best.volume)


def test_a_graph_of_one_node_gives_the_sets_of_the_plain_problem():
    plant = Problem(**PLANTS["known modes"], graph=[[0, 0, 1], [0, 0, 0]])
    run = seeded(plant, pieces=12, facets=60, steps=3, ellipsoids=13, sets=EXPLICIT)
    for kind in EXPLICIT:
        (own,) = getattr(run, kind).nodes
        assert (
            own.support(np.eye(2) + 0.3).tolist()
            == getattr(run_of("known modes"), kind).support(np.eye(2) + 0.3).tolist()
        )


@pytest.mark.long
def test_copies_of_one_node_give_the_plain_problems_bound_and_polytope():
    twice = [[node, 1 - node, mode] for node in (0, 1) for mode in (0, 1)]
    run, plain = seeded(Problem(**PLANTS["known modes"], graph=twice)), run_of("known modes")
    assert [run.upper_bound, run.polytope.volume] == pytest.approx([plain.upper_bound, plain.polytope.volume], rel=2e-3)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_files_hold_every_node(suffix, tmp_path):
    run = graph_run("known edges")
    for kind in EXPLICIT:
        getattr(run, kind).save(path := tmp_path / f"{kind}.{suffix}")
        read = load_set(path)
        assert [own.support([1, 2]) for own in read.nodes] == [own.support([1, 2]) for own in getattr(run, kind).nodes]
        assert verify(run.problem, read).proved


@pytest.mark.long
def test_a_resumed_run_ends_at_the_sets_of_an_unbroken_one(tmp_path):
    options = {"pieces": 30, "facets": 60, "ellipsoids": 30, "sets": EXPLICIT}
    plant = Problem(**GRAPHS["gusts"])
    seeded(plant, **options, rounds=2, out=tmp_path / "whole.zarr")
    seeded(plant, **options, out=tmp_path / "parts.zarr")
    pwse_refine.resume(tmp_path / "parts.zarr", rounds=2, workers=0)
    assert stored_sets(tmp_path / "parts.zarr") == stored_sets(tmp_path / "whole.zarr")


@pytest.mark.long
def test_a_sweep_over_the_nodes_may_take_several_jobs(monkeypatch):
    whole = graph_run("orbit")
    piecewise = next(method for method in METHODS if method.name == "piecewise")
    monkeypatch.setattr(piecewise, "tuning", PiecewiseTuning(graph=GraphTuning(window=1, job=1)))
    run = seeded(whole.problem, pieces=16, sets="piecewise", rounds=3)
    assert whole.ellipsoid.volume < run.history[0] < run.history[-1] < whole.upper_bound
    assert_safe(run.problem, run.piecewise, samples=3)


def test_the_commands(cli, tmp_path):
    store, file = tmp_path / "run.zarr", config("packet_loss_2d")
    assert "safe = run.recommended.nodes[0]" in cli("run", file, "--out", store, "--workers", 0, "--rounds", 0).err
    assert cli("export", store, "--out", tmp_path / "set.json").status == 0
    assert cli("verify", file, tmp_path / "set.json").out == "verified\n"
    assert "2 to 0 in mode 1" in cli("mine", store, "--out", tmp_path / "prices.zarr").out
    assert cli("plot", store, "--out", tmp_path / "run.svg").status == 0
    assert "node 3" in (tmp_path / "run.svg").read_text()
    assert "2.62" in cli("status", store).out


def test_what_needs_one_set_says_so():
    run = graph_run("known edges")
    with pytest.raises(InputError, match=r"ask one of them, as safe.nodes\[k\]"):
        run.polytope.gauge([0, 0])
    calls = [
        lambda: pwse_refine.tube(Problem(**GRAPHS["gusts"])),
        lambda: pwse_refine.terminal_cost(Problem(**LOSSY, contraction=0.9), run.polytope, 1, 1),
        lambda: paper.solve(run.problem, paper.ConicPartition.orthants(2)),
        lambda: seeded(run.problem, start_from="other.zarr"),
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"system.graph: .* needs modes that may switch in any order"):
            call()
