"""Checkpoints beside the search, and the answers of real file systems."""

import errno
import os
import stat
import threading

from support import SMALL, problem, stored_sets

from pwse_refine import refine
from pwse_refine.run.store.folders import LocalFolder
from pwse_refine.run.store.writer import Writer
from pwse_refine.search.coordinator import Search


def test_jobs_go_on_while_a_checkpoint_hangs(reference, tmp_path, monkeypatch):
    write, tell, told, enough = Writer.write, Search.tell, [], threading.Event()

    def counted(*call):
        told.append(call)
        if len(told) > 8:
            enough.set()
        tell(*call)

    def hanging(*call):
        assert enough.wait(120), "the search waited for its checkpoint"
        write(*call)

    monkeypatch.setattr(Search, "tell", counted)
    monkeypatch.setattr(Writer, "write", hanging)
    refine(problem("chain_3d"), rounds=4, out=tmp_path / "run", **SMALL)
    assert stored_sets(tmp_path / "run") == stored_sets(reference)


def test_a_mount_that_cannot_sync_a_folder_still_takes_files(tmp_path, monkeypatch):
    def refusing(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", refusing)
    LocalFolder(tmp_path).write({"a/b": b"kept"})
    assert (tmp_path / "a/b").read_bytes() == b"kept"
