import shutil
from collections import namedtuple

import pytest
from hypothesis import settings
from support import SMALL_RUN, config

from pwse_refine.cli.main import main

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

Outcome = namedtuple("Outcome", "status out err")


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def refused(cli):
    """Run a command that must fail as bad input does, and return its one line."""

    def call(*arguments):
        outcome = cli(*arguments)
        lines = [line for line in outcome.err.splitlines() if not line.startswith("[")]
        assert (outcome.status, outcome.out, len(lines)) == (2, "", 1), outcome
        return lines[0]

    return call


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """An uninterrupted run of four rounds. Read it only."""
    store = tmp_path_factory.mktemp("reference") / "run.zarr"
    assert main(["run", str(config("chain_3d")), "--out", str(store), "--rounds", "4", *SMALL_RUN]) == 0
    return store


@pytest.fixture
def store(reference, tmp_path):
    """A moved copy of that run, to change or damage."""
    return shutil.copytree(reference, tmp_path / "moved.zarr")
