"""What earlier releases stored opens whole, and resumes. The files in tests/released are never regenerated."""

import json
import re
import shutil
import subprocess
import sys
import tarfile

import pytest
import zarr
from support import ROOT, as_released, problem, status_of, stored_sets

import pwse_refine
from pwse_refine import Problem, load_set, open_run, resume, sweep, verify
from pwse_refine.errors import RunWarning
from pwse_refine.methods.piecewise.strategy import FanSearch
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.reader import commit_numbers, read_commit
from pwse_refine.run.store.zarr_files import group_attributes, group_file

RELEASED = ROOT / "tests/released"
STORES = sorted(RELEASED.glob("*.zarr.tar.gz")) + sorted(RELEASED.glob("format-*/*.zarr.tar.gz"))


def unpacked(archive, folder):
    with tarfile.open(archive) as opened:
        opened.extractall(folder, filter="data")
    return folder / archive.name.removesuffix(".tar.gz")


def name_of(archive):
    return f"{archive.parent.name}/{archive.name}"


def whole_volumes(run):
    """Of each set, as the last commit lists it. A warning of damage fails, and so does a set that does not load."""
    commit = read_commit(run, pytest.fail)
    volumes = {kind: facts["volume"] for kind, facts in commit.state["sets"].items() if facts}
    result = open_run(run)
    assert volumes
    assert {kind: getattr(result, kind).described["volume"] for kind in volumes} == volumes
    return volumes


@pytest.mark.parametrize("archive", sorted(RELEASED.rglob("*.tar.gz")), ids=name_of)
def test_every_store_opens_whole_and_resumes(archive, tmp_path):
    store = unpacked(archive, tmp_path)
    for run in sorted(store.glob("runs/0*")) or [store]:
        before = whole_volumes(run)
        last_commit = max(commit_numbers(folder_at(run)))
        resume(run, rounds=status_of(run)["rounds"] + 1, batch=1, workers=0)
        after = whole_volumes(run)
        assert max(commit_numbers(folder_at(run))) > last_commit
        assert all(after[kind] >= 0.9999 * volume for kind, volume in before.items())


def test_format_2_still_opens(tmp_path):
    assert opened_and_resumed(RELEASED / "format-2", tmp_path) == 3


def test_format_3_still_opens(tmp_path):
    assert opened_and_resumed(RELEASED / "format-3", tmp_path) == 4


def test_format_4_still_opens(tmp_path):
    assert opened_and_resumed(RELEASED / "format-4", tmp_path) == 3


def volumes_of_the_sweep(store):
    plant = Problem(2, 1, state={"lower": -5, "upper": 5}, input={"lower": -1, "upper": 1})
    return sweep(plant, "input.upper,-input.lower", [1, 2], rounds=0, workers=0, sets="polytope", out=store).volumes


def test_a_sweep_still_opens_and_is_not_run_again(tmp_path):
    store = unpacked(RELEASED / "sweep-1/sweep.zarr.tar.gz", tmp_path)
    commits = sorted(store.glob("runs/*/commits/*"))
    assert volumes_of_the_sweep(store) == pytest.approx([2, 4], rel=1e-4)
    assert sorted(store.glob("runs/*/commits/*")) == commits


def test_a_sweep_that_was_stopped_after_its_first_value_still_resumes(tmp_path):
    store = unpacked(RELEASED / "sweep-1/sweep.zarr.tar.gz", tmp_path)
    shutil.rmtree(store / "runs/001")
    root, _ = group_attributes((store / "zarr.json").read_bytes())
    root["state"]["done"] = 1
    (store / "zarr.json").write_bytes(group_file(root))
    assert volumes_of_the_sweep(store) == pytest.approx([2, 4], rel=1e-4)
    assert whole_volumes(store / "runs/001")["polytope"] == pytest.approx(4, rel=1e-4)


def opened_and_resumed(folder, tmp_path):
    """Returns the number of stores."""
    for path in folder.glob("*.problem.json"):
        name, system = path.name.partition(".")[0], as_released(path)
        assert all(verify(system, load_set(file)).proved for file in folder.glob(f"{name}.*.set.*"))
        with tarfile.open(folder / f"{name}.zarr.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
        store, status = tmp_path / f"{name}.zarr", json.loads((folder / f"{name}.status.json").read_text())
        assert status.items() <= status_of(store).items()
        assert (
            resume(store, rounds=status["rounds"] + 1, batch=1, workers=0).history[: len(status["history"])]
            == status["history"]
        )
    return len(list(tmp_path.iterdir()))


@pytest.mark.parametrize("name", ["climbs", "population"])
def test_a_wide_run_that_was_stopped_midway_still_resumes(tmp_path, name):
    with tarfile.open(RELEASED / "format-2" / f"{name}.zarr.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    before = open_run(tmp_path / f"{name}.zarr").history
    with pytest.warns(RunWarning, match="goes on from its results"):
        after = resume(tmp_path / f"{name}.zarr", rounds=len(before), batch=1, workers=0).history
    assert after[:-1] == before and after[-1] >= before[-1] > 0


def test_format_1_opens_for_ever(cli, tmp_path):
    with tarfile.open(ROOT / "tests/released/format-1.zarr.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    store, expected = tmp_path / "format-1.zarr", json.loads((ROOT / "tests/released/format-1.status.json").read_text())
    assert expected.items() <= status_of(store).items()
    assert pwse_refine.verify(problem("chain_2d"), pwse_refine.load_set(ROOT / "tests/released/format-1.set.json"))
    for command in (
        ["mine"],
        ["export", "--out", tmp_path / "s.json"],
        ["resume", "--rounds", 4, "--batch", 1, "--workers", 0],
    ):
        assert cli(command[0], store, *command[1:]).status == 0
    assert status_of(store)["history"][:3] == expected["history"]


@pytest.mark.parametrize("archive", STORES, ids=name_of)
def test_a_migration_keeps_every_result(archive, tmp_path):
    store = unpacked(archive, tmp_path)
    before, sets = open_run(store), stored_sets(store)
    resume(store, rounds=0, workers=0)
    after = open_run(store)
    assert after.history[: len(before.history)] == before.history and after.mine() == before.mine()
    assert after.candidates.tolist() == before.candidates.tolist()
    assert zarr.open_group(store).attrs["format"] == (4 if archive.parent.name == "format-4" else 3)
    assert all(getattr(after, role[4:]).volume >= 0.9999 * getattr(before, role[4:]).volume for role in sets)


def test_a_checkpoint_of_another_version_is_left_behind_with_a_word(store, reference, monkeypatch):
    monkeypatch.setattr(FanSearch, "version", FanSearch.version + 1)
    with pytest.warns(RunWarning, match="goes on from its results"):
        run = resume(store, rounds=5, workers=0)
    assert run.history[:5] == open_run(reference).history and len(run.history) == 6


@pytest.mark.long
def test_no_store_depends_on_the_name_of_a_class(store, tmp_path):
    source = shutil.copytree(ROOT / "pwse_refine", tmp_path / "renamed/pwse_refine")
    modules = [
        path for folder in ("search", "methods/piecewise/refinement") for path in (source / folder).rglob("*.py")
    ]
    names = {name for path in modules for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)}
    for path in [*source.rglob("*.py"), *source.rglob("*.pyi")]:
        path.write_text(re.sub(rf"\b({'|'.join(names)})\b", r"\1Renamed", path.read_text()))
    for run in [store, *(unpacked(archive, tmp_path / str(k)) for k, archive in enumerate(STORES))]:
        before = status_of(run)["history"]
        command = ["resume", run, "--rounds", str(len(before)), "--batch", "1", "--workers", "0"]
        done = subprocess.run([sys.executable, "-m", "pwse_refine", *command], cwd=source.parent, capture_output=True)
        assert done.returncode == 0 and status_of(run)["history"][: len(before)] == before, done.stderr
        assert run != store or b"cannot read" not in done.stderr
    assert len(names) > 40


def test_a_bound_that_was_stored_for_a_stricter_problem_is_found_again(tmp_path):
    store = unpacked(RELEASED / "format-3/keys.zarr.tar.gz", tmp_path)
    before = open_run(store).upper_bound
    assert resume(store, rounds=0, workers=0).upper_bound > before
    assert not status_of(store)["maximal"]


def test_a_set_that_was_wrongly_called_maximal_is_so_no_more(cli, tmp_path):
    """Release 0.2 took [-1, 10] for the maximal set, which is [-1, inf)."""
    store = unpacked(ROOT / "tests/cases/released/open_side.zarr.tar.gz", tmp_path)
    assert "resume mends it" in cli("status", store).err
    run = resume(store, rounds=0, workers=0)
    assert (run.upper_bound, status_of(store)["maximal"]) == (None, False)
    assert run.polytope.volume == pytest.approx(11, rel=1e-4)
