"""Stores that fail for a while: locks, commits that get no answer, and a server that restarts."""

import os
import signal
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from tests.service.support import command
from tests.store.support import ROOT, behind_its_back, count, loaded_step, save, state
from tests.support import DEADLINE, cli, regression_table, wait_until
from tnkf_stream import StreamClient
from tnkf_stream.errors import StoreError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets import inbox
from tnkf_stream.store import locks, tables
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.outages import OutageError, outlasting_outages
from tnkf_stream.store.records import KeyState
from tnkf_stream.store.writer import ModelWriter

TABLE = regression_table(300)


@pytest.fixture
def stop():
    with outlasting_outages(stop := threading.Event()):
        yield stop
        stop.set()


@contextmanager
def locked(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


@pytest.mark.parametrize("lands", [True, False])
def test_a_commit_that_gets_no_answer_is_made_exactly_once(db, stop, monkeypatch, lands):
    writing, failing = Database.writing, []

    @contextmanager
    def every_other_fails(database):
        failing.append(len(failing) % 2 == 0)
        with writing(database) as connection:
            yield connection
            if failing[-1] and not lands:
                raise OutageError("gone")
        if failing[-1]:
            raise OutageError("gone")

    with ModelWriter(db, mode="new") as writer, closing(KeyWriter(writer.lease)) as keys:
        with monkeypatch.context() as patch:
            patch.setattr(Database, "writing", every_other_fails)
            keys.write([KeyState("a", 1, state(1))])
            assert save(writer, 1, keys=keys.hand_over()).id == 1
            assert writer.journal.append([Entry(b"x", 1), Entry(b"y", 1, "p", 1)]) == [1, 2]
            assert writer.journal.append([Entry(b"y", 1, "p", 1), Entry(b"z", 1)]) == [None, 3]
            assert save(writer, 2).id == 2
        assert len(failing) == 10
        assert [entry.payload for _, entry in writer.journal.replay(0)] == [b"x", b"y", b"z"]
        assert [info.rows for info in writer.snapshots()] == [1, 2]
    assert count(db, tables.key_states) == 1


def test_a_writer_waits_for_a_lock_says_so_and_can_be_stopped(path, stop):
    with ModelWriter(f"sqlite:///{path}?timeout=0.02", mode="new") as writer:
        with ThreadPoolExecutor() as pool:
            with locked(path):
                saving = pool.submit(save, writer, 1)
                assert "locked by another program" in wait_until(lambda: writer.failure)
            assert saving.result().id == 1
            assert writer.failure is None
            with locked(path):
                appending = pool.submit(writer.journal.append, [Entry(b"x", 1)])
                wait_until(lambda: writer.failure)
                stop.set()
                assert isinstance(appending.exception(), OutageError)
        assert writer.journal.end() == 0


def test_a_store_that_forgot_a_commit_takes_no_more_rows(db):
    with ModelWriter(db, mode="new") as writer:
        save(writer, 1)
        writer.journal.append([Entry(b"x", 1)])
        with behind_its_back(db) as connection:
            connection.execute(tables.journal.delete())
            connection.execute(tables.models.update().values(journal_end=0))
        with pytest.raises(StoreError, match="has lost rows"):
            writer.journal.append([Entry(b"y", 1)])


def test_requests_are_turned_away_while_the_store_does_not_answer():
    begun, back = threading.Event(), threading.Event()
    queue = inbox.Inbox(lambda parcels: begun.set() or back.wait())
    parcel = inbox.PendingBatch(Batch(TABLE.to_batches()[0]))
    receipt = queue.offer_whole([parcel], 1)
    assert begun.wait(DEADLINE)
    with pytest.raises(inbox.InboxClosed, match="does not answer: try again"):
        queue.offer_whole([parcel], 0)
    assert (queue.take(0), receipt.done()) == (None, False)
    back.set()
    queue.close()
    assert queue.take(0).sequence == queue.sequence == 1


def test_a_signal_ends_a_run_that_waits_for_its_store(path, tmp_path):
    log, db = tmp_path / "log", f"sqlite:///{path}?timeout=0.05"
    with command(log, "train", "tcp://127.0.0.1:0", "--db", db, "--target", "y") as server:
        client = StreamClient(server.address)
        with locked(path):
            client.send(TABLE)
            wait_until(lambda: "trying again" in log.read_text())
            server.process.send_signal(signal.SIGTERM)
            assert server.process.wait(DEADLINE) == 1
        assert client.acknowledged == 0
        client._disconnect()
    assert log.read_text().splitlines()[-1].endswith("is locked by another program")


class Server:
    """A PostgreSQL server that no other test uses."""

    def __init__(self, shell):
        self._shell = shell
        self.url = shell.stdout.readline().strip()

    def order(self, action):
        print(action, file=self._shell.stdin, flush=True)
        assert self._shell.stdout.readline() == "0\n"


@pytest.fixture
def own_server():
    if not os.environ.get("TNKF_TEST_POSTGRES"):
        pytest.skip("TNKF_TEST_POSTGRES names no server")
    script = 'echo "$TNKF_TEST_POSTGRES"; while read -r order; do "${order}_server"; echo $?; done'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([ROOT / ".ci/postgres", "bash", "-c", script], **pipes) as shell:
        yield Server(shell)


def test_a_writer_takes_its_lock_again_after_a_restart(own_server, monkeypatch):
    monkeypatch.setattr(locks, "CHECK_SECONDS", 0.02)
    with ModelWriter(own_server.url, mode="new") as writer:
        save(writer, 1)
        own_server.order("stop")
        wait_until(lambda: writer.failure)
        own_server.order("start")
        wait_until(lambda: not writer.failure)
        with pytest.raises(StoreError, match="already has a writer"):
            ModelWriter(own_server.url, mode="resume")
        save(writer, 2)
    assert loaded_step(own_server.url) == 2


def test_a_lock_outlives_the_servers_idle_timeout(postgres_url):
    url = f"{postgres_url}%20-cidle_session_timeout%3D300"
    with ModelWriter(url, mode="new"), pytest.raises(StoreError, match="already has a writer"):
        ModelWriter(postgres_url, mode="new")  # It waits a second for the lock.


@pytest.mark.parametrize("flags", [(), ("--key", "site")], ids=["single", "keyed"])
def test_the_service_answers_through_a_restart_and_loses_no_row(own_server, tmp_path, flags):
    log, rows = tmp_path / "log", [row | {"site": "a"} for row in TABLE.to_pylist()]
    train = ("train", "tcp://127.0.0.1:0", "--serve", "127.0.0.1:0", "--target", "y", *flags)
    query = {"features": {"x0": 1, "site": "a"}}
    with command(log, *train, "--db", own_server.url, "--snapshot-every", 20) as server:
        with StreamClient(server.address, timeout=DEADLINE) as client:
            client.send(rows[:100])
            server.wait_for(rows=100)
            client.flush()
            server.post("/snapshot")
            own_server.order("stop")
            client.send(rows[100:200])
            wait_until(lambda: "trying again" in log.read_text())
            server.post("/predict", query)
            assert client.acknowledged == 100
            own_server.order("start")
            for start in range(200, 300, 20):  # A second restart, among the commits.
                client.send(rows[start : start + 20])
            own_server.order("stop")
            own_server.order("start")
        server.wait_for(rows=300)
        server.post("/snapshot")
        wait_until(lambda: "The store is back" in log.read_text())
    assert cli("info", "--db", own_server.url, "--json").json["rows"] == 300
