"""One engine behind Python and the shell, what it lets users mine, and what earlier releases promised."""

import argparse
import inspect
import json
import pkgutil

import pytest
from support import BOX, ROOT, SMALL, config, problem, seeded, stored_sets

from pwse_refine import InputError, Problem, load_problem, open_run, refine, resume
from pwse_refine.cli.arguments import parser

RELEASED = ROOT / "tests/released"
LISTINGS = ["format-1.interface.json", "format-3/interface.json"]
# The listings were made by inspection. Neither the manual nor its reference shows these, so they may change.
UNDOCUMENTED_NAMES = {"ConvexSet.certificate", "paper.Cone.dimension", "paper.Cone.generators", "paper.Cone.n"}
UNDOCUMENTED_CONSTRUCTORS = {"Edit", "paper.Optimum"}  # users get these from functions


def documented(listing):
    """Each name, with its arguments and their kinds; or with None, where no signature is promised."""
    names = json.loads((RELEASED / listing).read_text())["names"]
    return {
        name: None if name in UNDOCUMENTED_CONSTRUCTORS else arguments
        for name, arguments in names.items()
        if name not in UNDOCUMENTED_NAMES
    }


@pytest.mark.parametrize("listing", LISTINGS)
def test_every_documented_name_and_argument_remains(listing):
    for name, arguments in documented(listing).items():
        member = pkgutil.resolve_name(f"pwse_refine.{name}")
        if arguments is None:
            continue
        released = {argument for argument, _ in arguments}
        positional = [argument for argument, kind in arguments if kind == "POSITIONAL_OR_KEYWORD"]
        now = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
        assert [p.name for p in now if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional, name
        assert released <= {p.name for p in now}, name
        assert {p.name for p in now if p.default is p.empty} <= released, name


@pytest.mark.parametrize("listing", LISTINGS)
def test_every_released_flag_remains(listing):
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)).choices
    for name, flags in json.loads((RELEASED / listing).read_text())["flags"].items():
        assert set(flags) <= set(commands[name]._option_string_actions), name


@pytest.mark.long
def test_python_and_the_shell_give_the_same_set_and_resume_each_other(reference, cli, tmp_path):
    plain = refine(problem("chain_3d"), rounds=4, **SMALL)
    assert plain._state.sets["piecewise"].table() == stored_sets(reference)["set/piecewise"]
    refine(problem("chain_3d"), rounds=1, out=tmp_path / "r", **SMALL)
    assert cli("resume", tmp_path / "r", "--rounds", 3, "--workers", 0).status == 0
    resumed = resume(tmp_path / "r", rounds=4, workers=0)
    assert stored_sets(tmp_path / "r") == stored_sets(reference) and resumed.history == plain.history
    assert resumed.mine() == json.loads(cli("mine", reference, "--json").out)
    assert (resumed.candidates.key == plain.candidates.key).all() and "kept" in plain.candidates.outcome


@pytest.mark.long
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
