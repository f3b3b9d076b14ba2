"""No writer overwrites a lease, or a new store, that another has won."""

import json
import socket

import pytest

from pwse_refine import InputError
from pwse_refine.run.store import locks
from pwse_refine.run.store.folders import folder_at
from pwse_refine.run.store.locks import Lease

LEASE = "lock/lease"
SILENT = {"host": "a node that died", "pid": 1, "token": "old"}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(locks, "_RETRY_SECONDS", (0,))


@pytest.fixture(params=["disk", "remote"])
def folder(request, tmp_path):
    return folder_at(tmp_path if request.param == "disk" else f"memory://{tmp_path}")


def answering(status, code):
    """A bucket that answers each conditional write so, and the list of its plain writes."""
    from botocore.exceptions import ClientError
    from s3fs.errors import translate_boto_error

    written = []

    class Server:
        def pipe_file(self, path, content, mode="overwrite"):
            if mode == "create":
                answer = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
                raise translate_boto_error(ClientError(answer, "PutObject"))
            written.append(path)

    bucket = folder_at("memory://race.zarr")
    bucket._files, bucket._has_buckets = Server(), True
    return bucket, written


def before_the_first_claim(folder, monkeypatch, act):
    """Let a rival act after the next writer has looked, and before it writes."""
    claim = folder.claim

    def late(*call):
        monkeypatch.setattr(folder, "claim", claim)
        act()
        return claim(*call)

    monkeypatch.setattr(folder, "claim", late)


@pytest.mark.parametrize(("status", "code"), [(409, "ConditionalRequestConflict"), (412, "412")])
def test_a_lost_race_is_a_lost_claim(status, code):
    bucket, written = answering(status, code)
    assert not bucket.claim(LEASE, b"{}")
    assert not written


@pytest.mark.parametrize(
    ("status", "code"), [(501, "NotImplemented"), (500, "InternalError"), (503, "SlowDown"), (403, "AccessDenied")]
)
def test_any_other_answer_is_an_error(status, code):
    bucket, written = answering(status, code)
    with pytest.raises(InputError, match="cannot make a conditional write"):
        bucket.claim(LEASE, b"{}")
    assert not written


@pytest.mark.parametrize("old", [None, json.dumps(SILENT).encode(), b""], ids=["free", "silent", "torn"])
def test_of_two_writers_at_once_the_later_is_refused(folder, monkeypatch, old):
    if old is not None:
        folder.write({LEASE: old})
    rivals = []
    before_the_first_claim(folder, monkeypatch, lambda: rivals.append(Lease(folder)))
    with pytest.raises(InputError, match="another run"):
        Lease(folder)
    rivals[0].check()
    rivals[0].release()


def test_a_lease_that_is_given_up_during_the_wait_is_claimed_as_a_free_one(folder, monkeypatch):
    folder.write({LEASE: json.dumps(SILENT).encode()})
    monkeypatch.setattr(Lease, "_died_here", lambda *_: folder.remove(LEASE))
    before_the_first_claim(folder, monkeypatch, lambda: folder.write({LEASE: b'{"token": "rival"}'}))
    with pytest.raises(InputError, match="another run"):
        Lease(folder)
    assert folder.read(LEASE) == b'{"token": "rival"}'


def test_a_writer_that_died_while_taking_over_blocks_nobody(folder):
    folder.write({LEASE: json.dumps(SILENT).encode(), locks._ticket(SILENT, 0): b"{}"})
    Lease(folder).release()
    assert folder.read(LEASE) is None


def test_a_dead_holder_is_no_reason_to_pass_a_writer_who_is_taking_over(folder, monkeypatch):
    dead = SILENT | {"host": socket.gethostname(), "pid": 2**30}
    folder.write({LEASE: json.dumps(dead).encode(), locks._ticket(dead, 0): b"{}"})
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 600)
    monkeypatch.setattr("time.sleep", lambda _: folder.write({LEASE: b'{"token": "rival"}'}))
    with pytest.raises(InputError, match="another run"):
        Lease(folder)


def test_a_late_beat_does_not_bring_a_replaced_writer_back(folder):
    frozen = Lease(folder)
    frozen._stop.set()
    Lease(folder).release()
    frozen._beat()
    with pytest.raises(InputError, match="another run"):
        frozen.check()


def test_of_two_runs_that_make_one_store_the_later_leaves_its_problem_alone(tmp_path, monkeypatch):
    folder = folder_at(f"memory://{tmp_path}")
    before_the_first_claim(folder, monkeypatch, lambda: folder.create({"zarr.json": b"first"}))
    with pytest.raises(InputError, match="already exists"):
        folder.create({"zarr.json": b"second"})
    assert folder.read("zarr.json") == b"first"
