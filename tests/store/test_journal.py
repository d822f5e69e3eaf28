import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.store.support import count, flip_a_bit, running, save
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.store import tables
from tnkf_stream.store.journal import Entry
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.writer import ModelWriter


@pytest.fixture
def writer(db):
    with ModelWriter(db, mode="new") as writer:
        save(writer, 0)
        yield writer


def batch(number, producer="p"):
    return Entry(f"rows {number}".encode(), 10, producer, number)


def replayed(writer, after):
    return [entry.rows_through for _, entry in writer.journal.replay(after)]


def test_entries_come_back_in_order_after_a_restart(db, writer):
    entries = [batch(0), Entry(b"\0", 1, extra={"given": [0.5]}), batch(0, "\0\ud800'")]
    assert writer.journal.append(entries) == [1, 2, 3]
    writer.close()
    with ModelWriter(db, mode="resume") as again:
        assert list(again.journal.replay(0)) == list(enumerate(entries, 1))
        assert again.journal.end() == 3


def test_a_repeat_is_dropped_even_after_trimming(db, writer):
    assert writer.journal.append([batch(1), batch(1), batch(2)]) == [1, None, 2]
    save(writer, 1, journal_position=2)
    save(writer, 2)
    assert count(db, tables.journal) == 0
    assert (writer.journal.rows_received("p"), writer.journal.rows_received("q")) == (2, None)
    assert writer.journal.append([batch(2), batch(3), batch(1, "q")]) == [None, 3, 4]


def test_only_the_latest_producers_are_remembered(db, writer, monkeypatch):
    monkeypatch.setattr("tnkf_stream.store.journal.MAX_PRODUCERS", 2)
    for number, name in enumerate("abac"):
        writer.journal.append([batch(number, name)])
    assert [writer.journal.rows_received(name) for name in "abc"] == [2, None, 3]


def test_falling_back_one_snapshot_loses_nothing_and_two_says_what(db, writer, caplog):
    for step in (1, 2, 3):
        writer.journal.append([batch(2 * step - 1), batch(2 * step)])
        save(writer, step, journal_position=2 * step)
    writer.journal.append([batch(7)])
    assert count(db, tables.journal) == 3

    flip_a_bit(db, tables.snapshot_parts, snapshot=4)
    assert replayed(writer, writer.load().journal_position) == [5, 6, 7]
    assert "acknowledged" not in caplog.text
    assert replayed(writer, writer.load(2).journal_position) == [5, 6, 7]
    assert "entries 3 to 4 " in caplog.text


def test_a_damaged_entry_is_reported_and_the_rest_replayed(db, writer, caplog):
    writer.journal.append([batch(1), batch(2), batch(3)])
    flip_a_bit(db, tables.journal, position=2)
    assert replayed(writer, 0) == [1, 3]
    assert "its 10 rows are lost" in caplog.text


def test_a_bad_entry_stops_its_whole_call(writer):
    for bad in (batch(1, "x" * 2000), batch(2**63), batch(-1)):
        with pytest.raises(InputError):
            writer.journal.append([batch(1), bad])
    assert writer.journal.end() == 0


def test_nothing_is_acknowledged_that_could_not_be_resumed(db):
    with ModelWriter(db, mode="new") as writer, pytest.raises(StoreError, match="first snapshot"):
        writer.journal.append([batch(1)])


def test_threads_share_commits_and_each_gets_its_own_positions(writer, monkeypatch):
    journal, groups = writer.journal, []
    write = journal._write_once

    def write_once_all_wait(encoded):
        deadline = time.monotonic() + 60
        while not groups and len(encoded) + len(journal._waiting) < 8:
            assert time.monotonic() < deadline
            time.sleep(0.001)
        groups.append(len(encoded))
        return write(encoded)

    monkeypatch.setattr(journal, "_write_once", write_once_all_wait)
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda n: journal.append([batch(n, str(n))]), range(8))
        save(writer, 1)
        numbers = {position: n for n, (position,) in enumerate(answers)}
    assert len(groups) <= 2
    assert {position: entry.rows_through for position, entry in journal.replay(0)} == numbers


def test_what_was_acknowledged_survives_kill_9(db, writer):
    writer.close()
    script = """
import itertools, sys
from tests.store.support import ModelWriter
from tnkf_stream.store.journal import Entry
writer = ModelWriter(sys.argv[1], mode="resume")
for number in itertools.count(1):
    print(*writer.journal.append([Entry(bytes(50_000), 1, "p", number)]))
"""
    with running(script, db) as process:
        assert [process.stdout.readline() for _ in range(5)][-1] == "5\n"
        process.kill()
        acknowledged = 5 + len(process.stdout.read().split())
    with ModelWriter(db, mode="resume") as again:
        last = again.journal.rows_received("p")
        assert last in (acknowledged, acknowledged + 1)
        assert replayed(again, 0) == list(range(1, last + 1))


def test_predictions_are_bounded_shared_and_settled_with_their_label(db, writer):
    with ModelReader(db) as server:
        server.predictions.remember({name: {"mean": 1.0} for name in "abc"}, limit=3)
        server.predictions.remember({"d": {"mean": 2.0}, "c": {"mean": 3.0}}, limit=4)
    assert writer.predictions.recall("abcde") == {
        "b": {"mean": 1.0},
        "c": {"mean": 3.0},
        "d": {"mean": 2.0},
    }
    writer.journal.append([Entry(b"", 1, settles=("b", "d"))])
    assert list(writer.predictions.recall("abcd")) == ["c"]


def test_a_damaged_prediction_counts_as_forgotten(db, writer, caplog):
    writer.predictions.remember({"a": {"mean": 1.0}, "b": {"mean": 2.0}})
    flip_a_bit(db, tables.predictions, id="a")
    assert list(writer.predictions.recall("ab")) == ["b"]
    assert "prediction 'a' is damaged" in caplog.text


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="it needs Linux's count of writes")
def test_a_row_every_half_minute_costs_under_120_mb_a_day(path):
    def written():
        return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])

    with ModelWriter(path, mode="new") as writer:
        save(writer, 0)
        before = written()
        for number in range(1, 31):
            writer.journal.append([Entry(bytes(1500), 1, "meter", number)])
        assert (written() - before) / 30 * 2880 < 120e6
