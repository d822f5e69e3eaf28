"""Starts a private Ray on loopback, or joins a cluster."""

import logging
import os
import secrets
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

from tnkf_stream import __version__
from tnkf_stream.errors import InputError, TNKFError, install_hint
from tnkf_stream.notices import logger

OBJECT_STORE_BYTES = 256 * 2**20
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 120
# A worker reserves less than the core it uses, so that a full cluster that loses a node still has
# room to restart that node's workers.
CPU_SHARE = 0.125

# Ray's processes inherit these. Some are read when Ray is imported.
LOCAL_ENVIRONMENT = {
    # Despite its name, on any system this makes Ray bind to loopback instead of looking for the
    # address that routes to the internet.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_enable_metrics_collection": "0",
    # Keeps the machine's other users out. Given no token, Ray would leave one in the home folder.
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
}
# On a machine with TPUs, counting them would lead Ray to ask the cloud's metadata service.
NO_ACCELERATORS = {"TPU": 0.0}


def require_ray() -> None:
    if find_spec("ray") is None:
        raise InputError(f"--workers and --ray-address need Ray: {install_hint('ray')}")


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[int]:
    """Connect to Ray for the length of the block, and yield how many workers to start."""
    with ExitStack() as stack:
        with _own_signal_handlers():
            if address is None:
                stack.enter_context(loopback_only())
                _start(workers or os.cpu_count() or 1)
            else:
                _join(address)
        import ray

        # Whatever `log_to_driver` says, Ray prints the log of a lost node on stdout, where the
        # result belongs.
        stack.enter_context(patch("ray._private.worker._worker_logs_enabled", False, create=True))
        stack.callback(ray.shutdown)
        cpus = int(ray.cluster_resources().get("CPU", 0))
        if not cpus:
            raise InputError(f"the Ray cluster at {address} has no CPUs to run workers on")
        if workers is not None and workers * CPU_SHARE > cpus:
            raise InputError(f"--workers {workers} is too many for a cluster with {cpus} CPUs")
        yield workers or cpus


def result_of(call: Any) -> Any:
    """Wait for a remote call. Whatever goes wrong in it comes back as a one-line error."""
    import ray
    from ray.exceptions import RayError, RayTaskError

    try:
        if not ray.wait([call], timeout=PATIENCE_SECONDS)[0]:
            logger.warning("still waiting for a Ray worker: it is busy, or no node has room for it")
        return ray.get(call)
    except RayError as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        if isinstance(cause, TNKFError):
            raise cause from None
        reason = [line for line in str(cause).splitlines() if line.strip()] or [""]
        raise TNKFError(f"a Ray worker failed: {type(cause).__name__}: {reason[-1]}") from None


def check_version(version: str) -> None:
    """Refuse, in a worker, to work for another release: its numbers could differ."""
    if version != __version__:
        raise TNKFError(
            f"{socket.gethostname()} has tnkf-stream {__version__}, but the run has {version}: "
            "install the same release on every node"
        )


def other_machines() -> list[str]:
    """Name the hosts of the cluster's nodes, apart from this one."""
    import ray

    nodes = ray.nodes()  # type: ignore[no-untyped-call]
    hosts = {node["NodeManagerHostname"] for node in nodes if node["Alive"]}
    return sorted(hosts - {socket.gethostname()})


@contextmanager
def loopback_only() -> Iterator[None]:
    """Keep the Ray nodes that start in this block from listening or calling beyond the machine."""
    with patch.dict(os.environ, LOCAL_ENVIRONMENT):
        from ray._private import node, ray_constants

        # With the dashboard and usage statistics off, Ray still starts its API server, which then
        # does one thing: ask the metadata addresses of three clouds where it runs. No option
        # stops that. The constant covers a Ray that was imported before this block.
        with (
            patch.object(node.Node, "start_api_server", lambda *_, **__: None),
            patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        ):
            yield


def _start(cpus: int) -> None:
    _init(
        address="local",
        num_cpus=cpus,
        num_gpus=0,
        resources=NO_ACCELERATORS,
        object_store_memory=OBJECT_STORE_BYTES,
        include_dashboard=False,
    )


def _init(**options: Any) -> None:
    import ray
    from ray._private import ray_constants

    # Under `uv run`, Ray would pack the working folder, data and stores included, for its workers.
    with patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
        ray.init(log_to_driver=False, logging_level=logging.ERROR, **options)


def _join(address: str) -> None:
    host = _check_reachable(address)
    if host in ("localhost", "127.0.0.1", "::1") and "ray" not in sys.modules:
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        _init(address=address)
    except (ConnectionError, RuntimeError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"cannot join the Ray cluster at {address}: {reason}") from None


def _check_reachable(address: str) -> str | None:
    """Return the address's host. Ray itself would retry a wrong address for many minutes."""
    if address == "auto":
        return None
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16) or "/" in host or "@" in host:
        raise InputError("--ray-address takes the head node's HOST:PORT, or auto")
    host = host.strip("[]")
    try:
        socket.create_connection((host, int(port)), CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise InputError(f"no Ray cluster answers at {address}: {error}") from None
    return host


@contextmanager
def _own_signal_handlers() -> Iterator[None]:
    """Undo Ray's SIGTERM handler, which would exit before the last snapshot is taken."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
