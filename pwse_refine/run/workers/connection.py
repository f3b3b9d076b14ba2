"""Start a private Ray, or join a cluster, without contacting anyone else.

Ray's defaults ask cloud metadata addresses who hosts it, post usage reports, and replace the loopback
address by the machine's outward one. Nothing in this package imports Ray except through `_quiet_ray`.
"""

from __future__ import annotations

import getpass
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pwse_refine.errors import InputError

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled:",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would rebuild the environment for each worker
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
_LOGGING = {"log_to_driver": False, "logging_level": logging.ERROR}
_CONNECT_SECONDS = 5.0
_JOIN_SECONDS = 20.0
_GLANCE_SECONDS = 0.5  # between two looks for the head's node
_LONGEST_TEMPORARY_PATH = 20  # Ray puts sockets far below it, and their paths are limited to about 100 bytes
_OBJECT_STORE_BYTES = 200 * 2**20  # it holds only a few contexts and results


def users_ray() -> Any:
    """The Ray that the caller has started, if there is one."""
    ray = sys.modules.get("ray")
    return ray if ray is not None and ray.is_initialized() else None


@contextmanager
def local_ray(workers: int) -> Iterator[Any]:
    is_too_deep = len(tempfile.gettempdir()) > _LONGEST_TEMPORARY_PATH and os.name == "posix"
    folder = Path(tempfile.mkdtemp(prefix="pwse-", dir="/tmp" if is_too_deep else None))
    (folder / "ray_bootstrap_config.yaml").write_text("{}")  # its presence in HOME stops the metadata requests
    (folder / ".ray").mkdir(0o700)
    (folder / ".ray/auth_token").touch(0o600)
    (folder / ".ray/auth_token").write_text(secrets.token_hex(32))  # Ray would announce one that it made itself
    private = {"HOME": str(folder), "USERPROFILE": str(folder), **_from_the_real_home()}
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        with _environment(private | ONE_THREAD), _quiet_ray(cleanup, "127.0.0.1") as ray:
            _forget_token()
            cleanup.callback(_forget_token)
            cleanup.callback(ray.shutdown, wait_for_processes=True)
            ray.init(
                address="local",
                include_dashboard=False,
                num_cpus=workers,
                num_gpus=0,
                object_store_memory=_OBJECT_STORE_BYTES,
                _temp_dir=str(folder),
                **_LOGGING,
            )
        yield ray


def _from_the_real_home() -> dict[str, str]:
    """Where actors find the user's packages and her licence for MOSEK, once their home folder is a private one."""
    settings = {"PYTHONUSERBASE": site.getuserbase()}
    licence = Path(os.path.expanduser("~/mosek/mosek.lic"))
    if "MOSEKLM_LICENSE_FILE" not in os.environ and licence.is_file():
        settings["MOSEKLM_LICENSE_FILE"] = str(licence)
    return settings


@contextmanager
def joined_ray(address: str) -> Iterator[Any]:
    """The driver keeps its real HOME, where the cluster's token is."""
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or _recorded_address()
    local_ip = _node_here(address, _local_ip_towards(address))
    with ExitStack() as cleanup:
        with _quiet_ray(cleanup, local_ip) as ray:
            errors: list[BaseException] = []

            def join() -> None:
                try:
                    ray.init(address=address, _node_ip_address=local_ip, **_LOGGING)
                except BaseException as error:
                    errors.append(error)

            thread = threading.Thread(target=join, daemon=True)  # Ray itself would retry for minutes
            thread.start()
            thread.join(_JOIN_SECONDS)
        if thread.is_alive():
            raise InputError(f"address: {address} does not answer as a Ray cluster with a node on this host")
        if errors:
            raise InputError(f"address: Ray could not join {address}: {' '.join(str(errors[0]).split())[:1200]}")
        cleanup.callback(ray.shutdown)
        yield ray


def _recorded_address() -> str:
    """Where `ray start` leaves it, or cluster/node.sh, which keeps a folder for each user."""
    if "RAY_TMPDIR" in os.environ:
        folders = [os.environ["RAY_TMPDIR"]]
    else:
        folders = [tempfile.gettempdir(), f"/tmp/pwse-ray-{getpass.getuser()}"]
    records = [path for folder in folders if (path := Path(folder) / "ray/ray_current_cluster").is_file()]
    try:
        return max(records, key=lambda path: path.stat().st_mtime).read_text().strip()
    except (OSError, ValueError):
        raise InputError("address: auto found no cluster; set RAY_ADDRESS, or give HOST:PORT") from None


def _node_here(address: str, local_ip: str) -> str:
    """The driver must give its node's own address, and `localhost` does not tell which that is."""
    if not _is_loopback(local_ip):
        return local_ip
    import psutil

    local = {entry.address for entries in psutil.net_if_addrs().values() for entry in entries}
    with suppress(Exception), ExitStack() as cleanup, _quiet_ray(cleanup, local_ip):  # joining reports what is wrong
        from ray._raylet import GcsClient

        client = GcsClient(address=address)
        # A head listens some seconds before its own node has registered.
        end = time.monotonic() + _JOIN_SECONDS
        while time.monotonic() < end:
            nodes = client.get_all_node_info(timeout=_CONNECT_SECONDS).values()
            alive = [node.node_manager_address for node in nodes if node.state == node.ALIVE]
            if alive:
                return local_ip if local_ip in alive else str(next(ip for ip in alive if ip in local))
            time.sleep(_GLANCE_SECONDS)
    return local_ip


def _local_ip_towards(address: str) -> str:
    """Asking the head itself both tests the address and spares Ray from probing a public one."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"address: expected the head node as HOST:PORT, or auto, got {address!r:.60}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as probe:
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise InputError(f"address: cannot reach {address}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def _quiet_ray(cleanup: ExitStack, local_ip: str) -> Iterator[Any]:
    """Import Ray with the settings in force, and put back the SIGTERM handler that `ray.init` replaces."""
    handler = signal.getsignal(signal.SIGTERM)
    loopback = _is_loopback(local_ip)
    with _environment(_QUIET | (_LOOPBACK if loopback else {})), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        imported = "ray" in sys.modules
        import ray
        from ray._private import ray_constants, services, worker

        if loopback and not imported:
            cleanup.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", sys.platform == "linux")
        for module, name, value in (
            # These two are read on import, which may have happened before the environment was set.
            (ray_constants, "ENABLE_RAY_CLUSTER", not loopback),
            (ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
            # Even with its address given, Ray would look up the route to a public name server.
            (services, "node_ip_address_from_perspective", lambda *_: local_ip),
            # It reports a dead worker on standard output. The pool has its own warning.
            (worker, "_worker_logs_enabled", False),
        ):
            cleanup.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)
        try:
            yield ray
        finally:
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, handler)


def _is_loopback(ip: str) -> bool:
    return ip.startswith("127.") or ip == "::1"


def _forget_token() -> None:
    """Ray caches its token for the process, but ours lives only as long as the private HOME."""
    from ray._raylet import AuthenticationTokenLoader

    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
