"""Exit status 1 means a rejected set and 0 an accepted one, whatever becomes of the output."""

import json
import os
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from support import BOX, config, spawn

from pwse_refine.cli import main, proving

pytestmark = pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs /dev/full")

FULL = "error: standard output: cannot be written: No space left on device\n"


@pytest.fixture
def verify(tmp_path):
    """The command for the interval [-0.9, 0.9] under `x+ = Ax`."""

    def command(A):
        (tmp_path / "p.json").write_text(json.dumps({"system": {"A": A}, "state": BOX}))
        (tmp_path / "s.json").write_text(json.dumps({"H": [[1], [-1]], "h": [0.9, 0.9]}))
        return "verify", tmp_path / "p.json", tmp_path / "s.json"

    return command


def ended(command, unbuffered="", **streams):
    process = spawn(*command, env=os.environ | {"PYTHONUNBUFFERED": unbuffered}, **streams)
    err = process.communicate()[1]
    return process.returncode, err


@pytest.mark.parametrize(("A", "unbuffered"), [(0.5, ""), (2, "1")])
def test_a_verdict_that_cannot_be_written_is_an_error(verify, A, unbuffered):
    with open("/dev/full", "w") as full:
        assert ended(verify(A), unbuffered, stdout=full) == (2, FULL)


def test_so_it_is_where_the_error_cannot_be_written_either(verify):
    with open("/dev/full", "w") as full:
        assert ended(verify(0.5), stdout=full, stderr=full)[0] == 2


@pytest.mark.parametrize(("A", "status", "unbuffered"), [(0.5, 0, ""), (2, 1, ""), (2, 1, "1")])
def test_a_closed_pipe_leaves_the_verdict_as_it_is(verify, A, status, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        assert ended(verify(A), unbuffered, stdout=pipe) == (status, "")


@pytest.mark.parametrize("command", ["--help", "--version", "status", "run"])
def test_every_command_says_so_in_one_line(cli, reference, tmp_path, command):
    rest = {"status": [reference], "run": [config("paper"), "--out", tmp_path / "r", "--rounds", 0, "--workers", 0]}
    full = open("/dev/full", "w")  # noqa: SIM115 (closing it fails too)
    with redirect_stdout(full):
        outcome = cli(command, *rest.get(command, []))
    with pytest.raises(OSError, match="No space"):
        full.close()
    assert outcome.status == 2
    assert outcome.err.endswith(FULL)


def test_a_bug_is_no_rejection(verify, monkeypatch):
    monkeypatch.setattr(proving, "verify", lambda _: 1 / 0)
    monkeypatch.setattr("sys.argv", ["pwse-refine", *map(str, verify(0.5))])
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr("threading.enumerate", list)  # another test's abandoned job must not end this process
    with pytest.raises(SystemExit, match="2"):
        main.entry()
