"""Real Ray on loopback. Only subprocesses import it, so it leaves no threads in the tests' own."""

import ipaddress
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
import sqlalchemy as sa

from tests.service.support import ANY_PORT, command
from tests.support import DEADLINE, cli, cli_error, cli_process, wait_until, write_parquet
from tests.training.models.keyed.support import keyed_table, separate_models, states_of, stored_keys
from tnkf_stream import StreamClient
from tnkf_stream.cluster import runtime

needs_ray = pytest.mark.skipif(
    find_spec("ray") is None or sys.platform != "linux", reason="it needs Ray, and reads /proc"
)
ON_A_SOCKET = "--target", "y", "--task", "regression", "--key", "sensor", "--serve", "127.0.0.1:0"


@pytest.fixture
def ray_folder():
    """Where Ray keeps its logs and sockets. Pytest's own paths are too long for a socket."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder)


@pytest.fixture
def environment(ray_folder):
    inherited = {name: value for name, value in os.environ.items() if name != "TNKF_TOKEN"}
    return inherited | {"RAY_TMPDIR": str(ray_folder)}


class TwoNodes:
    def __init__(self, process, environment):
        self._process = process
        started = json.loads(process.stdout.readline())
        self.address, self.environment = started["address"], environment | started["environment"]

    def do(self, order):
        print(order, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


@pytest.fixture
def cluster(environment):
    script = [sys.executable, Path(__file__).with_name("two_nodes.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(script, env=environment, **pipes) as process:
        yield TwoNodes(process, environment)


@pytest.fixture
def db(request, tmp_path):
    """PostgreSQL where there is a server, as several machines would use."""
    if os.environ.get("TNKF_TEST_POSTGRES"):
        return request.getfixturevalue("postgres_url")
    return str(tmp_path / "m.db")


def send(server, rows):
    with StreamClient(server.address, timeout=DEADLINE) as client:
        client.send(rows)


@needs_ray
def test_a_cluster_that_loses_a_worker_and_a_node_gives_the_same_models(
    cluster, db, tmp_path, ray_folder
):
    table, log = keyed_table(1800, keys=6), tmp_path / "log"
    models = separate_models(table)
    on_ray = "--ray-address", cluster.address

    data = write_parquet(tmp_path / "data.parquet", table[:300])
    search = "tune", data, "--trials", 3, "--json", "-o", tmp_path / "tuned.json"
    with cli_process(*search, *on_ray, env=cluster.environment) as process:
        assert json.loads(process.communicate(timeout=DEADLINE)[0]) == cli(*search).json

    arguments = "train", ANY_PORT, *ON_A_SOCKET, "--db", db, "--memory-mb", 1, "--json", *on_ray
    with command(log, *arguments, "--snapshot-seconds", 9999, env=cluster.environment) as server:
        send(server, table[:200])
        server.wait_for(rows=200)
        server.post("/snapshot")
        send(server, table[200:400])
        server.wait_for(rows=400)

        # An idle worker is brought back by the next query, and a busy one by its batch.
        assert cluster.do("kill worker") == [1, 1]
        replies = server.post("/predict", [{"features": {"sensor": key}} for key in range(7)])
        sensors = table["sensor"][:400].to_pylist()
        assert [reply["rows"] for reply in replies] == [sensors.count(key) for key in range(7)]
        assert [reply["known_key"] for reply in replies] == [True] * 6 + [False]
        send(server, table[400:1500])
        assert sum(cluster.do("kill node")) == 2
        send(server, table[1500:])
        server.wait_for(rows=1800)

        server.process.terminate()
        report = json.loads(server.process.communicate(timeout=DEADLINE)[0])
    assert (report["rows"], report["learner"]["keys"]) == (1800, 6)
    assert stored_keys(db) == states_of(models)
    assert log.read_text().count("was restarted") >= 2

    if "://" in db:
        written = [log, *(path for path in ray_folder.rglob("*") if path.is_file())]
        password = sa.make_url(db).password.encode()
        assert [path for path in written if password in path.read_bytes()] == []


def processes_of(ray_folder):
    """Return the /proc folders of the processes that have a file open in Ray's folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            targets = [str(descriptor.readlink()) for descriptor in process.glob("fd/*")]
            if any(target.startswith(str(ray_folder)) for target in targets):
                found.append(process)
    return found


def listening_addresses(processes):
    sockets = set()
    for descriptor in (each for process in processes for each in process.glob("fd/*")):
        with suppress(OSError):
            sockets |= set(re.findall(r"socket:\[(\d+)\]", str(descriptor.readlink())))
    addresses = []
    for table in Path("/proc/net").glob("tcp*"):
        for fields in map(str.split, table.read_text().splitlines()[1:]):
            if fields[3] == "0A" and fields[9] in sockets:
                words = re.findall(".{8}", fields[1].partition(":")[0])
                packed = b"".join(int(word, 16).to_bytes(4, sys.byteorder) for word in words)
                address = ipaddress.ip_address(packed)
                addresses.append(getattr(address, "ipv4_mapped", None) or address)
    return addresses


@needs_ray
def test_a_local_ray_stays_on_loopback_and_stops_at_ctrl_c(environment, ray_folder, tmp_path):
    table, db = keyed_table(400, keys=5), tmp_path / "m.db"
    first = write_parquet(tmp_path / "first.parquet", table[:100])
    cli("train", first, "--key", "sensor", "--db", db)

    arguments = "resume", ANY_PORT, "--db", db, "--workers", 3, "--serve", "127.0.0.1:0"
    with command(tmp_path / "log", *arguments, env=environment, process_group=0) as server:
        send(server, table[100:300])
        server.wait_for(rows=300)
        addresses = listening_addresses(processes_of(ray_folder))
        assert len(addresses) > 5
        assert all(address.is_loopback for address in addresses)
        # This is the process that would report usage and ask the clouds' metadata services.
        assert not list(ray_folder.rglob("dashboard.*"))
        os.killpg(server.process.pid, signal.SIGINT)  # As a terminal does.
        assert server.process.wait(DEADLINE) == 0
    wait_until(lambda: not processes_of(ray_folder))

    cli("resume", write_parquet(tmp_path / "last.parquet", table[300:]), "--db", db)
    assert stored_keys(db) == states_of(separate_models(table))


@needs_ray
def test_a_wrong_address_fails_at_once_and_leaves_no_model(tmp_path):
    data = write_parquet(tmp_path / "data.parquet", keyed_table(20))
    train = "train", data, "--key", "sensor", "--db", tmp_path / "m.db"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"no Ray cluster answers at {address}" in cli_error(*train, "--ray-address", address)
    for malformed in ("127.0.0.1", "127.0.0.1:99999", "ray://127.0.0.1:1"):
        assert "HOST:PORT" in cli_error(*train, "--ray-address", malformed)
    assert cli(*train, "--json").json["rows"] == 20


def test_without_ray_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "find_spec", lambda name: None)
    data = write_parquet(tmp_path / "data.parquet", keyed_table(20))
    error = cli_error("train", data, "--key", "sensor", "--db", tmp_path / "m.db", "--workers", 2)
    assert '-m pip install "ray' in error
    assert not (tmp_path / "m.db").exists()


@needs_ray
def test_under_uv_run_the_working_folder_is_not_sent_to_workers():
    script = """
from unittest.mock import patch
from ray._private import worker
from tnkf_stream.cluster import runtime

def init(**options):
    print(worker._maybe_modify_runtime_env(None, False))

packing = patch("ray._private.runtime_env.uv_runtime_env_hook._get_uv_run_cmdline")
with patch("ray.init", init), packing as command_line:
    command_line.return_value = ["uv", "run", "tnkf-stream"]
    runtime._init()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "None\n", done.stderr
