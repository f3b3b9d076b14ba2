"""The duals as prices, against closed forms and against solving again."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray
from support import BOX, case, config, problem, seeded, status_of

import pwse_refine
from pwse_refine import InputError, Problem, load_problem, load_set, open_run
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.records import fan_problem_record, stored_fan_problem
from pwse_refine.methods.piecewise.refinement import single
from pwse_refine.methods.piecewise.refinement.fitting import warm
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.run.mining import obstacles
from pwse_refine.search.options import Options


def test_duals_open_in_xarray_in_the_users_coordinates(reference, store, tmp_path):
    run = open_run(reference)
    for _ in range(2):
        mined = run.mine(tmp_path / "duals.zarr")
    duals = xarray.open_zarr(tmp_path / "duals.zarr", chunks=None)
    assert list(duals["round"]) == [0, *(np.flatnonzero(np.diff(run.history) > 0) + 1)]
    last = duals.isel(round=-1)
    Y, (A, B) = last.cut_direction.dropna("cut").values, run.problem.modes[0]
    slack = run.piecewise.support(Y) + np.abs(Y @ B)[:, 0] - run.piecewise.support(Y @ A)
    assert np.average(np.abs(slack), weights=last.cut_multiplier.dropna("cut")) < 1e-3
    first = mined["state_limits"][0]
    assert float(last.limit_elasticity.sel(limit=first["label"])) == pytest.approx(first["elasticity"])
    with pytest.raises(InputError, match="not overwritten"):
        run.mine(store)


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments",
    [
        {"A": [[1, 0.2], [0, 1]], "B": [0.02, 0.2]},
        {"A": [[1.1, 0.3], [0.2, 1.0]], "B": [0, 0.5], "disturbance": {"lower": -0.01, "upper": 0.01}},
        {"A": [[1, 0.4, 0], [0, 1, 0.4], [0, 0, 1]], "B": [0, 0, 0.4]},
    ],
)
def test_the_predicted_gain_of_a_limit_is_the_gain_of_solving_again(arguments):
    n = len(arguments["A"])

    def solved(ends):
        limits = {"state": {"lower": -ends[:n], "upper": ends[:n]}, "input": {"lower": -ends[n], "upper": ends[n]}}
        return seeded(Problem(**arguments, **limits), pieces=120, facets=1, steps=1)

    first, mined = (found := solved(np.ones(n + 1))).piecewise.volume, found.mine()
    for k, name in ((0, "x1"), (n, "u1")):
        rows = [row for row in mined["state_limits"] + mined["input_limits"] if row["label"].startswith(name)]
        gain = solved(1 + 0.02 * np.eye(n + 1)[k]).piecewise.volume / first - 1
        assert 0.02 * sum(row["elasticity"] for row in rows) == pytest.approx(gain, rel=0.2)


@pytest.mark.long
def test_a_suggested_partition_is_no_worse(cli, tmp_path):
    found = seeded(load_problem(case("pendulum.toml")), steps=1, out=tmp_path / "r")
    assert "partition" in cli("mine", tmp_path / "r", "--out", tmp_path / "next.json").out
    cli("solve", case("pendulum.toml"), "--partition", tmp_path / "next.json", "--out", tmp_path / "set.json")
    assert load_set(tmp_path / "set.json").volume > 0.999 * found.piecewise.volume


def test_mined_sensitivities_match_the_closed_form_of_example_2():
    """With |x1| <= a and |x2| <= b, the area is 4ab - b^2 / 2."""
    limits = seeded(problem("paper")).mine()["state_limits"]
    assert [row["label"][:2] for row in limits] == ["x1", "x1", "x2", "x2"]
    assert [row["sensitivity"] for row in limits] == pytest.approx([2 / 3.5] * 2 + [1.5 / 3.5] * 2, rel=0.01)


@pytest.mark.long
def test_mined_sensitivities_match_finite_differences_of_the_optimum():
    limits = {
        "state": {"lower": [-30, -2], "upper": [20, 3], "names": ["gap", "speed"]},
        "input": {"lower": -0.4, "upper": 0.7},
    }
    system = Problem([[1, 2], [0, 1]], [0.25, 0.5], center=[0, 0], **limits)
    state = seeded(system, pieces=9)._state
    solved, plant = fan_results(state.blocks[0]).members[0].solved, fan_results(state.blocks[0]).fan_problem
    objective, model = VolumeModel.around(solved.set, plant.frame), plant.model

    def optimum(f, g):
        program = FanProgram(replace(plant, model=replace(model, f=f, g=g)), solved.partition)
        warm(program, solved.set, solved.cut_directions, solved.cut_modes)
        for _ in range(12):
            solution = program.solve(*objective.quadratic(program.unknowns), tolerance=1e-9)
            program.tighten(solution.set)
        return solution.objective

    report = obstacles(state, None)
    reported = {row["label"]: row["sensitivity"] for row in report["state_limits"] + report["input_limits"]}
    for own, is_state in ((system.state, True), (system.input, False)):
        for row, label in enumerate(own.labels):
            df, dg = 0 * model.f, 0 * model.g
            (df if is_state else dg[0])[row] = 2e-3 * (model.f if is_state else model.g[0])[row]
            slope = (optimum(model.f + df, model.g + dg) - optimum(model.f - df, model.g - dg)) / (4e-3 * own.h[row])
            assert reported[label] * own.h[row] == pytest.approx(slope * own.h[row], rel=0.03, abs=3e-3), label
    assert max(reported["u1 <= 0.7"], reported["u1 >= -0.4"]) > 0.1


@pytest.mark.long
def test_mine_solves_nothing_and_its_partition_can_be_solved(reference, cli, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("clarabel.DefaultSolver")
        report = json.loads(cli("mine", reference, "--json").out)
        assert "x3 <= 1" in cli("mine", reference).out
    assert "partition" in cli("mine", reference, "--out", tmp_path / "next.json").out
    assert all(report[key] for key in ("state_limits", "input_limits", "modes", "cones", "walls"))
    assert (
        cli("solve", config("chain_3d"), "--partition", tmp_path / "next.json", "--out", tmp_path / "s.json").status
        == 0
    )
    assert pwse_refine.load_set(tmp_path / "s.json").volume >= 0.999 * status_of(reference)["history"][-1]


@pytest.mark.parametrize("is_stored", [True, False], ids=["this store", "an earlier store"])
def test_a_lifted_model_says_where_the_inputs_limits_are(is_stored):
    modes = [([[1, 0.2], [0, 1]], [0.02, 0.2]), ([[1, 0.2], [0, 1]], [0.02, 0.15])]
    system = Problem(modes=modes, mode_known=False, state=BOX, input={"lower": -0.4, "upper": 0.7}, center=[0, 0])
    record = fan_problem_record(single.fan_problem_for(system, single.resting_centre(system), Options()))
    if not is_stored:
        del record.values["first_input_row"]
    fan_problem = stored_fan_problem(record, system, "clarabel")
    rows = fan_problem.limit_facets[fan_problem.first_input_row :][:2] @ np.linalg.inv(fan_problem.model.W)
    assert rows == pytest.approx(np.c_[np.zeros((2, 2)), system.input.H / system.input.h[:, None]], abs=1e-9)
