import csv
import json
import os
import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sources.support import numbered, read, values
from tnkf_stream.errors import InputError
from tnkf_stream.outputs.writers import open_writer


def write(path, *batches, format=None):
    with open_writer(path, format) as writer:
        for batch in batches:
            if isinstance(batch, BaseException):
                raise batch
            writer.write(pa.record_batch(batch))
    return path


@pytest.mark.parametrize(
    "name",
    ["o.parquet", "o.arrow", "o.arrows", "o.CSV", "o.tsv", "o.jsonl", "o.csv.gz", "o.jsonl.zst"],
)
def test_what_is_written_comes_back(tmp_path, name):
    table = numbered(50)
    assert values(read(write(tmp_path / name, *table.to_batches(20)))) == table.to_pylist()
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("name", ["o.parquet", "o.arrow", "o.csv"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, name):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write(path, {"a": [1]}, KeyboardInterrupt())
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_replacing_keeps_a_link_and_the_mode(tmp_path):
    (real := tmp_path / "real.csv").touch(0o600)
    (link := tmp_path / "link.csv").symlink_to(real)
    write(link, {"a": [1]})
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("a\n1\n", 0o600)


def test_a_fifo_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(fifo := tmp_path / "out")
    writer = threading.Thread(target=write, args=(fifo, {"a": [1]}), daemon=True)
    writer.start()
    assert fifo.read_text() == "a\n1\n"
    writer.join()
    assert fifo.is_fifo()


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
@pytest.mark.parametrize("format", ["csv", "arrow", "parquet"])
def test_a_full_disk_is_one_line(format):
    with pytest.raises(InputError, match="cannot be written: No space"):
        write("/dev/full", {"a": [1]}, format=format)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("o.xlsx", "gives no format"), ("no/o.csv", "No such file"), (".", "is a folder")],
)
def test_a_wrong_path_is_refused_before_any_work(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause), open_writer(tmp_path / name):
        pytest.fail("the writer opened")


@pytest.mark.parametrize("name", ["o.parquet", "o.arrow", "o.arrows"])
def test_ids_that_change_type_are_widened(tmp_path, name):
    ids = ([None], [2**60 + 1], [None], ["A7"], [3])
    path = write(tmp_path / name, *({"id": each, "p": [0.5]} for each in ids))
    assert [row["id"] for row in values(read(path, verbatim=("id",)))] == [
        None,
        str(2**60 + 1),
        None,
        "A7",
        "3",
    ]


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+A1", "-x", "@SUM(1)", " =2", "-1.5", "<=50K", 'a;"b"\n=c']
    path = write(tmp_path / "o.csv", {"=name": labels, "n": [-0.5] * len(labels)})
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "n"]
    assert [row[0] for row in rows] == ["'" + label for label in labels[:5]] + labels[5:]
    assert {row[1] for row in rows} == {"-0.5"}


def test_stdout_is_csv_or_strict_json_with_a_line_for_every_row(capfd):
    batch = {"p": [float("nan"), None, 0.1]}
    write(None, batch)
    assert capfd.readouterr().out == 'p\n""\n""\n0.1\n'
    write("-", batch, format="jsonl")
    assert [json.loads(line)["p"] for line in capfd.readouterr().out.splitlines()] == [
        None,
        None,
        0.1,
    ]


def test_no_rows_still_give_the_columns(tmp_path):
    empty = {"p": pa.array([], pa.float64())}
    assert write(tmp_path / "o.csv", empty).read_text() == "p\n"
    assert pq.read_table(write(tmp_path / "o.parquet", empty)).column_names == ["p"]
