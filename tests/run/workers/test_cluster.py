"""A real two-node cluster, in network namespaces that can reach only each other."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress

import psutil
import pytest
import yaml
from support import COMMAND, PATH, ROOT, config, rounds_in, stored_sets, wait_until

HEAD, WORKER = "10.213.0.1", "10.213.0.2"
WIDER = ["--pieces", 30, "--batch", 3, "--facets", 100, "--steps", 2]


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


def kill_all_in(namespace):
    for pid in ip("netns", "pids", namespace).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


def unroutable_attempts(namespace):
    """The kernel counts each attempt, native ones too, at an address outside the namespace's own network."""
    names, values = (line.split() for line in ip("netns", "exec", namespace, "cat", "/proc/net/snmp").splitlines()[:2])
    return int(values[names.index("OutNoRoutes")])


@pytest.fixture
def hosts():
    """The two namespaces, and a function that starts a command in one."""
    names, made = {HEAD: f"pwse-head-{os.getpid()}", WORKER: f"pwse-worker-{os.getpid()}"}, []
    scratch, started = tempfile.mkdtemp(prefix="pwse-", dir="/tmp"), []
    env = os.environ | {
        "PATH": PATH,
        "RAY_AUTH_TOKEN_PATH": f"{scratch}/token",
        "RAY_TMPDIR": scratch,
        "TMPDIR": scratch,
    }

    def start(address, *command, more=None, **options):
        line = ["ip", "netns", "exec", names[address], *map(str, command)]
        started.append(
            subprocess.Popen(line, env=env | (more or {}), **{"stdout": subprocess.DEVNULL, "text": True, **options})
        )
        return started[-1]

    try:
        try:
            for name in names.values():
                ip("netns", "add", name)
                made.append(name)
            ip("-n", names[HEAD], "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", names[WORKER])
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"network namespaces need Linux, root and iproute2: {error}")
        for address, name in names.items():
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", name, "link", "set", device, "up")
        yield names, start
    finally:
        for name in made:
            kill_all_in(name)
            ip("netns", "delete", name)
        for process in started:
            process.wait()
        shutil.rmtree(scratch, ignore_errors=True)


def running_in(namespace):
    commands = []
    for pid in ip("netns", "pids", namespace).split():
        with suppress(psutil.Error):
            commands.append(" ".join(psutil.Process(int(pid)).cmdline()))
    return commands


def is_solving(namespace):
    return any("Worker.run" in command for command in running_in(namespace))


@pytest.mark.long
def test_a_node_joins_late_and_dies_and_the_set_is_the_same(hosts, cli, tmp_path):
    (names, start), node, store = hosts, ROOT / "cluster/node.sh", tmp_path / "cluster.zarr"
    small = ["--num-cpus", 1, "--object-store-memory", 100_000_000]
    start(HEAD, node, "head", HEAD, 6379, *small)
    assert start(HEAD, ROOT / "cluster/wait_for_head.sh", HEAD, 6379).wait() == 0
    options = ["--out", store, "--rounds", 10**6, *WIDER, "--address", "localhost:6379"]
    run = start(HEAD, *COMMAND, "run", config("chain_3d"), *options, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_until(lambda: store.exists() or run.poll() is not None)
    assert run.poll() is None, run.communicate()[1]
    start(WORKER, node, "worker", WORKER, f"{HEAD}:6379", *small)
    wait_until(lambda: is_solving(names[WORKER]))
    joined = rounds_in(store)
    wait_until(lambda: rounds_in(store) > joined + 1 and is_solving(names[WORKER]))
    kill_all_in(names[WORKER])
    killed = rounds_in(store)
    wait_until(lambda: rounds_in(store) > killed + 1)
    run.terminate()
    report, err = run.communicate(timeout=60)
    assert run.returncode == 143 and f"a worker on {WORKER} was lost" in err
    assert f"{HEAD} " in report and f"{WORKER} " in report
    assert [unroutable_attempts(name) for name in names.values()] == [0, 0]
    cli("run", config("chain_3d"), "--out", tmp_path / "alone", "--rounds", rounds_in(store), *WIDER, "--workers", 0)
    assert stored_sets(store) == stored_sets(tmp_path / "alone")


@pytest.mark.long
def test_a_lost_head_ends_the_run_with_a_word_and_spares_the_interpreter(hosts, store):
    names, start = hosts
    start(HEAD, ROOT / "cluster/node.sh", "head", HEAD, 6379, "--num-cpus", 1, "--object-store-memory", 100_000_000)
    assert start(HEAD, ROOT / "cluster/wait_for_head.sh", HEAD, 6379).wait() == 0
    call = f"pwse_refine.resume({str(store)!r}, rounds=10**6, pieces=60, batch=4, address='{HEAD}:6379')"
    script = f"import sys, pwse_refine; run = {call}; print(run.report(), len(run.history) - 1, 'ray' in sys.modules)"
    run = start(HEAD, sys.executable, "-c", script, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    wait_until(lambda: is_solving(names[HEAD]))
    processes = [psutil.Process(int(pid)) for pid in ip("netns", "pids", names[HEAD]).split()]
    assert not any(link.laddr.port == 10001 for own in processes for link in own.net_connections())
    next(own for own in processes if own.name() == "gcs_server").kill()
    report, err = run.communicate(timeout=90)
    assert run.returncode == 0 and "the run stops, with all the jobs that had ended" in err
    assert report.strip().endswith(f"the cluster's head was lost. {rounds_in(store)} False")


@pytest.mark.long
def test_the_script_for_plain_hosts_resumes_a_store(hosts, cli, store, tmp_path):
    names, start = hosts
    # A wider batch gives the second host something to do.
    assert cli("resume", store, "--rounds", 4, "--batch", 4, "--workers", 0).status == 0
    (tmp_path / "ssh").write_text(f'#!/bin/sh\nexec ip netns exec {names[WORKER]} bash -c "$3"\n')
    (tmp_path / "ssh").chmod(0o755)
    arguments = [HEAD, WORKER, config("chain_3d"), store, 14]
    more = {"PATH": f"{tmp_path}:{PATH}"}
    script = start(HEAD, ROOT / "cluster/hosts.sh", *arguments, more=more, stdout=subprocess.PIPE)
    report = script.communicate(timeout=180)[0].partition("Jobs by node")[2]
    assert script.returncode == 0 and rounds_in(store) == 14 and f"{WORKER} " in report
    wait_until(lambda: not any(map(running_in, names.values())), 20)


def test_the_recipes_keep_ray_quiet_and_authenticated():
    job = yaml.safe_load((ROOT / "cluster/rayjob.yaml").read_text())
    assert job["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    for recipe in ("node.sh", "Dockerfile"):
        text = (ROOT / "cluster" / recipe).read_text()
        assert all(word in text for word in ("ray_bootstrap_config.yaml", "STATS_ENABLED=0", "REPORT_URL=disabled:"))
    subprocess.run(["bash", "-n", ROOT / "cluster/slurm.sbatch"], check=True)
