"""Fifty `kill -9` of the coordinator, every other one in the middle of a checkpoint, each followed by `resume`."""

from __future__ import annotations

import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

from harness import COMMAND, CONFIGS

from pwse_refine.store.reader import read_commit

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def start(store: Path, rounds: int) -> subprocess.Popen[bytes]:
    first = ["run", str(CONFIGS / "chain_3d.toml"), "--out", str(store), "--pieces", "30", "--batch", "4"]
    command = ["resume", str(store)] if store.exists() else first
    return subprocess.Popen([*COMMAND, *command, "--rounds", str(rounds), "--workers", "0"], **QUIET)


def history(store: Path) -> list[float]:
    return read_commit(store, print).status()["history"]


def main(folder: Path) -> None:
    store, rng = folder / "killed.zarr", random.Random(0)
    for kill in range(50):
        run = start(store, 10**6)
        while not store.exists():
            time.sleep(0.01)
        committed, records = history(store), set(os.listdir(store / "records"))
        if kill % 2:
            while set(os.listdir(store / "records")) <= records:
                time.sleep(0.0005)
            time.sleep(rng.uniform(0, 0.005))
        else:
            time.sleep(rng.uniform(0.2, 2.5))
            committed = history(store)
        assert run.poll() is None, "the run ended before it could be killed"
        run.kill()
        run.wait()
        assert history(store)[: len(committed)] == committed, "a committed round was lost"
    rounds, ends = len(history(store)) + 1, []
    for path in (store, folder / "whole.zarr"):
        assert start(path, rounds).wait() == 0
        ends.append((history(path), read_commit(path, print).names["set/piecewise"]["sha256"]))
    assert ends[0] == ends[1], "the interrupted run ended elsewhere"
    print(f"50 kills in {rounds} rounds: no round lost, and the same set to the last bit")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
