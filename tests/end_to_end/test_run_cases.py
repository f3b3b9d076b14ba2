"""Problems on which a run once gave no set, or said something false."""

import re

import numpy as np
import pytest
from support import BOX, assert_safe, case, seeded

from pwse_refine import NoSetError, Problem, load_problem, load_set, open_run, refine, resume, verify
from pwse_refine.methods.ellipsoid.by_lqr import first_ellipsoid
from pwse_refine.methods.piecewise.program.size import ProgramSize
from pwse_refine.search.agenda import Agenda

SMALL = {"pieces": 12, "steps": 3}


def loaded(name):
    return load_problem(case(name))


def ends(safe):
    return [-safe.support([-1.0]), safe.support([1.0])]


@pytest.mark.parametrize("limit", [5e7, 3e6])
def test_limits_far_wider_than_the_input_can_hold(limit):
    run = seeded(Problem(2, 1, state={"lower": -limit, "upper": limit}, input=BOX), **SMALL)
    assert ends(run.best) == pytest.approx([-1, 1], abs=1e-5)


def test_a_car_that_never_rests_keeps_its_limits():
    run = seeded(loaded("no_car.toml"))
    assert run.best.described["proved"] and run.best is run.polytope
    assert run.best.contains([[0, 1], [1e9, 2], [-0.1, 1.5], [5, 2.1]]).tolist() == [True, True, False, False]


def test_a_plant_that_never_rests_loses_the_states_that_cannot_turn_in_time():
    """x1 gains x2 - 1 in a step. The input sets x2 anywhere in [1.5, 2], so only the first step can lose."""
    state = {"lower": [0, 0], "upper": [np.inf, 2]}
    plant = Problem([[1, 1], [0, 0]], [0, 1], offset=[-1, 0], state=state, input={"lower": 1.5, "upper": 2})
    assert seeded(plant).best.contains([[0.5, 0.5], [0.4, 0.5], [1e6, 0]]).tolist() == [True, False, True]


def test_an_equilibrium_near_one_limit_and_far_from_the_other():
    run = seeded(loaded("far_1d.toml"), **SMALL)
    assert ends(run.ellipsoid) == pytest.approx([0, 4], abs=1e-4)
    assert run.polytope.contains([[0.01], [1e5]]).all() and run.piecewise.contains([[0.01], [5]]).all()


def test_a_polytope_is_called_maximal_only_if_it_is():
    run = seeded(loaded("narrow.toml"), **SMALL)
    assert "maximal" in " ".join(run.notes) and run.polytope.volume == pytest.approx(1e-6, rel=1e-3)


def test_a_setpoint_as_a_constant_state():
    plant = loaded("setpoint_state.toml")
    safe = seeded(plant, facets=200, **SMALL).polytope
    assert safe.volume >= 11.0 and safe.described["proved"]
    assert_safe(plant, safe)


@pytest.mark.long
def test_a_constant_speed_ahead_gives_a_proved_polytope():
    plant = loaded("cruise_filter.toml")
    run = seeded(plant, **SMALL)
    assert run.recommended is run.polytope and verify(plant, run.polytope).proved
    assert run.polytope.volume > 0.95 * run.upper_bound
    assert_safe(plant, run.polytope)


@pytest.mark.long
def test_states_that_leave_the_window_and_come_back_count():
    plant = loaded("one_sided_output.toml")
    run = seeded(plant, **SMALL)
    assert run.best.contains([-28, -86.67, -110]) and run.best.volume >= 0.75 * run.upper_bound
    assert_safe(plant, run.best)


def test_the_advice_the_printed_python_and_the_name_mean_one_set(cli, tmp_path):
    store, small = tmp_path / "run.zarr", ["--pieces", 12, "--steps", 3, "--rounds", 0, "--workers", 0]
    sampled = case("point_robot.toml").read_text().replace("[state]", "between_samples = false\n[state]")
    (tmp_path / "robot.toml").write_text(sampled)
    outcome = cli("run", tmp_path / "robot.toml", "--out", store, *small)
    (advised,) = re.findall(r"Take the (\w+) set", outcome.out)
    cli("export", store, "--out", tmp_path / "set.json")
    assert advised == open_run(store).recommended.described["kind"] == load_set(tmp_path / "set.json").described["kind"]
    assert advised == "polytope" and "run.recommended" in outcome.err and "run.best" not in outcome.err
    assert all(f"x{k} <=" in outcome.out for k in (4, 5, 6))


@pytest.mark.long
def test_an_implicit_set_is_recommended_where_it_is_the_only_one():
    run = seeded(loaded("only_implicit.json"), facets=60)
    assert run.recommended is run.implicit and "Take the implicit set" in run.report()
    assert run.best is run.implicit


def test_a_stopped_run_says_what_is_left_and_how_to_go_on(tmp_path, monkeypatch):
    def only_the_first_two(agenda, options, ready=Agenda.ready):
        return [step for step in ready(agenda, options) if step.order < 2]

    monkeypatch.setattr(Agenda, "ready", only_the_first_two)
    monkeypatch.setattr("pwse_refine.search.coordinator.Search.finished", property(_stopped_when_idle))
    run = seeded(Problem([[1, 1], [0, 1]], [0, 1], state=BOX, input=BOX), out=tmp_path / "my run")
    assert (
        "bounding the maximal set, seeding the partition, finding the implicit set, finding the polytope."
        in run.report()
    )
    assert f"pwse-refine resume '{tmp_path}/my run'" in run.report()
    run._state.blocks[0].upper_bound = 1e4 * run.best.volume
    assert "only 0.01% of the upper bound" in run.report()
    monkeypatch.undo()
    assert "Not finished" not in resume(tmp_path / "my run", rounds=0, workers=0).report()


def _stopped_when_idle(search):
    return None if search.tasks() else "the time limit is reached"


def test_a_run_that_ends_before_its_first_set_keeps_its_store(tmp_path, monkeypatch):
    monkeypatch.setattr("pwse_refine.run.runner._GRACE_SECONDS", 0.0)
    with pytest.raises(NoSetError, match="resume"):
        refine(Problem(2, 1, state=BOX, input=BOX), time_limit=1e-9, workers=0, out=tmp_path / "run")
    assert ends(resume(tmp_path / "run", rounds=0, workers=0).best) == pytest.approx([-1, 1], abs=1e-5)


def large_problems():
    rng = np.random.default_rng(0)
    rows = {"H": rng.standard_normal((2000, 4)), "h": np.ones(2000)}
    A, B = np.eye(20) + 0.05 * rng.standard_normal((20, 20)), 0.1 * rng.standard_normal((20, 10))
    return {
        "20 states, 10 inputs": lambda: Problem(A, B, state=BOX, input=BOX),
        "delay": lambda: Problem([[1, 0.1], [0, 1]], [0.005, 0.1], state=BOX, input=BOX | {"delay": 18}),
        "2000 rows": lambda: Problem(A[:4, :4], B[:4, :2], state=rows, input=BOX),
        "1000 outputs": lambda: Problem(A[:4, :4], B[:4, :2], output={"C": rows["H"][:1000], **BOX}, input=BOX),
    }


@pytest.mark.parametrize("name", large_problems())
def test_the_first_ellipsoid_needs_no_sdp(name, monkeypatch):
    monkeypatch.delattr("pwse_refine.prepare.graph.ellipsoid_program.minimise")
    assert first_ellipsoid(large_problems()[name]()).proved


def test_a_huge_size_is_printed_as_a_power_of_ten():
    assert re.fullmatch(r"about \de\+\d+ cells and \de\+\d+ GB", str(ProgramSize.useful(20, 1)))
