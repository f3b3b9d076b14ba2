"""A file is replaced only by one of its own kind, and files that belong together are written together."""

import errno
import json
import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy.io import loadmat, savemat
from support import BOX, ROOT, config, problem, seeded

from pwse_refine import InputError, Problem, load_problem, load_set, open_run, write_c
from pwse_refine.run.store.named_arrays import write_named
from pwse_refine.sets.plant_arrays import plant_arrays
from pwse_refine.writing import write_together

RELEASED_SETS = sorted((ROOT / "tests/released").rglob("*.set.*"))
SQUARE = {"H": [[1, 0], [0, 1], [-1, 0], [0, -1]], "h": [1, 1, 1, 1]}
QUADRANTS = {"pieces": [{"H": [[a, 0], [0, b]]} for a in (1, -1) for b in (1, -1)]}
PROBLEM = {"system": {"A": 0.5}, "state": BOX}
ARRAY = (("row",), np.ones(2))
needs_a_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs /dev/full")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    store = tmp_path_factory.mktemp("writing") / "run.zarr"
    seeded(problem("chain_2d"), pieces=8, facets=20, steps=1, batch=1, out=store)
    return store


@pytest.fixture(scope="module")
def safe(run):
    return open_run(run).polytope


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def save_arrays(path, arrays):
    if path.suffix == ".mat":
        savemat(path, arrays)
    else:
        np.savez(path, **arrays)


def arrays_in(path):
    held = loadmat(path) if path.suffix == ".mat" else np.load(path)
    return {name: held[name] for name in held if not name.startswith("__")}


def assert_save_spares(safe, path):
    before = path.read_bytes()
    with pytest.raises(InputError, match=r"^out: .* other than a set, and is not overwritten"):
        safe.save(path)
    assert path.read_bytes() == before


def fill_the_disk_after(monkeypatch, files):
    """So many more files can be written."""
    room = iter(range(files))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)


@pytest.mark.parametrize("ending", [".mat", ".npz"])
@pytest.mark.parametrize(
    "arrays",
    [{"Ad": np.eye(2), "Bd": [0, 1]}, {"A": np.eye(2), "b": [1, 1]}, SQUARE, {"Q": np.eye(2)}],
    ids=["model", "A and b", "limits", "weight"],
)
def test_a_users_arrays_are_spared(safe, tmp_path, ending, arrays):
    save_arrays(tmp_path / f"cart{ending}", arrays)
    assert_save_spares(safe, tmp_path / f"cart{ending}")


@pytest.mark.parametrize("ending", [".mat", ".npz"])
@pytest.mark.parametrize(
    "more",
    [{"K": [1, 2]}, {"A": np.eye(2)}, {"C": np.eye(2)}, {"plant_gain": 1}, {"note": "mine"}, {"center": [0.01, 0]}],
    ids=lambda more: next(iter(more)),
)
def test_a_set_to_which_the_user_has_added_is_spared(safe, tmp_path, ending, more):
    path = tmp_path / f"workspace{ending}"
    safe.save(path)
    save_arrays(path, arrays_in(path) | more)
    assert_save_spares(safe, path)


def test_a_matlab_object_beside_a_set_is_spared(safe, tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    path = tmp_path / "workspace.mat"
    safe.save(path)
    opaque = element(6, struct.pack("<II", 17, 0)) + element(1, b"sys") + element(1, b"MCOS") + element(1, b"ss")
    path.write_bytes(path.read_bytes() + element(14, opaque + element(14, b"")))
    assert load_set(path).pieces == safe.pieces
    assert_save_spares(safe, path)


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM,
        QUADRANTS,
        SQUARE,
        SQUARE | {"names": ["x", "v"]},
        SQUARE | {"center": [0, 0], "owner": "flight controls"},
        {"center": [0], "pieces": [{"H": [], "Q": [[1]], "remark": "measured"}]},
        {"nodes": [{"id": 1}]},
        {"format": 99},
        {},
        [1, 2],
    ],
    ids=str,
)
def test_other_json_is_spared(safe, tmp_path, content):
    (tmp_path / "other.json").write_text(json.dumps(content))
    assert_save_spares(safe, tmp_path / "other.json")


@pytest.mark.parametrize("ending", [".json", ".mat", ".npz"])
def test_a_file_that_cannot_be_read_is_spared(safe, tmp_path, ending):
    (tmp_path / f"other{ending}").write_bytes(bytes(range(256)))
    assert_save_spares(safe, tmp_path / f"other{ending}")


@pytest.mark.parametrize("released", RELEASED_SETS, ids=lambda path: path.name)
def test_a_set_replaces_a_released_one(safe, tmp_path, released):
    path = shutil.copy(released, tmp_path)
    safe.save(path)
    assert np.array_equal(load_set(path).h, safe.h)


@pytest.mark.parametrize("ending", [".json", ".mat", ".npz"])
def test_each_export_replaces_the_last_and_an_empty_file(run, cli, tmp_path, ending):
    path = tmp_path / f"set{ending}"
    path.touch()
    for kind in ("piecewise", "implicit", "ellipsoid", "polytope", "piecewise"):
        assert cli("export", run, "--set", kind, "--out", path).status == 0
        assert load_set(path).pieces == getattr(open_run(run), kind).pieces


@pytest.mark.parametrize("name", ["continuous_2d", "cruise_2d_measured", "dwell_time_2d", "nodes"])
def test_the_plant_in_an_export_counts_as_a_part_of_it(safe, tmp_path, name):
    at_nodes = Problem(0.5, 1, graph=[[0, 1, 0], [1, 0, 0]], nodes=[{"state": BOX, "input": BOX}, {}])
    path = tmp_path / "set.npz"
    safe.save(path)
    save_arrays(path, arrays_in(path) | plant_arrays(at_nodes if name == "nodes" else problem(name)))
    safe.save(path)
    assert arrays_in(path)["plant_A"].tolist() == safe.plant["plant_A"].tolist()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("export RUN --out FILE", "cart.mat"),
        ("solve PROBLEM --partition PARTITION --out FILE", "cart.npz"),
        ("tube TUBE --out FILE", "cart.json"),
        ("tube TUBE --out NEW.json --nominal FILE", "cart.json"),
        ("mine RUN --out FILE", "cart.json"),
        ("mine RUN --out FILE", "cart.mat"),
        ("mine RUN --out FILE", "cart.zarr"),
        ("plot RUN --out FILE", "cart.png"),
        ("plot RUN --out FILE", "cart.svg"),
        ("plot RUN --out FILE", "cart.pdf"),
        ("run PROBLEM --out NEW.zarr --plot FILE", "cart.pdf"),
        ("run PROBLEM --out FILE", "cart.zarr"),
        ("sweep PROBLEM --key input.upper --values 1 --out NEW.zarr --plot FILE", "cart.png"),
        ("sweep PROBLEM --key input.upper --values 1 --out FILE", "cart.zarr"),
    ],
)
def test_no_command_replaces_another_kind_of_file(run, refused, tmp_path, monkeypatch, command, name):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text("%PDF-1.5 a thesis" if name.endswith(".pdf") else '{"gains": [1, 2]}')
    Path("quadrants.json").write_text(json.dumps(QUADRANTS))
    words = {"RUN": run, "PROBLEM": config("chain_2d"), "TUBE": config("tube_2d")}
    words |= {"FILE": name, "PARTITION": "quadrants.json"}
    before = contents(tmp_path)
    assert name in refused(*(words.get(word, word) for word in command.split()))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("ending", [".png", ".svg", ".pdf"])
def test_a_figure_replaces_a_figure(run, cli, tmp_path, ending):
    from matplotlib.figure import Figure

    path = tmp_path / f"run{ending}"
    Figure().savefig(path)
    blank = path.stat().st_size
    assert cli("plot", run, "--out", path).status == 0
    assert path.stat().st_size > blank


def test_a_partition_replaces_a_partition_and_a_solved_set_a_set(run, cli, refused, tmp_path):
    partition = tmp_path / "next.json"
    partition.write_text(json.dumps(QUADRANTS))
    assert cli("mine", run, "--out", partition).status == 0
    assert json.loads(partition.read_text())["pieces"] != QUADRANTS["pieces"]
    solve = "solve", config("chain_2d"), "--partition", partition, "--out"
    for _ in range(2):
        assert cli(*solve, tmp_path / "set.json").status == 0
    assert "other than a set" in refused(*solve, partition)
    assert "other than a partition" in refused("mine", run, "--out", tmp_path / "set.json")


def test_the_nominal_problem_replaces_a_problem_but_not_its_own_source(cli, refused, tmp_path):
    source = tmp_path / "plant.json"
    nominal = tmp_path / "nominal.json"
    source.write_text(json.dumps(PROBLEM | {"disturbance": {"lower": -0.1, "upper": 0.1}}))
    shutil.copy(source, nominal)
    tube = "tube", source, "--out", tmp_path / "tube.json", "--nominal"
    assert "the name of the tube's set" in refused(*tube, tmp_path / "tube.json")
    assert "the problem itself" in refused(*tube, source)
    for _ in range(2):
        assert cli(*tube, nominal).status == 0
    assert load_problem(nominal).state.h == pytest.approx(0.8, abs=0.01)


def test_on_a_full_disk_a_tube_leaves_neither_file(refused, tmp_path, monkeypatch):
    fill_the_disk_after(monkeypatch, 1)
    files = "--out", tmp_path / "tube.json", "--nominal", tmp_path / "nominal.json"
    assert "nominal.json: cannot be written: No space left" in refused("tube", config("tube_2d"), *files)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["disk", pytest.param("device", marks=needs_a_full_device)])
def test_no_new_header_stands_beside_an_old_source(safe, tmp_path, monkeypatch, fault):
    header, source = write_c(problem("chain_2d"), safe, tmp_path)
    header.write_text(header.read_text() + "/* the old one */\n")
    if fault == "disk":
        fill_the_disk_after(monkeypatch, 1)
    else:
        source.unlink()
        source.symlink_to("/dev/full")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"pwse\.c: cannot be written: No space left"):
        write_c(problem("chain_2d"), safe, tmp_path)
    assert contents(tmp_path) == before


def test_if_the_last_file_cannot_take_its_place_the_others_are_taken_back(tmp_path, monkeypatch):
    replace = Path.replace

    def refusing(draft, path):
        if path.name == "locked":
            raise OSError(errno.EPERM, "Operation not permitted")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", refusing)
    (tmp_path / "old").write_bytes(b"old")
    with pytest.raises(InputError, match="locked: cannot be written"):
        write_together({tmp_path / name: b"new" for name in ("old", "fresh", "locked")})
    assert contents(tmp_path) == {tmp_path / "old": b"old"}


@pytest.mark.parametrize("is_remote", [False, True])
def test_new_duals_leave_no_old_array(tmp_path, is_remote):
    out = f"memory://{tmp_path}/duals.zarr" if is_remote else tmp_path / "duals.zarr"
    write_named(out, {"first": ARRAY}, {})
    write_named(out, {"second": ARRAY}, {})
    assert list(zarr.open_group(out, mode="r", use_consolidated=False)) == ["second"]


def test_duals_replace_those_of_a_release_that_listed_no_arrays(tmp_path):
    write_named(tmp_path, {"volume": ARRAY}, {})
    (tmp_path / ".zattrs").write_text('{"written_by": "pwse-refine mine"}')
    write_named(tmp_path, {"volume": (("row",), np.zeros(3))}, {})
    assert zarr.open_group(tmp_path, mode="r")["volume"].shape == (3,)


@pytest.mark.parametrize("added", ["array", "attribute"])
def test_duals_to_which_the_user_has_added_are_spared(tmp_path, added):
    write_named(tmp_path, {"volume": ARRAY}, {})
    group = zarr.open_group(tmp_path, use_consolidated=False)
    if added == "array":
        group["measured"] = np.ones(3)
    else:
        group.attrs["owner"] = "flight controls"
    before = contents(tmp_path)
    with pytest.raises(InputError, match="other than duals"):
        write_named(tmp_path, {"volume": ARRAY}, {})
    assert contents(tmp_path) == before


def test_on_a_full_disk_the_old_duals_stay_whole(tmp_path, monkeypatch):
    write_named(tmp_path / "duals.zarr", {"volume": ARRAY}, {})
    before = contents(tmp_path)
    fill_the_disk_after(monkeypatch, 3)
    with pytest.raises(InputError, match="No space left"):
        write_named(tmp_path / "duals.zarr", {"volume": (("row",), np.zeros(3))}, {"problem": "another"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("name", "start"), [("photo.png", b"\x89PNG\r\n"), ("wiring.svg", b"<?xml ?><svg/>")])
def test_a_figure_replaces_no_other_picture(run, refused, tmp_path, name, start):
    (tmp_path / name).write_bytes(start)
    assert name in refused("plot", run, "--out", tmp_path / name)
    assert (tmp_path / name).read_bytes() == start
