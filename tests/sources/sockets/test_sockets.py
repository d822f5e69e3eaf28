"""Producers on real sockets."""

import json
import socket
import struct
import threading

import pyarrow as pa
import pytest

from tests.service.support import arrow, connect, exchange, hello, lines, training
from tests.support import regression_table, stored, wait_until
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.sources.sockets import inbox, listener
from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.sources.sockets.addresses import socket_address
from tnkf_stream.sources.sockets.source import open_live
from tnkf_stream.store.journal import Journal

ROWS = regression_table(60).to_pylist()


def test_plain_pyarrow_and_json_lines_give_the_same_model(tmp_path, unix_path):
    with training(tmp_path / "a.db", target="y") as server:
        with connect(server.address) as peer, peer.makefile("wb") as file:
            table = pa.Table.from_pylist(ROWS)
            with pa.ipc.new_stream(file, table.schema) as writer:
                writer.write_table(table, 7)
        server.wait_for(rows=60)
    with training(tmp_path / "b.db", f"unix://{unix_path}", target="y") as server:
        assert unix_path.stat().st_mode & 0o777 == 0o600
        for half in (ROWS[:30], ROWS[30:]):
            assert exchange(server.address, lines(*half)) == []
    assert not unix_path.exists()
    assert stored(tmp_path / "a.db") == stored(tmp_path / "b.db")


def test_lone_rows_of_producers_that_stay_connected_are_learned(server):
    with connect(server.address) as first, connect(server.address) as second:
        first.sendall(lines(ROWS[0]))
        server.wait_for(rows=1)
        second.sendall(arrow(regression_table(1))[:-8])
        assert server.wait_for(rows=2)["connections"]["open"] == 2


def test_bad_lines_and_broken_connections_are_counted_and_harm_nobody(server, caplog):
    with connect(server.address) as steady:
        steady.sendall(lines(*ROWS[:10]))
        server.wait_for(rows=10)
        exchange(server.address, b"nonsense\n" + lines({"x0": 1}, {"y": "high"}, ROWS[10]))
        (reply,) = exchange(server.address, arrow(regression_table(20), 10)[:-20])
        assert "cut off" in reply["error"]
        with connect(server.address) as rude:
            rude.sendall(lines(ROWS[11]) + b'{"y"')
            server.wait_for(rows=22)
            rude.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        steady.sendall(lines(*ROWS[12:20]))
        wait_until(lambda: server.status()["connections"]["broken"] == 2)
        status = server.wait_for(rows=30)
    assert (status["rows"], status["skipped"]) == (30, 3)
    assert "connection 2 line 1: not JSON" in caplog.text
    assert "connection 3 from 127.0.0.1 was broken" in caplog.text


def test_rows_before_the_first_usable_one_are_skipped(server, caplog):
    exchange(server.address, lines({"x0": 1}) + b"junk\n" * 9)
    server.wait_for(skipped=10)
    wait_until(lambda: "Skipped 10 rows so far" in caplog.text)
    exchange(server.address, lines(*ROWS))
    assert server.wait_for(rows=60)["task"] == "regression"


def test_a_producer_that_never_reads_meets_back_pressure_and_loses_nothing(server, monkeypatch):
    monkeypatch.setattr(inbox, "MAX_WAITING_ROWS", 50)
    row = lines({**ROWS[0], "note": None})[:-2] + b" " * 20_000 + b"}\n"
    sent = 0
    with connect(server.address) as peer:
        peer.sendall(hello(producer="deaf"))
        with server.pause:
            peer.settimeout(0.5)
            unsent = b""
            while sent < 5000:
                unsent, sent = (unsent, sent) if unsent else (row, sent + 1)
                try:
                    unsent = unsent[peer.send(unsent) :]
                except TimeoutError:
                    break
            assert sent < 5000
            assert server.inbox.waiting_rows < 100
        peer.settimeout(None)
        peer.sendall(unsent)
    assert server.wait_for(rows=sent)["rows"] == sent


def test_a_producer_that_asks_for_replies_and_ignores_them_loses_nothing_that_arrived(server):
    with connect(server.address) as peer:
        peer.sendall(hello(producer="careless", acknowledge=True))
        assert peer.recv(1, socket.MSG_PEEK)  # An unread reply makes the close a reset.
        peer.sendall(lines(*ROWS))
    assert server.wait_for(rows=60)["rows"] == 60


def test_rows_are_numbered_acknowledged_and_never_taken_twice(server):
    greeting = {"producer": "p", "acknowledge": True}
    replies = exchange(server.address, hello(**greeting) + lines(*ROWS[:20]))
    assert (replies[0], replies[-1]) == ({"acknowledged": 0, "target": "y"}, {"acknowledged": 20})
    replies = exchange(server.address, hello(**greeting, first_row=15) + lines(*ROWS[15:30]))
    assert (replies[0]["acknowledged"], replies[-1]) == (20, {"acknowledged": 30})
    replies = exchange(server.address, hello(**greeting, first_row=31) + lines(ROWS[31]))
    assert "only its first 30 rows" in replies[-1]["error"]
    assert server.post("/snapshot")["rows"] == 30


def test_a_newer_connection_shuts_out_the_older_one(server):
    with connect(server.address) as old, old.makefile("rb") as replies:
        old.sendall(hello(producer="p", acknowledge=True))
        replies.readline()
        exchange(server.address, hello(producer="p", acknowledge=True))
        old.sendall(lines(ROWS[0]))
        assert "taken over" in json.loads(replies.readline())["error"]
    assert server.post("/snapshot")["rows"] == 0


def test_rows_that_the_journal_cannot_take_are_not_acknowledged(db, monkeypatch):
    def full(self, entries):
        raise StoreError("the disk is full")

    with training(db, target="y") as server:
        monkeypatch.setattr(Journal, "append", full)
        replies = exchange(server.address, hello(acknowledge=True) + lines(ROWS[0]))
        assert {reply["acknowledged"] for reply in replies} == {0}
        assert "the disk is full" in replies[-1]["error"]
        wait_until(lambda: server.errors)
        assert isinstance(server.errors.pop(), StoreError)
        server.inbox._error = None


def test_connections_past_the_limit_are_turned_away(server, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 1)
    with connect(server.address):
        (reply,) = exchange(server.address, b"")
    assert reply["retry"]
    assert "limit of 1 connections" in reply["error"]
    wait_until(lambda: server.status()["connections"]["open"] == 0)
    assert exchange(server.address, lines(ROWS[0])) == []


def test_an_idle_connection_is_closed():
    queue = inbox.Inbox()
    door = listener.Listener(socket_address("tcp://127.0.0.1:0"), Access(idle_seconds=0.05))
    door.start(queue)
    with connect(str(door.address)) as peer:
        peer.sendall(hello())
        assert json.loads(peer.recv(1000))["retry"]
    queue.close()
    door.close()


def test_a_socket_file_is_taken_over_only_from_a_dead_server(unix_path):
    unix_path.write_text("precious")
    with pytest.raises(InputError, match="cannot listen"):
        open_live(f"unix://{unix_path}")
    assert unix_path.read_text() == "precious"
    unix_path.unlink()
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(unix_path))
    source = open_live(f"unix://{unix_path}")
    with pytest.raises(InputError, match="already in use"):
        open_live(f"unix://{unix_path}")
    source.close()


def test_a_source_without_a_journal_gives_the_rows_of_many_producers():
    source = open_live("tcp://127.0.0.1:0")
    senders = [
        threading.Thread(target=exchange, args=(source.name, lines(*ROWS[start::3])))
        for start in range(3)
    ]
    for sender in senders:
        sender.start()
    got = []
    wait_until(lambda: got.extend(source.read(7).rows.to_pylist()) or len(got) == 60)
    for sender in senders:
        sender.join()
    source.close()
    assert source.read(7) is None
    assert sorted(row["y"] for row in got) == sorted(row["y"] for row in ROWS)


def test_a_first_line_past_the_limit_is_broken_and_a_bad_hello_is_refused(server):
    exchange(server.address, b'{"x": "' + b"x" * (2 << 20))
    exchange(server.address, hello(first_row="soon"))
    wanted = {"broken": 1, "refused": 1}
    wait_until(lambda: server.status()["connections"].items() >= wanted.items())
