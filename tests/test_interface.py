"""One engine behind Python and the shell, what it lets users mine, and what earlier releases promised."""

import argparse
import inspect
import json
import operator
import tarfile

import numpy as np
import pytest
import xarray
from support import BOX, ROOT, case, config, problem, seeded, status_of, stored_sets

import pwse_refine
from pwse_refine import InputError, Problem, load_problem, load_set, open_run, paper, refine, resume, verify
from pwse_refine.cli.arguments import parser

RELEASED = ROOT / "tests/released"
SMALL = {"pieces": 30, "workers": 0}


def test_every_name_argument_and_flag_of_release_1_remains():
    released = json.loads((RELEASED / "format-1.interface.json").read_text())
    for name, arguments in released["names"].items():
        found = operator.attrgetter(name.removeprefix("paper."))(paper if name.startswith("paper.") else pwse_refine)
        if arguments is not None and not any(own.startswith("_") for own, _ in arguments):
            now = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
            positional = [own for own, kind in arguments if kind == "POSITIONAL_OR_KEYWORD"]
            assert [p.name for p in now if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional, name
            added = {p.name for p in now if p.default is p.empty} - {own for own, _ in arguments}
            assert {own for own, _ in arguments} <= {p.name for p in now} and not added, name
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)).choices
    assert all(set(flags) <= set(commands[name]._option_string_actions) for name, flags in released["flags"].items())


def test_format_2_still_opens(tmp_path):
    folder = RELEASED / "format-2"
    for path in folder.glob("*.problem.json"):
        name, system = path.name.partition(".")[0], load_problem(path)
        assert all(verify(system, load_set(own)).proved for own in folder.glob(f"{name}.*.set.*"))
        with tarfile.open(folder / f"{name}.zarr.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
        store, status = tmp_path / f"{name}.zarr", json.loads((folder / f"{name}.status.json").read_text())
        assert status.items() <= status_of(store).items()
        assert (
            resume(store, rounds=status["rounds"] + 1, workers=0).history[: len(status["history"])] == status["history"]
        )
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["climbs", "population"])
def test_a_wide_run_that_was_stopped_midway_still_resumes(tmp_path, name):
    with tarfile.open(RELEASED / "format-2" / f"{name}.zarr.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    before = open_run(tmp_path / f"{name}.zarr").history
    after = resume(tmp_path / f"{name}.zarr", rounds=len(before), batch=2, workers=0).history
    assert after[:-1] == before and after[-1] >= before[-1] > 0


def test_python_and_the_shell_give_the_same_set_and_resume_each_other(reference, cli, tmp_path):
    plain = refine(problem("chain_3d"), rounds=4, **SMALL)
    assert plain._state.sets["piecewise"].table() == stored_sets(reference)["set/piecewise"]
    refine(problem("chain_3d"), rounds=1, out=tmp_path / "r", **SMALL)
    assert cli("resume", tmp_path / "r", "--rounds", 3, "--workers", 0).status == 0
    resumed = resume(tmp_path / "r", rounds=4, workers=0)
    assert stored_sets(tmp_path / "r") == stored_sets(reference) and resumed.history == plain.history
    assert resumed.mine() == json.loads(cli("mine", reference, "--json").out)
    assert (resumed.candidates.key == plain.candidates.key).all() and "kept" in plain.candidates.outcome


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


def test_a_suggested_partition_is_no_worse(cli, tmp_path):
    found = seeded(load_problem(case("pendulum.toml")), steps=1, out=tmp_path / "r")
    assert "partition" in cli("mine", tmp_path / "r", "--out", tmp_path / "next.json").out
    cli("solve", case("pendulum.toml"), "--partition", tmp_path / "next.json", "--out", tmp_path / "set.json")
    assert load_set(tmp_path / "set.json").volume > 0.999 * found.piecewise.volume


def test_a_run_starts_from_another(reference, tmp_path):
    (A, B), before = problem("chain_3d").modes[0], open_run(reference).piecewise
    before.save(tmp_path / "set.json")
    for source in (reference, tmp_path / "set.json"):
        wider = seeded(
            Problem(A, B, state=BOX, input={"lower": -1.1, "upper": 1.1}), pieces=40, facets=1, start_from=source
        )
        assert wider.candidates.volume[wider.candidates.rule == "seed-given"] > before.volume
    fewer = seeded(problem("chain_3d"), pieces=20, facets=1, start_from=reference)
    assert fewer.piecewise.pieces <= 20
    with pytest.raises(InputError, match="start-from: its run has 3 states"):
        seeded(load_problem(config("paper")), start_from=reference)
