"""What an operator sees of trouble, and how the service behaves meanwhile."""

import json
import signal
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.service.support import command, connect, exchange, lines, training
from tests.service.test_monitoring import QUERY, scrape
from tests.support import DEADLINE, regression_table, wait_until
from tnkf_stream import SnapshotStore
from tnkf_stream.training.loop.rejects import open_rejects
from tnkf_stream.training.loop.skips import SkippedRow

ROWS = regression_table(120).to_pylist()


def test_the_last_row_the_store_and_the_pending_labels_have_figures(taught, db):
    taught.post("/predict", [QUERY | {"id": name} for name in "abc"])
    before = time.time()
    taught.post("/learn", QUERY | {"id": "a", "target": 1.5})
    wait_until(lambda: scrape(taught).get("pending_labels") == 2)
    figures = scrape(taught)
    assert before <= figures["last_row_timestamp_seconds"] <= time.time()
    assert figures["store_bytes"] == Path(db).stat().st_size


@pytest.mark.parametrize("restart", [False, True])
def test_a_renamed_column_is_logged_once(db, caplog, restart):
    renamed = [{"speed" if name == "x0" else name: row[name] for name in row} for row in ROWS]
    with ExitStack() as stack:
        server = stack.enter_context(training(db, target="y"))
        exchange(server.address, lines(*ROWS))
        server.wait_for(rows=120)
        if restart:
            stack.close()
            server = stack.enter_context(training(db, resume=True))
        exchange(server.address, lines(*renamed))
        server.wait_for(rows=240)
    assert caplog.text.count("column 'x0' has vanished while 'speed' has appeared") == 1


def test_columns_that_only_come_or_only_go_are_no_news(db, caplog):
    occasional = [row | ({"note": 1} if n % 5 == 0 else {}) for n, row in enumerate(ROWS)]
    with training(db, target="y") as server:
        exchange(server.address, lines(*occasional, *(row | {"new": 1} for row in ROWS)))
        server.wait_for(rows=240)
    assert "vanished" not in caplog.text


def test_a_skipped_target_is_not_called_a_category(db, caplog):
    with training(db, target="y") as server:
        exchange(server.address, lines(*ROWS * 10))
        server.wait_for(rows=1200)
        exchange(server.address, lines(ROWS[0] | {"y": "broken"}, ROWS[0] | {"x0": "odd"}))
        server.wait_for(rows=1201, skipped=1)
    assert "the target 'broken' is not a finite number" in caplog.text
    assert ["'odd'" in line for line in caplog.messages if "categories" in line] == [True]


def test_an_unknown_parameter_gets_a_warning_and_an_answer(taught):
    reply = taught.http.post("/predict?quantile=0.9&level=0.5&a%22%0D%0A%C3%A9", json=QUERY)
    assert reply.json() == taught.post("/predict?level=0.5", QUERY)
    assert reply.headers["warning"].startswith('299 - "unknown query parameter quantile, a%22%0D')
    assert "histroy" in taught.http.get("/status?histroy=true").headers["warning"]
    assert "warning" not in taught.http.get("/status?history=true").headers
    assert "warning" not in taught.http.post("/predict?quantiles=0.9", json=QUERY).headers


def test_every_refusal_for_now_says_when_to_try_again(server, monkeypatch):
    for reply in (server.http.post("/predict", json=QUERY), server.http.get("/readyz")):
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
    assert server.http.post("/status").headers["allow"] == "GET, HEAD"
    monkeypatch.setattr("tnkf_stream.service.server.MAX_CONNECTIONS", 0)
    with connect(server.url) as peer:
        assert b"\r\nretry-after: 1\r\n" in peer.recv(4096)


def test_no_request_waits_for_a_lock_to_time_out(tmp_path, monkeypatch, caplog):
    path = tmp_path / "m.db"
    with training(f"sqlite:///{path}?timeout={10 * DEADLINE}", target="y") as server:
        server.post("/learn", QUERY | {"target": 1.5})
        server.post("/predict", QUERY | {"id": "a"})
        for name in ("store.outages", "store.backends.database", "training.live.run"):
            monkeypatch.setattr(f"tnkf_stream.{name}.PATIENCE_SECONDS", 0.05)
        monkeypatch.setattr("tnkf_stream.training.live.run.RECEIPT_SECONDS", 0.05)
        with closing(sqlite3.connect(path)) as other:
            other.execute("BEGIN EXCLUSIVE")
            server.refusal("/learn", QUERY | {"target": 2.5}, 503)
            wait_until(lambda: "is locked" in caplog.text)
            server.refusal("/predict", QUERY | {"id": "b"}, 503)
            server.refusal("/learn", {"id": "a", "target": 2.5}, 503)
            server.refusal("/snapshot", None, 503)
            assert scrape(server)["ready"] == 0
        wait_until(lambda: "The store is back" in caplog.text)
        assert server.wait_for(rows=2)["rows"] == 2


def test_a_snapshot_does_not_wait_for_a_reader_that_blocks_its_commit(tmp_path, monkeypatch):
    path = tmp_path / "m.db"
    with training(f"sqlite:///{path}?timeout={10 * DEADLINE}", target="y") as server:
        server.post("/learn", QUERY | {"target": 1.5})
        for name in ("store.backends.database", "training.live.run"):
            monkeypatch.setattr(f"tnkf_stream.{name}.PATIENCE_SECONDS", 0.05)
        with closing(sqlite3.connect(path)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM tnkf_models").fetchall()
            server.refusal("/snapshot", None, 503)
        wait_until(lambda: scrape(server)["ready"] == 1)
        assert server.post("/snapshot")["rows"] == 1


@pytest.mark.parametrize("handling", [signal.SIG_DFL, signal.SIG_IGN], ids=["plain", "nohup"])
@pytest.mark.slow
def test_a_hangup_ends_a_run_with_a_snapshot_unless_it_is_ignored(db, tmp_path, handling):
    arguments = "train", "tcp://127.0.0.1:0", "--serve", 0, "--db", db, "--target", "y"
    start = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, handling)}
    with command(tmp_path / "log", *arguments, **start) as server:
        exchange(server.address, lines(*ROWS))
        server.process.send_signal(signal.SIGHUP)
        if handling == signal.SIG_IGN:
            exchange(server.address, lines(*ROWS))
            server.process.terminate()
        assert server.process.wait(DEADLINE) == 0
    assert SnapshotStore(db).list()[-1].rows == (240 if handling == signal.SIG_IGN else 120)


@pytest.mark.parametrize("creates", [False, True])
def test_a_rotated_rejects_file_is_opened_again(tmp_path, creates):
    path, old = tmp_path / "rejects.jsonl", tmp_path / "rejects.1"
    with open_rejects(path) as (append,):
        append([SkippedRow("first", "why", "other", None)])
        path.rename(old)
        if creates:
            path.touch()
        append([SkippedRow("second", "why", "other", None)])
    assert [json.loads(each.read_text())["where"] for each in (old, path)] == ["first", "second"]
