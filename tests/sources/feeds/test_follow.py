"""Files that grow, come, and are rotated or cut."""

import gzip
import os
import shutil
import sys
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pytest

from benchmarks.live_feed_kills import survive_feed_kills, to_files
from tests.sources.feeds.support import Taker, json_lines, reading, stop
from tests.support import cli, cli_error, regression_table, stored, write_parquet
from tnkf_stream import iter_source
from tnkf_stream.sources.feeds import follow
from tnkf_stream.sources.rows.options import ReadOptions

LOG = Path("app.csv")


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(follow, "_LONGEST_PAUSE", 0)


def append(path, data):
    with Path(path).open("ab") as file:
        file.write(data.encode() if isinstance(data, str) else data)


def rows(*numbers, header=False):
    return "n,y\n" * header + "".join(f"{number},{number}.5\n" for number in numbers)


class Follower(Taker):
    def __init__(self, location=LOG, bookmarks=()):
        self._location = str(Path(location).absolute())
        super().__init__(follow.FollowFeed(self._location, ReadOptions()), bookmarks)

    def news(self):
        """Look at the files until they give no more, and return the new rows' numbers."""
        self.rows = []
        while self.step().bookmarks:
            pass
        return [row["n"] for row in self.rows]

    def restarted(self):
        return Follower(self._location, self.bookmarks)


@pytest.fixture(params=["running", "stopped"])
def meanwhile(request):
    """Return a function that gives the same follower, or one that has only its bookmarks."""
    return (lambda each: each) if request.param == "running" else Follower.restarted


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        'n,note,y\r\n1,é,1.5\r\n22,"a\r\nb",2.5\r\n333,c,3.5\r\n',
        '{"n": 1, "a": {"b": "é"}, "y": 1.5}\n{"n": 22, "y": 2.5}\n\n{"n": 333, "y": 3.5}',
    ],
    ids=["csv", "jsonl"],
)
def test_a_file_that_comes_byte_by_byte_gives_each_row_whole(text, encoding):
    (path := Path("app.log")).touch()
    follower, seen = Follower(path), []
    for byte in text.encode(encoding):
        append(path, bytes([byte]))
        follower = follower.restarted()
        follower.news()
        seen += [(row["n"], row["y"]) for row in follower.rows]
        assert not follower.rejected
    assert seen == [(1, 1.5), (22, 2.5), (333, 3.5)]


def test_a_long_file_goes_on_from_the_middle():
    append(LOG, rows(*range(60_000), header=True))
    first = Follower()
    first.step()
    assert 0 < len(first.rows) < 60_000
    append(LOG, rows(60_000))
    assert first.restarted().news() == list(range(len(first.rows), 60_001))
    first.feed.close()


def test_a_renamed_file_is_read_until_its_heir_has_content(meanwhile):
    append(LOG, rows(1, header=True))
    follower = Follower()
    assert follower.news() == [1]
    LOG.rename("yesterday")
    LOG.touch()
    append("yesterday", rows(2))
    assert (follower := meanwhile(follower)).news() == [2]
    append("yesterday", "3,3.5")
    append(LOG, rows(4, 5, 6, 7, header=True))
    assert (follower := meanwhile(follower)).news() == [3, 4, 5, 6, 7]
    assert meanwhile(follower).news() == []


@pytest.mark.parametrize("copied", [True, False])
@pytest.mark.parametrize("later", [(7,), (7, 8, 9, 10, 11)], ids=["shorter", "longer"])
def test_truncation_is_noticed(meanwhile, copied, later, caplog):
    append(LOG, rows(1, 2, header=True))
    follower = Follower()
    follower.news()
    append(LOG, rows(3))
    if copied:
        shutil.copy(LOG, "app.csv.1")
    LOG.write_text(rows(*later, header=True))
    assert meanwhile(follower).news() == [3] * copied + list(later)
    assert ("cut short or replaced" in caplog.text) != copied


def test_a_rotation_that_was_missed_is_named(caplog):
    append(LOG, rows(1, header=True))
    follower = Follower()
    follower.news()
    os.utime(LOG.rename("app.csv.2"), (1e9, 1e9))
    append("app.csv.1", rows(2, header=True))
    append(LOG, rows(3, header=True))
    assert follower.news() == [3]
    assert "'app.csv.1' came between them" in caplog.text


def test_a_folder_whose_files_grow_come_go_and_change_names(meanwhile):
    (folder := Path("logs")).mkdir()
    follower = Follower(folder)
    assert follower.news() == []
    append(folder / "b.csv", rows(1, header=True))
    append(folder / "b_1.csv", rows(2, header=True))
    assert (follower := meanwhile(follower)).news() == [1, 2]
    (folder / "b_1.csv").rename(folder / "b_2.csv")
    (folder / "b.csv").rename(folder / "b_1.csv")
    append(folder / "a.csv", rows(3, header=True))
    append(folder / "b.csv", rows(4, header=True))
    append(folder / "b_2.csv", rows(5))
    assert (follower := meanwhile(follower)).news() == [3, 4, 5]
    (folder / "a.csv").unlink()
    assert (follower := meanwhile(follower)).news() == []
    assert len(follower.bookmarks) == 3


def test_packed_files_wait_until_they_are_whole_and_a_bad_one_blocks_nothing(caplog):
    (folder := Path("drop") / "site=north").mkdir(parents=True)
    parquet = write_parquet(Path("whole"), pa.table({"n": [1], "y": [1.5]})).read_bytes()
    packed = {"1.parquet": parquet, "2.csv.gz": gzip.compress(rows(2, header=True).encode())}
    for name, data in packed.items():
        append(folder / name, data[:-6])
    append(folder / "0.csv", b"%PDF-1.7\n")
    os.utime(folder / "0.csv", (1e9, 1e9))
    follower = Follower("drop")
    assert follower.news() == []
    for name, data in packed.items():
        append(folder / name, data[-6:])
    assert follower.news() == [1, 2]
    assert follower.rows[0]["site"] == "north"
    assert ["a PDF" in message for message in caplog.messages] == [True]


def test_a_fault_is_told_even_if_the_file_never_rests(monkeypatch, caplog):
    append(LOG, b"%PDF-1.7\n")
    follower = Follower()
    follower.news()
    assert not caplog.text
    monkeypatch.setattr(follow, "QUIET_SECONDS", 0)
    append(LOG, b"more\n")
    follower.news()
    assert "a PDF" in caplog.text


def csv_lines(n_rows):
    table = regression_table(n_rows).to_pylist()
    return ["x0;x1;x2;y\n", *(";".join(map(repr, row.values())) + "\n" for row in table)]


def test_following_gives_the_model_of_the_whole_file():
    lines = csv_lines(300)
    append(LOG, "".join(lines[:101]) + lines[101][:9])
    cli("train", LOG, "--follow", "--limit", 100)
    append(LOG, lines[101][9:] + "".join(lines[102:201]))
    cli("resume", "--limit", 100)
    append(LOG, "".join(lines[201:]))
    cli("train", LOG, "--follow", "--resume", "--limit", 100)
    cli("train", LOG, "--db", "whole.db")
    assert stored("tnkf.db") == stored("whole.db")


def test_a_run_on_a_folder_turns_to_following_where_it_stopped():
    (folder := Path("logs")).mkdir()
    append(folder / "1.csv", rows(1, 2, 3, header=True))
    append(folder / "2.csv", rows(4, 5, 6, header=True))
    cli("train", folder, "--limit", 4)
    append(folder / "3.csv", rows(7, header=True))
    cli("resume", "--follow", "--limit", 3, "--emit", "out.jsonl")
    append(folder / "1.csv", rows(8))
    cli("resume", "--limit", 1, "--emit", "out.jsonl")
    assert [(each["row"], each["target"]) for each in json_lines("out.jsonl")] == [
        (number, number + 0.5) for number in (5, 6, 7, 8)
    ]


@pytest.mark.slow
def test_a_followed_file_is_served_and_a_signal_ends_it_well():
    append(LOG, rows(1, 2, header=True))
    with reading("train", LOG, "--follow", "--rejects", "bad.jsonl") as server:
        append(LOG, "too,many,cells\n" + rows(3))
        server.wait_for(rows=3)
        stop(server)
    assert [row["where"] for row in json_lines("bad.jsonl")] == ["app.csv line 4"]


@pytest.mark.slow
def test_kills_lose_no_row_and_repeat_none(tmp_path):
    outcome = survive_feed_kills(tmp_path, to_files, kills=3, seed=1)
    assert outcome.sent == outcome.learned == outcome.answered_once
    assert outcome.identical


def test_iter_source_follows():
    append(LOG, rows(1, header=True))
    with closing(iter_source(LOG, follow=True)) as pairs:
        assert next(pairs) == ({"n": 1}, 1.5)
        append(LOG, rows(2))
        assert next(pairs) == ({"n": 2}, 2.5)


@pytest.mark.parametrize(("scheme", "module"), [("kafka", "confluent_kafka"), ("mqtt", "paho")])
def test_a_missing_extra_is_named(monkeypatch, scheme, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"the {scheme} extra" in cli_error("train", f"{scheme}://127.0.0.1:1/rows")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("nope.csv", "--follow"), "no such file"),
        ((LOG, "--follow", "--target", "z"), "'z'"),
        ((LOG, "--follow", "--shuffle"), "--shuffle"),
        ((LOG, "--follow", "--solver", "dual"), "dual"),
        ((".", "--follow", "--rejects", "bad.jsonl"), "would write into the data"),
        (("-", "--follow"), "--follow is for a file"),
        ((LOG, "--start-at", "latest"), "kafka://"),
        ((LOG, "--broker-config", LOG), "kafka://"),
        (("kafka://127.0.0.1:1",), "kafka://HOST:PORT/TOPIC"),
        (("mqtt://127.0.0.1:1/a#/b",), "mqtt://HOST:PORT/TOPIC"),
        (("mqtt://ann:hunter2/x@127.0.0.1:1/a",), "no user or password"),
        (("amqp://ann:hunter2@127.0.0.1:1/a",), "kafka://, mqtt://"),
    ],
)
def test_a_mistake_is_refused_before_the_store_is_made(arguments, cause):
    append(LOG, rows(1, 2, header=True))
    error = cli_error("train", *arguments)
    assert cause in error
    assert "hunter2" not in error
    assert not Path("tnkf.db").exists()
