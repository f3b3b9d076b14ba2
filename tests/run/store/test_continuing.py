"""`run --resume` and `sweep` go on with a store only for the same problem, and ignore no option in silence."""

import json
import os
import subprocess
import tarfile

import numpy as np
import pytest
import yaml
from support import BOX, PATH, ROOT, as_released, config, problem, status_of, stored_sets

from pwse_refine import InputError, Problem, load_problem, open_run, refine, sweep
from pwse_refine.cli.arguments import parser
from pwse_refine.errors import RunWarning
from pwse_refine.problem.problem import stored_problem
from pwse_refine.run.stops import INTERRUPTED
from pwse_refine.run.store.differences import difference
from pwse_refine.run.sweeps import running

CART = {"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5], "state": BOX, "input": BOX}
SPRING = CART | {"A": [[0, 1], [-1, 0]], "B": [0, 1], "continuous": True, "sample_time": 0.5, "between_samples": True}
TINY = {"pieces": 8, "facets": 30, "steps": 1, "batch": 1, "workers": 0, "rounds": 0}
QUICK = {"rounds": 0, "workers": 0, "sets": "polytope"}
RELEASED = sorted((ROOT / "tests/released").glob("*/*.problem.json"))


def flags(**options):
    return [word for name, value in options.items() for word in (f"--{name}", value)]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def as_stored(given):
    return stored_problem(json.loads(json.dumps(given.table)))


def cart_file(path, upper=1):
    system = {"A": CART["A"], "B": CART["B"]}
    path.write_text(json.dumps({"system": system, "state": {"lower": -1, "upper": [1, upper]}, "input": BOX}))
    return path


@pytest.fixture
def again(cli, tmp_path):
    """The call that has begun a run."""
    call = "run", cart_file(tmp_path / "cart.json"), "--out", tmp_path / "run.zarr", "--resume"
    assert cli(*call, *flags(**TINY)).status == 0
    return call


def test_two_calls_end_where_one_does(cli, tmp_path):
    for rounds in (0, 2):
        options = flags(**TINY | {"rounds": rounds})
        assert cli("run", config("chain_2d"), "--out", tmp_path / "parts", "--resume", *options).status == 0
    refine(problem("chain_2d"), out=tmp_path / "whole", **TINY | {"rounds": 2})
    assert len(open_run(tmp_path / "parts").history) == 3
    assert stored_sets(tmp_path / "parts") == stored_sets(tmp_path / "whole")


def test_the_calls_options_are_taken(again, cli, tmp_path):
    changed = {"pieces": 12, "ellipsoids": 7, "batch": 2, "seed": 5}
    assert cli(*again, *flags(**TINY | changed), "--rules", "random").status == 0
    assert status_of(tmp_path / "run.zarr")["options"].items() >= (changed | {"rules": ["random"]}).items()


def test_what_is_left_out_stays_with_a_word(again, tmp_path):
    with pytest.warns(RunWarning, match="^the store keeps its pieces = 8, facets = 30, steps = 1$"):
        refine(Problem(**CART), out=tmp_path / "run.zarr", resume=True, rounds=0, workers=0)
    expected = {"facets": 30, "steps": 1, "batch": 1, "pieces": 8}
    assert status_of(tmp_path / "run.zarr")["options"].items() >= expected.items()


@pytest.mark.parametrize(
    ("name", "value"),
    [("facets", 1000), ("steps", 40), ("sets", "hull"), ("objective", "integral"), ("solver", "scs"), ("pieces", 2)],
)
def test_an_option_that_cannot_be_changed_is_refused_by_name(again, refused, tmp_path, name, value):
    before = contents(tmp_path)
    assert refused(*again, *flags(**TINY | {name: value})).startswith(f"error: {name}: the store")
    assert contents(tmp_path) == before


def test_a_seed_that_comes_too_late_is_named(again, cli, tmp_path):
    assert "warning: start-from" in cli(*again, *flags(**TINY), "--start-from", tmp_path / "run.zarr").err


def test_a_tightened_limit_is_named_and_nothing_is_lost(again, refused, tmp_path):
    cart_file(tmp_path / "cart.json", 0.999999999999)
    before = contents(tmp_path)
    assert "another problem: state.upper[1] was 1.0, and is now 0.999999999999;" in refused(*again, *flags(**TINY))
    assert contents(tmp_path) == before


def test_resume_needs_a_store_or_a_free_name(refused, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "no pwse-refine run store" in refused("run", config("paper"), "--out", tmp_path, "--resume")
    assert contents(tmp_path) == {tmp_path / "notes.txt": b"mine"}
    with pytest.raises(InputError, match="out: missing"):
        refine(problem("paper"), resume=True)


@pytest.mark.parametrize(
    ("base", "change", "words"),
    [
        (CART, {"input": {"lower": -1, "upper": np.nextafter(1, 0)}}, "input.upper[0] was 1.0"),
        (CART, {"state": {"lower": -1}}, "state.upper[0] was 1.0, and is now not set"),
        (CART, {"input": BOX | {"delay": 1}}, "input.delay was not set, and is now 1"),
        (CART, {"A": [[1, 0.5 + 1e-12], [0, 1]]}, "system.modes[0].A[0][1] was 0.5, and is now 0.500000000001"),
        (CART, {"contraction": 0.9, "center": 0}, "was not set"),
        (CART, {"disturbance": {"lower": -0.01, "upper": 0.01}}, "was not set"),
        (CART | {"disturbance": BOX}, {"disturbance": BOX | {"measured": True}}, "disturbance.measured was false"),
        (SPRING, {"sample_time": 0.25}, "system.sample_time was 0.5, and is now 0.25"),
        (SPRING, {"state": {"lower": -1, "upper": 0.5}}, "state.upper[0] was 1.0, and is now 0.5"),
        (SPRING, {"between_samples": False}, "between_samples was true, and is now false"),
    ],
)
def test_the_key_that_the_user_changed_is_named(base, change, words):
    assert words in difference(as_stored(Problem(**base)), Problem(**base | change))


def test_rounding_and_a_new_name_make_no_other_problem():
    rounded = SPRING | {"A": [[0, np.nextafter(1, 2)], [-1, 1e-17]], "name": "copy"}
    assert difference(as_stored(Problem(**SPRING)), Problem(**rounded)) is None


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*_[23]d*.toml")), ids=lambda path: path.stem)
def test_a_problem_is_the_same_once_it_is_stored(path):
    given = load_problem(path)
    assert difference(as_stored(given), given) is None


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_a_released_store_is_for_its_own_problem(path, tmp_path):
    name = path.name.replace(".problem.json", ".zarr")
    with tarfile.open(path.with_name(f"{name}.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    assert difference(open_run(tmp_path / name).problem, as_released(path)) is None


def test_a_sweep_tells_a_tightened_limit_and_a_fixed_option(tmp_path):
    arguments = "input.upper", [1, 2]
    sweep(Problem(**CART), *arguments, out=tmp_path, **QUICK)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"another problem: state\.upper\[0\] was 1\.0"):
        sweep(Problem(**CART | {"state": {"lower": -1, "upper": 1 - 1e-12}}), *arguments, out=tmp_path, **QUICK)
    with pytest.raises(InputError, match=r"^facets: the store has 1000"):
        sweep(Problem(**CART), *arguments, out=tmp_path, facets=50, **QUICK)
    assert contents(tmp_path) == before


def test_a_sweep_goes_on_with_the_calls_options(tmp_path, monkeypatch):
    arguments = Problem(**CART), "input.upper", [1, 2]
    with monkeypatch.context() as patch:
        patch.setattr(running, "searched", lambda *_: INTERRUPTED)
        sweep(*arguments, out=tmp_path, batch=3, **QUICK)
    sweep(*arguments, out=tmp_path, pieces=12, **QUICK)
    for run in ("runs/000", "runs/001"):
        assert status_of(tmp_path / run)["options"].items() >= {"pieces": 12, "batch": 3}.items()


def test_the_script_passes_the_problem_and_the_options_to_a_store_that_exists(again, tmp_path):
    """Each is refused before the address is used."""

    def error(path, *options):
        call = [ROOT / "cluster/run_or_resume.sh", "127.0.0.1:1", path, tmp_path / "run.zarr", "5", *options]
        done = subprocess.run(call, env=os.environ | {"PATH": PATH}, capture_output=True, text=True)
        assert done.returncode == 2
        return done.stderr

    assert "missing.toml: cannot be read" in error(tmp_path / "missing.toml")
    assert "another problem" in error(cart_file(tmp_path / "tighter.json", 0.5))
    assert "facets: the store has 30" in error(tmp_path / "cart.json", "--facets", "31")


def test_the_rayjob_resumes():
    _, *words = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())["spec"]["entrypoint"].split()
    assert parser().parse_args(words).resume
