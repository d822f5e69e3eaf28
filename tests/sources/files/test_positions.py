import os
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sources.support import drain, numbered, read, save, stored, values
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.sources.files import fingerprints
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.options import ReadOptions

NAMES = [
    *("t.parquet", "t.arrow", "t.arrows", "t.csv", "t.tsv", "t.jsonl"),
    *("t.csv.gz", "t.jsonl.zst", "t.parquet.gz", "t.arrows.zst", "t.csv.bz2"),
]
TABLE = numbered(12_000)
ROWS = TABLE.to_pylist()


def position_after(location, n_rows, options=None):
    source = open_source(location, options)
    while n_rows:
        n_rows -= source.read(n_rows).rows.num_rows
    position = stored(source.position())
    source.close()
    return position


@pytest.mark.parametrize("name", NAMES)
def test_a_position_goes_on_exactly_from_another_folder(tmp_path, monkeypatch, name):
    save(tmp_path / name, TABLE)
    for stop in (0, 4096, 11_111, 12_000):
        monkeypatch.chdir(tmp_path)
        position = position_after(name, stop)
        monkeypatch.chdir("/")
        assert values(drain(reopen_source(position), 777)) == ROWS[stop:]


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.arrows", "t.csv", "t.jsonl"])
def test_resuming_again_and_again_keeps_rows_and_their_places(tmp_path, name):
    path = save(tmp_path / name, TABLE)
    position, rows, places = open_source(path).position(), [], []
    while len(rows) < len(ROWS):
        source = reopen_source(stored(position))
        batch = source.read(3000)
        rows += batch.rows.to_pylist()
        places += batch.places.to_pylist()
        position = source.position()
        source.close()
    assert rows == ROWS
    assert places == [place for batch in read(path) for place in batch.places.to_pylist()]
    assert places[-1].endswith("12001" if name == "t.csv" else "12000")


def test_resuming_does_not_decode_earlier_row_groups(tmp_path):
    path = save(tmp_path / "t.parquet", TABLE)
    position = position_after(path, 11_000)
    with path.open("r+b") as file:
        file.seek(4)
        file.write(b"\xff" * 1000)
        position["fingerprint"] = fingerprints.fingerprint(file)
    with pytest.raises(InputError, match="damaged"):
        read(path)
    assert values(drain(reopen_source(position))) == ROWS[11_000:]


def test_options_travel_with_the_position(text_file):
    path = text_file("day;y\n01/02/2024;1\n03/04/2024;2\n")
    position = position_after(path, 1, ReadOptions(date_order="mdy"))
    assert values(drain(reopen_source(position)))[0]["day"] == "2024-03-04T00:00:00"
    again = reopen_source(position, ReadOptions(date_order="dmy"))
    assert values(drain(again))[0]["day"] == "2024-04-03T00:00:00"


def test_a_changed_file_is_noticed_but_a_touched_one_is_fine(tmp_path):
    path = save(tmp_path / "t.csv", TABLE)
    position, content = position_after(path, 10), path.read_bytes()
    os.utime(path, (0, 0))
    reopen_source(position).close()
    path.write_bytes(content.replace(b"\n6000,", b"\n6001,"))
    with pytest.raises(InputError, match=r"t.csv has changed .*content differs"):
        reopen_source(position)
    path.write_bytes(content + b"1,a,2\n")
    with pytest.raises(InputError, match=r"has changed .*bytes"):
        reopen_source(position)
    path.unlink()
    with pytest.raises(InputError, match="is gone"):
        reopen_source(position)


def test_a_large_file_is_sampled_at_both_ends(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fingerprints, "_BLOCKS", 2)
    path = save(tmp_path / "t.csv", TABLE)
    position = position_after(path, 10)
    os.utime(path, (0, 0))
    reopen_source(position).close()
    assert "written or copied since" in caplog.text
    path.write_bytes(path.read_bytes()[:-2] + b"0\n")
    with pytest.raises(InputError, match="content differs"):
        reopen_source(position)


def test_a_position_of_the_first_release_opens(tmp_path, text_file):
    text_file("x,y\n1,2\n3,4\n5,6\n")
    position = {
        "kind": "files",
        "version": 1,
        "root": str(tmp_path),
        "pattern": "data.csv",
        "options": {"verbatim": []},
        "before": "",
        "file": "data.csv",
        "fingerprint": {
            "size": 16,
            "sha256": "d1a204d054632471fea3ed96e764a9e70402f69ff2818394a182a8d73bf64a4e",
            "modified": 0,
        },
        "mark": {"offset": 8, "line": 3},
        "skip": 1,
    }
    assert values(drain(reopen_source(position))) == [{"x": 5, "y": 6}]
    with pytest.raises(StoreError):
        reopen_source(position | {"version": 2})


@pytest.mark.parametrize("name", [name for name in NAMES if name.count(".") > 1 or "ar" in name])
@pytest.mark.parametrize("lost", [8, 5000])
def test_a_truncated_file_is_an_error(tmp_path, name, lost):
    path = save(tmp_path / name, TABLE)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match=f"{name} .*cut short"):
        read(path)


def test_rows_before_a_fault_are_delivered_and_the_fault_stays(tmp_path):
    path = save(tmp_path / "t.arrows", numbered(10))
    path.write_bytes(path.read_bytes()[:-8])
    source = open_source(path)
    assert source.read(100).rows.num_rows == 10
    for _ in range(2):
        with pytest.raises(InputError, match="no end marker"):
            source.read(100)


def test_one_large_row_group_is_read_in_little_memory(tmp_path):
    table = pa.table({name: np.arange(2_000_000) for name in "ab"})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=len(table), compression="none")
    del table
    before, most = pa.total_allocated_bytes(), 0
    source = open_source(tmp_path / "t.parquet")
    assert source.total_rows == 2_000_000
    while source.read(10_000) is not None:
        most = max(most, pa.total_allocated_bytes() - before)
    assert most < (tmp_path / "t.parquet").stat().st_size / 3


def test_closing_ends_the_reading_thread(tmp_path):
    before = set(threading.enumerate())
    source = open_source(save(tmp_path / "t.parquet", numbered(30_000)))
    source.read(1)
    assert set(threading.enumerate()) - before
    source.close()
    assert not set(threading.enumerate()) - before


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.csv", "t.jsonl"])
@pytest.mark.parametrize("seed", [None, 1])
def test_a_reader_that_asks_for_many_rows_gets_them_in_one_batch(tmp_path, name, seed):
    path = save(tmp_path / name, numbered(30_000))
    rows = values(drain(open_source(path, shuffle_seed=seed), 777))
    source = open_source(path, shuffle_seed=seed)
    while not (batch := source.read(20_000)).rows.num_rows:
        pass
    count = batch.rows.num_rows
    assert count == 20_000 or seed  # A shuffle is waited for only so long.
    assert batch.rows.to_pylist() == rows[:count]
    assert len(batch.places) == count
    assert values(drain(reopen_source(stored(source.position())), 20_000)) == rows[count:]
    source.close()


def test_files_with_other_columns_are_not_joined(tmp_path):
    pq.write_table(pa.table({"x": [1.0, 2.0], "y": [3.0, 4.0]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"x": [5.0], "z": [0.5], "y": [6.0]}), tmp_path / "b.parquet")
    source = open_source(tmp_path)
    assert source.read(20_000).rows["y"].to_pylist() == [3.0, 4.0]
    rest = drain(reopen_source(stored(source.position())), 20_000)
    assert [row["y"] for row in values(rest)] == [6.0]
    source.close()
