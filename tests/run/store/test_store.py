import errno
import gzip
import json
import os
import random
import shutil
import socket
import time

import numpy as np
import pytest
import xarray
import zarr
from support import ROOT, SMALL_RUN, config, problem, rounds_in, spawn, status_of, stored_sets, wait_until

import pwse_refine
from pwse_refine import InputError
from pwse_refine.methods.piecewise import storage
from pwse_refine.run.store import locks
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.writer import Writer
from pwse_refine.sets.tables import set_from_table

RESUME = ["--rounds", 4, "--workers", 0]


def last_commit(store):
    return max((store / "commits").glob("0*"))


def test_run_never_overwrites(store, refused, tmp_path):
    before = stored_sets(store)
    (tmp_path / "notes.txt").write_text("mine")
    for target in (store, tmp_path / "notes.txt"):
        assert "already exists" in refused("run", config("paper"), "--out", target)
    assert stored_sets(store) == before and (tmp_path / "notes.txt").read_text() == "mine"
    assert "no pwse-refine run store" in refused("resume", tmp_path)


def test_plain_zarr_reads_it(reference):
    root = zarr.open_group(reference, mode="r")
    commit = root["commits"][max(root["commits"].group_keys())]
    record = root["records"][commit.attrs["records"]["history/000000"]["name"]]
    field = record.attrs["fields"]["volume"]
    volumes = np.frombuffer(record[:].tobytes(), field["dtype"], field["shape"][0], field["offset"])
    assert volumes.tolist() == status_of(reference)["history"] and root.attrs["problem"]["name"] == "chain_3d"


def test_the_results_are_plain_arrays_with_named_dimensions(reference):
    run = pwse_refine.open_run(reference)
    log, history, partition = (
        xarray.open_zarr(reference, group=f"results/{name}", consolidated=False, chunks=None)
        for name in ("log", "history", "partition0")
    )
    assert log.key.values.tolist() == run.candidates.key.tolist() and history.volume.values.tolist() == run.history
    assert partition.sizes["cell"] == run.piecewise.pieces and partition.dual_ray_pulls.dims == ("ray", "coordinate")
    written = json.loads(zarr.open_group(reference, mode="r")["results/sets/polytope"][:].tobytes())
    assert written == stored_sets(reference)["set/polytope"]


@pytest.mark.parametrize("damage", ["torn marker", "edited marker", "flipped bit", "lost record"])
def test_damage_falls_back_with_a_warning_and_resume_mends_it(store, cli, damage):
    resume = ["resume", store, "--workers", 0, "--rounds"]
    cli(*resume, 5)
    whole = stored_sets(store)
    before = json.loads((sorted((store / "commits").glob("0*"))[-2] / "zarr.json").read_text())["attributes"]["state"]
    marker = last_commit(store) / "zarr.json"
    chunk = (
        store / "records" / json.loads(marker.read_text())["attributes"]["records"]["history/000000"]["name"] / "c.0"
    )
    if damage.endswith("marker"):
        text = marker.read_text()
        marker.write_text(text[:100] if damage == "torn marker" else text.replace('"rounds": 5', '"rounds": 6'))
    elif damage == "flipped bit":
        chunk.write_bytes(b"\x01" + chunk.read_bytes()[1:])
    else:
        shutil.rmtree(chunk.parent)
    outcome = cli("status", store, "--json")
    assert json.loads(outcome.out)["rounds"] == before["rounds"] == 4 and "falling back to round 4" in outcome.err
    assert cli(*resume, 5).status == 0
    assert stored_sets(store) == whole and cli("status", store).err == ""


def test_with_every_record_lost_the_problem_remains(store, cli):
    shutil.rmtree(store / "records")
    assert "the start of the run" in cli("resume", store, "--rounds", 0, "--workers", 0).err
    assert len(status_of(store)["history"]) == 1


@pytest.mark.parametrize("failing", [1, 2, 5])
def test_a_full_disk_leaves_the_store_whole(store, reference, refused, monkeypatch, failing):
    calls, sync = iter(range(1, 10**6)), os.fsync

    def filling(descriptor):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", filling)
    assert "No space left" in refused("resume", store, "--rounds", 5, "--workers", 0)
    assert status_of(store) == status_of(reference) and not list(store.rglob("*.new"))


def test_a_newer_format_is_refused_by_name(store, refused):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"format": 3', '"format": 7'))
    for command in ("status", "resume"):
        assert "format 7" in refused(command, store)


@pytest.mark.long
def test_tables_span_pages(reference, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "PAGE", 3)
    cli("run", config("chain_3d"), "--out", tmp_path / "r", "--rounds", 3, *SMALL_RUN)
    cli("resume", tmp_path / "r", *RESUME)
    assert status_of(tmp_path / "r")["history"] == status_of(reference)["history"]


def test_readers_work_beside_the_one_writer(store, cli, refused, tmp_path):
    writer = spawn("resume", store, "--rounds", 10**6, "--workers", 0)
    try:
        wait_until(lambda: rounds_in(store) > 4)
        assert "another run is writing" in refused("resume", store)
        for command in (["status"], ["mine"], ["export", "--out", tmp_path / "s.json"]) * 3:
            outcome = cli(command[0], store, *command[1:])
            assert (outcome.status, outcome.err) == (0, "")
    finally:
        writer.kill()
        writer.communicate()
    assert cli("resume", store, *RESUME).status == 0


@pytest.mark.long
def test_kill_9_loses_no_round(reference, cli, tmp_path):
    store, rng, reached = tmp_path / "run.zarr", random.Random(0), -1
    for kill in range(4):
        run = (
            spawn("resume", store, *RESUME)
            if kill
            else spawn("run", config("chain_3d"), "--out", store, "--rounds", 4, *SMALL_RUN)
        )
        wait_until(store.exists)
        files = set(os.listdir(store / "records"))
        while run.poll() is None and set(os.listdir(store / "records")) <= files:  # until a checkpoint is being written
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 1.5) * (kill % 2))
        reached = max(reached, rounds_in(store))
        run.kill()
        run.communicate()
        assert cli("status", store).status == 0 and rounds_in(store) >= reached
    cli("resume", store, *RESUME)
    assert stored_sets(store) == stored_sets(reference)


@pytest.fixture
def bucket(monkeypatch):
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    s3fs = pytest.importorskip("s3fs")
    server.start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "EC2_METADATA_DISABLED": "true"}
    for name, value in (
        settings | {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "DEFAULT_REGION": "eu-west-1"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("runs", region_name="eu-west-1")
    yield "s3://runs"
    server.stop()


@pytest.mark.long
def test_a_store_on_s3(bucket, reference, cli):
    url = f"{bucket}/run.zarr"
    assert cli("run", config("chain_3d"), "--out", url, "--rounds", 2, *SMALL_RUN).status == 0
    assert "already exists" in cli("run", config("chain_3d"), "--out", url).err
    assert "bucket rnus does not exist" in cli("run", config("chain_3d"), "--out", "s3://rnus/run.zarr").err
    assert cli("resume", url, *RESUME).status == 0
    assert stored_sets(url) == stored_sets(reference)
    assert [folder_at(url).claim("lock/lease", content) for content in (b"first", b"second")] == [True, False]
    assert folder_at(url).read("lock/lease") == b"first"


def test_a_lease_refuses_a_second_writer_and_outlives_no_dead_one(cli, monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 1.5)
    cli("run", config("paper"), "--out", "memory://lease.zarr", "--workers", 0)
    folder = folder_at("memory://lease.zarr")
    first = Writer(folder, pytest.fail)
    with pytest.raises(InputError, match=socket.gethostname()[:20]):
        Writer(folder, pytest.fail)
    first._lock._stop.set()  # as if its host had frozen
    first._lock._thread.join()
    second = Writer(folder, pytest.fail)
    with pytest.raises(InputError, match="another run"):
        first.commit(first.state)
    second.close()


@pytest.mark.parametrize("name", ["truck_3", "quadcopter_boxed_12d"])
def test_wide_polytopes_of_release_1_still_verify_though_they_have_no_margin(name):
    table = json.loads(gzip.decompress((ROOT / f"tests/cases/released/{name}.set.json.gz").read_bytes()))
    assert pwse_refine.verify(problem(name), set_from_table(table), strict=False)
    grown = np.array(table["h"]) + 1e-4 * (table["h"] - np.array(table["H"]) @ table["center"])
    assert not pwse_refine.verify(problem(name), set_from_table(table | {"h": grown.tolist()}), strict=False)
