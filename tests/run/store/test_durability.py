"""Whatever stops a run or fails under it, the result is that of one long run."""

import errno
import itertools
import shutil
import tarfile

import pytest
from harness import simulate
from support import ROOT, problem, status_of, stored_sets

from pwse_refine import InputError, open_run, refine, resume
from pwse_refine.methods.piecewise.log import candidates
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning, SolvingTuning
from pwse_refine.methods.registry import METHODS, new_state
from pwse_refine.run.store import locks
from pwse_refine.run.store.folders import LocalFolder, RemoteFolder, folder_at
from pwse_refine.run.store.writer import Writer
from pwse_refine.search.coordinator import Search
from pwse_refine.search.options import Options

TINY = {"pieces": 8, "facets": 30, "steps": 1, "batch": 1, "workers": 0}


@pytest.fixture
def short_jobs(monkeypatch):
    """One step to a job, so that a short run has many jobs."""
    piecewise = next(method for method in METHODS if method.name == "piecewise")
    monkeypatch.setattr(piecewise, "tuning", PiecewiseTuning(solving=SolvingTuning(cells_in_a_job=1)))


@pytest.mark.long
def test_the_number_of_workers_changes_nothing(short_jobs):
    logs = []
    for workers in (1, 7):
        state = new_state(problem("chain_3d"), Options(pieces=30, batch=10))
        simulate(state, workers, 120, enough=5.35)  # a volume that no seed has
        logs.append(candidates(state)[["round", "key", "outcome", "volume"]].tolist())
    shared = min(map(len, logs))
    assert shared > 2 and logs[0][:shared] == logs[1][:shared]


@pytest.mark.long
@pytest.mark.parametrize(("batch", "rounds", "jobs"), [(4, 2, 3), (10, 2, 12)], ids=["narrow", "wide"])
def test_runs_that_end_after_a_few_jobs_add_up(tmp_path, monkeypatch, short_jobs, batch, rounds, jobs):
    options = TINY | {"pieces": 20, "batch": batch}
    refine(problem("chain_3d"), rounds=rounds, out=tmp_path / "whole", **options)
    refine(problem("chain_3d"), rounds=0, out=tmp_path / "parts", **options)
    told, tell, finished = [], Search.tell, Search.finished.fget
    monkeypatch.setattr(Search, "tell", lambda *call: told.append(call[0]) or tell(*call))
    monkeypatch.setattr(
        Search, "finished", property(lambda search: "stopped" if told.count(search) >= jobs else finished(search))
    )
    while len((run := resume(tmp_path / "parts", rounds=rounds, workers=0)).history) <= rounds:
        assert len(told) < 400
    assert len(set(told)) > 6 and stored_sets(tmp_path / "parts") == stored_sets(tmp_path / "whole")
    whole = open_run(tmp_path / "whole").candidates
    assert run.candidates[["key", "volume"]].tolist() == whole[["key", "volume"]].tolist()


def failing(monkeypatch, first, lasting):
    """Count each file read, written, listed or removed, and make some of those operations fail.

    The plain results are never read back, so all their files count as one.
    """
    count = itertools.count()

    def guarded(operation):
        def call(folder, argument):
            is_commit = operation.__name__ == "write" and not any(key.startswith("results/") for key in argument)
            for part in [dict([file]) for file in argument.items()] if is_commit else [argument]:
                number = next(count)
                with folder.explaining("reach"):
                    if number == first or (lasting and number > first):
                        raise OSError(errno.EIO, "Input/output error")
                result = operation(folder, part)
            return result if argument != {} else None

        return call

    for name in ("read", "write", "children", "remove"):
        monkeypatch.setattr(LocalFolder, name, guarded(getattr(LocalFolder, name)))
    return count


def survives_each_failure(start, rounds, tmp_path, monkeypatch, lasting, stride):
    resume(whole := shutil.copytree(start, tmp_path / "whole"), rounds=rounds, workers=0)
    before = open_run(start).history
    for first in itertools.count(0, stride):
        store = shutil.copytree(start, tmp_path / "store")
        with monkeypatch.context() as patch:
            count = failing(patch, first, lasting)
            try:
                resume(store, rounds=rounds, workers=0)
            except InputError as error:
                assert "Input/output error" in str(error)
        assert open_run(store).history[: len(before)] == before
        resume(store, rounds=rounds, workers=0)
        assert stored_sets(store) == stored_sets(whole), first
        shutil.rmtree(store)
        if next(count) <= first:
            return first


def strides(sampled, exhaustive):
    return [pytest.param(sampled, marks=pytest.mark.long), pytest.param(exhaustive, marks=pytest.mark.exhaustive)]


@pytest.mark.parametrize("stride", strides(9, 1))
@pytest.mark.parametrize("lasting", [False, True])
def test_the_nth_operation_fails(tmp_path, monkeypatch, lasting, stride):
    refine(problem("chain_2d"), rounds=0, out=tmp_path / "start", **TINY)
    assert survives_each_failure(tmp_path / "start", 1, tmp_path, monkeypatch, lasting, stride) > 40


@pytest.mark.parametrize("stride", strides(40, 3))
def test_a_migration_that_is_cut_short_loses_nothing(tmp_path, monkeypatch, stride):
    with tarfile.open(ROOT / "tests/released/format-1.zarr.tar.gz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    (start,) = (tmp_path / "old").iterdir()
    assert survives_each_failure(start, status_of(start)["rounds"], tmp_path, monkeypatch, True, stride) > 30


def test_one_failed_read_neither_frees_a_lease_nor_loses_it(monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT_SECONDS", 0.1)
    refine(problem("paper"), out="memory://flaky.zarr", **TINY)
    folder, read, faults = folder_at("memory://flaky.zarr"), RemoteFolder.read, []
    first = Writer(folder, pytest.fail)

    def flaky(folder, key):
        if "lease" in key and faults:
            raise faults.pop()
        return read(folder, key)

    monkeypatch.setattr(RemoteFolder, "read", flaky)
    faults.append(InputError("timed out"))
    with pytest.raises(InputError, match="another run"):
        Writer(folder, pytest.fail)
    faults.append(InputError("timed out"))
    first.commit(first.state)
    first.close()


def test_without_flock_a_lease_guards_the_store(store, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0.5)
    (store / "lock/lease").write_text('{"host": "a node that died", "pid": 1, "token": "old"}')
    assert len(resume(store, rounds=5, workers=0).history) == 6 and not (store / "lock/lease").exists()


def test_a_name_is_no_pattern():
    plain, bracketed = (folder_at(f"memory://{name}.zarr") for name in ("run1", "run[1]"))
    for folder in (plain, bracketed):
        folder.write({"commits/1/zarr.json": b"{}"})
    bracketed.remove("commits/1")
    assert (plain.read("commits/1/zarr.json"), bracketed.read("commits/1/zarr.json")) == (b"{}", None)


def test_a_users_attribute_damages_nothing(store):
    import zarr

    before = status_of(store)
    zarr.open_group(store).attrs["owner"] = "flight controls"
    assert status_of(store) == before
