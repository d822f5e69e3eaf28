"""Live runs on loopback for tests: on a thread of this process, or as a process of their own."""

import contextlib
import json
import re
import socket
import threading

import httpx
import pyarrow as pa

from tests.support import DEADLINE, cli_process, wait_until
from tnkf_stream.jobs.requests import Credentials
from tnkf_stream.jobs.session import Session, stored_address
from tnkf_stream.sources.sockets.addresses import TcpAddress, socket_address
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.new_data import turn_to_new_data
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.plan.settings import Settings

ANY_PORT = "tcp://127.0.0.1:0"


class Server:
    """A run's addresses. `pause` holds the trainer between batches while it is locked."""

    def __init__(self, address, url, **client):
        self.address, self.url = address, url
        self.http = httpx.Client(base_url=url or "", timeout=DEADLINE, trust_env=False, **client)
        self.pause, self.errors = threading.Lock(), []

    def status(self):
        return self.http.get("/status").raise_for_status().json()

    def post(self, route, body=None):
        reply = self.http.post(route, json=body)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def refusal(self, route, body, status=400):
        reply = self.http.post(route, json=body)
        assert reply.status_code == status, reply.text
        return reply.json()["error"]

    def wait_for(self, **wanted):
        def reached():
            status = self.status()
            return status if all(status[name] >= n for name, n in wanted.items()) else None

        return wait_until(reached)


@contextlib.contextmanager
def training(db, address=ANY_PORT, *, resume=False, flags=(), client=(), **settings):
    """Train on a thread, with the service on. Leaving is like a SIGTERM.

    With `resume="anew"`, a stored model turns from its own source to `address`.
    """
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(ModelWriter(db, mode="resume" if resume else "new"))
        run = Run.load(writer) if resume else Run(Settings.parse(settings), writer)
        stack.enter_context(run)
        if resume == "anew":
            turn_to_new_data(run, address, None, None)
        elif resume:
            address = stored_address(run.position)
        session = stack.enter_context(Session(address, "127.0.0.1:0", Credentials(**dict(flags))))
        trainer = Trainer(run, writer)
        source = stack.enter_context(session.feeding(trainer, None))
        server = Server(source.name, session.url, **dict(client))
        stack.callback(server.http.close)
        server.inbox = source.inbox

        def between_batches():
            with server.pause:
                pass

        def train():
            try:
                trainer.train(on_batch=between_batches)
            except Exception as error:
                server.errors.append(error)

        thread = threading.Thread(target=train)
        thread.start()
        try:
            yield server
        finally:
            trainer.stop.set()
            thread.join()
        assert not server.errors


@contextlib.contextmanager
def command(log, *arguments, ready="Listening for rows", **options):
    """Start the real command, wait until it says that it is ready, and kill it on leaving."""
    with log.open("w") as stderr, cli_process(*arguments, stderr=stderr, **options) as process:
        wait_until(lambda: ready in log.read_text() or process.poll() is not None)
        said = log.read_text()
        assert ready in said, said
        address, url = (re.search(f"{verb} on (\\S+)", said) for verb in ("rows", "Serving"))
        server = Server(address and address[1], url and url[1])
        server.process = process
        with server.http:
            yield server


def connect(address):
    found = socket_address(address.replace("http://", "tcp://"))
    if isinstance(found, TcpAddress):
        return socket.create_connection((found.host, found.port), DEADLINE)
    peer = socket.socket(socket.AF_UNIX)
    peer.settimeout(DEADLINE)
    peer.connect(str(found.path))
    return peer


def exchange(address, data):
    """Send bytes, and return the JSON lines that the server writes before it hangs up."""
    received = b""
    with connect(address) as peer:
        with contextlib.suppress(OSError):
            peer.sendall(data)
            peer.shutdown(socket.SHUT_WR)
        with contextlib.suppress(ConnectionError):
            while chunk := peer.recv(65536):
                received += chunk
    return [json.loads(line) for line in received.splitlines()]


def lines(*objects):
    return b"".join(json.dumps(each).encode() + b"\n" for each in objects)


def hello(**fields):
    return lines({"tnkf_stream": 1, **fields})


def arrow(table, rows=None, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue().to_pybytes()


def examples(table, target="y"):
    """Return a table's rows as `/learn` takes them."""
    rows = table.to_pylist()
    return [{"target": row.pop(target), "features": row} for row in rows]
