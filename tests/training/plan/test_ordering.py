"""Files that are newest first."""

import datetime as dt
import os
import threading

import pytest

from tests.sources.support import drain, stored, values
from tnkf_stream.sources.files import shuffling
from tnkf_stream.sources.files.opening import reopen_source
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.training.plan.sampling import open_sampled


def lines(numbers, per_day=1):
    days = (dt.date(1960, 1, 1) + dt.timedelta(days=n // per_day) for n in numbers)
    return "day,n\n" + "".join(f"{day},{n}\n" for day, n in zip(days, numbers, strict=True))


def order(location, **options):
    with open_sampled(str(location), ReadOptions(**options)) as sampled:
        return [row["n"] for row in values(drain(sampled.source))]


@pytest.mark.parametrize("memory", [2**12, 2**23])
def test_it_is_read_oldest_first_and_resumes_exactly(tmp_path, caplog, monkeypatch, memory):
    monkeypatch.setattr(shuffling, "MEMORY_BYTES", memory)
    (path := tmp_path / "t.csv").write_text(lines(range(899, -1, -1), per_day=3))
    with open_sampled(str(path), ReadOptions()) as sampled:
        while not (first := sampled.source.read(7)).rows.num_rows:
            pass
        position = stored(sampled.source.position())
    rows = values([first, *drain(reopen_source(position))])
    assert [row["n"] for row in rows] == list(range(900))
    assert "newest first by 'day'" in caplog.text


def test_a_folder_of_such_files_is_one_series(tmp_path):
    (tmp_path / "1.csv").write_text(lines(range(49, -1, -1)))
    (tmp_path / "2.csv").write_text(lines(range(99, 49, -1)))
    assert order(tmp_path) == list(range(100))


def test_the_named_time_decides(tmp_path):
    (path := tmp_path / "t.csv").write_text("t,n\n9,0\n8,1\n7,2\n6,3\n")
    assert (order(path), order(path, time="t")) == ([0, 1, 2, 3], [3, 2, 1, 0])


def test_a_date_that_runs_forward_beside_it_keeps_the_order(tmp_path):
    rows = "".join(f"2024-01-0{1 + n},1990-01-0{9 - n},{n}\n" for n in range(6))
    (path := tmp_path / "t.csv").write_text("sold,born,n\n" + rows)
    assert order(path) == list(range(6))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a FIFO")
def test_a_pipe_keeps_its_order_and_is_told_what_to_do(tmp_path, caplog):
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(target=path.write_text, args=(lines(range(9, -1, -1)),))
    writer.start()
    assert order(path) == list(range(9, -1, -1))
    writer.join()
    assert "save the rows to a file" in caplog.text
