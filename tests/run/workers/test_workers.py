"""Every test that starts Ray goes through the package's own set-up, which keeps it on loopback."""

import ipaddress
import math
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from unittest.mock import MagicMock

import psutil
import pytest
from support import ROOT, SMALL_RUN, config, problem, rounds_in, spawn, stored_sets, wait_until

import pwse_refine
from pwse_refine.cli import searching
from pwse_refine.numerics.deadline import Deadline
from pwse_refine.run.workers import connection, ray_actors
from pwse_refine.run.workers.connection import local_ray
from pwse_refine.run.workers.in_process import InProcess
from pwse_refine.run.workers.packed_pool import PackedPool
from pwse_refine.run.workers.pool import Patience
from pwse_refine.search.jobs import Call

# Refuses, in every Python process of the run, any address but loopback, and records each attempt.
GUARD = """
import os, sys

def guard(event, arguments):
    if event in ("socket.connect", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    local = host in (None, "", "localhost", "::1") or str(host).startswith("127.")
    with open(os.environ["GUARD_LOG"], "a") as log:
        log.write(f"{'local' if local else 'outside'} {os.getpid()} {host}\\n")
    if not local:
        raise PermissionError(host)

sys.addaudithook(guard)
"""


def watched(run, until):
    """All processes that the run starts, and all addresses that their sockets use, native ones too."""
    processes, addresses = set(), set()

    def look():
        with suppress(psutil.Error):
            for process in psutil.Process(run.pid).children(recursive=True):
                processes.add(process)
                addresses.update(link.raddr.ip for link in process.net_connections() if link.raddr)
        return run.poll() is not None or until()

    wait_until(look, 240)
    return processes, addresses


def has_actors(run):
    with suppress(psutil.Error):
        return any(process.name().startswith("ray::") for process in psutil.Process(run.pid).children(recursive=True))


def assert_all_gone(processes):
    def alive(process):
        with suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    assert len(processes) > 3
    wait_until(lambda: not any(map(alive, processes)), 20)


@pytest.mark.long
def test_a_local_run_stays_on_loopback_leaves_nothing_and_finds_the_same_set(reference, tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "sitecustomize.py").write_text(GUARD)
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    env = os.environ | {"PYTHONPATH": path, "GUARD_LOG": str(tmp_path / "log"), "HOME": str(tmp_path / "home")}
    run = spawn("run", config("chain_3d"), "--out", tmp_path / "r", "--rounds", 4, *SMALL_RUN, "--workers", 2, env=env)
    processes, addresses = watched(run, lambda: False)
    assert "warning" not in run.communicate()[1] and run.returncode == 0
    attempts = (tmp_path / "log").read_text()
    assert "local" in attempts and "outside" not in attempts
    assert addresses and all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in addresses)
    assert_all_gone(processes)
    assert stored_sets(tmp_path / "r") == stored_sets(reference) and not list((tmp_path / "home").iterdir())


@pytest.mark.long
@pytest.mark.parametrize("ending", ["ctrl-c", "sigterm", "sigterm to the group", "failure"])
def test_no_process_outlives_a_run(store, ending):
    run = spawn("resume", store, "--rounds", 10**6, "--pieces", 60, "--workers", 2, start_new_session=True)
    processes, _ = watched(run, lambda: rounds_in(store) > 4 and has_actors(run))
    if ending == "failure":
        (store / "commits").rename(store / "away")
        (store / "commits").write_text("")
    elif ending == "ctrl-c":
        os.killpg(run.pid, signal.SIGINT)
    elif ending == "sigterm":
        run.terminate()
    else:
        os.killpg(run.pid, signal.SIGTERM)
    out, err = run.communicate(timeout=60)
    assert run.returncode == {"ctrl-c": 130, "sigterm": 143, "sigterm to the group": 143, "failure": 2}[ending]
    assert "Traceback" not in err
    assert ending == "failure" or "interrupted" in out
    assert_all_gone(processes)


# It has no guard for `__main__`. Its job uses a function of its own, and a module that lies beside it.
SCRIPT = """
import time
import beside
from pwse_refine.run.workers.packed_pool import PackedPool
from pwse_refine.run.workers.relay import RelayedActors

with open(__file__ + ".log", "a") as log:
    log.write("ran")
pool = PackedPool(RelayedActors(None, 1, print))
while not pool.free:
    pool.collect(0.1)
for key, context in enumerate([0, 1, 2, 3, 0, 4, 0, 1]):  # more than are held at once
    pool.submit(key, lambda context: beside.doubled(context), context)
    while not (ended := pool.collect(0.1)):
        pass
    print(ended[0][1], end=" ")
print(flush=True)
time.sleep(600)
"""


@pytest.mark.long
def test_a_script_runs_once_its_code_reaches_the_actors_and_ray_ends_when_it_is_killed(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "beside.py").write_text("def doubled(x): return 2 * x")
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True) as script:
        try:
            assert script.stdout.readline().split() == ["0", "2", "4", "6", "0", "8", "0", "2"]
            processes = psutil.Process(script.pid).children(recursive=True)
        finally:
            script.kill()
    assert_all_gone(processes)
    assert (tmp_path / "script.py.log").read_text() == "ran"


def results(pool, *jobs):
    by_index, waiting, deadline = {}, list(enumerate(jobs)), Deadline(200)
    with closing(pool):
        while len(by_index) < len(jobs) and deadline.remaining > 0:
            while waiting and pool.free:
                index, job = waiting.pop(0)
                pool.submit(index, Call(job[0], job[1:]))
            by_index.update(pool.collect(0.05))
    return [by_index[index] for index in range(len(jobs))]


@pytest.mark.long
def test_faults_on_ray_and_a_ray_that_the_user_started(tmp_path, monkeypatch):
    def die_once(mark):
        if not os.path.exists(mark):
            os.mkdir(mark)
            os._exit(1)
        return "solved elsewhere"

    def hoard():
        held = b"x" * 700_000_000
        time.sleep(60)
        return len(held)

    with local_ray(2) as ray:

        def pool(*arguments, **options):
            return PackedPool(ray_actors.RayActors(ray, 2, lambda _: None, *arguments, **options))

        hung, recovered = results(
            pool(Patience(least_seconds=2)), (time.sleep, 600), (die_once, str(tmp_path / "mark"))
        )
        assert hung.given_up and "still running" in hung.reason and recovered == "solved elsewhere"
        greedy, fine = results(pool(most_bytes=500_000_000), (hoard,), (abs, -1))
        assert greedy.given_up and "kept killing workers" in greedy.reason and fine == 1

        run = pwse_refine.refine(problem("chain_2d"), pieces=8, rounds=1, batch=2, workers=2)
        assert len(run.history) == 2 and ray.is_initialized()
        wait_until(lambda: ray.available_resources().get("CPU") == 2)

        monkeypatch.setattr(ray_actors, "release", lambda: "9.9.9")
        with pytest.raises(pwse_refine.InputError, match=r"is refused: its version .* the coordinator's is 9\.9\.9"):
            results(pool(), (abs, -1))


def test_faults_in_process():
    class PanicException(BaseException):
        pass

    def panic():
        raise PanicException("in Rust")

    release = threading.Event()
    hung, panicked, greedy = results(
        InProcess(Patience(least_seconds=0.5)), (release.wait,), (panic,), (bytearray, 2**60)
    )
    assert hung.given_up and "in Rust" in panicked.reason and "memory" in greedy.reason
    release.set()


def test_an_unreachable_address_leaves_no_store(refused, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert "cannot reach" in refused("run", config("paper"), "--out", tmp_path / "r", "--address", address)
    assert "HOST:PORT" in refused("run", config("paper"), "--out", tmp_path / "r", "--address", "head")
    assert not list(tmp_path.iterdir())


def test_actors_that_are_lost_together_are_one_false_start():
    class Lost(Exception):
        pass

    def get(call):
        raise Lost("its node died")

    ray = MagicMock(get=get, wait=lambda calls, **_: (calls, []))
    ray.exceptions.RayError = Lost
    ray.nodes.return_value = [{"Alive": True, "NodeID": "a", "Resources": {"CPU": 8}}]
    ray.remote()().options().remote().start.remote = lambda *_: object()
    actors = ray_actors.RayActors(ray, 8, pytest.fail)
    for _ in range(4):
        assert actors.collect(0) == []
        actors._surveyed = -math.inf
    with pytest.raises(pwse_refine.InputError, match="workers do not start: its node died"):
        actors.collect(0)


def test_actors_find_the_users_licence_for_mosek(tmp_path, monkeypatch):
    (tmp_path / "mosek").mkdir()
    (tmp_path / "mosek/mosek.lic").touch()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("MOSEKLM_LICENSE_FILE", raising=False)
    assert connection._from_the_real_home()["MOSEKLM_LICENSE_FILE"] == str(tmp_path / "mosek/mosek.lic")


def test_sigterm_stops_a_background_job_that_ignores_sigint():
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with pytest.raises(KeyboardInterrupt), searching._terminable():
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGINT, before)
