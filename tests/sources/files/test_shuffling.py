import numpy as np
import pytest

from tests.sources.support import drain, meanings, numbered, save, stored, values
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files import shuffling
from tnkf_stream.sources.files.opening import open_source, reopen_source


def order(location, seed):
    return [row["n"] for row in values(drain(open_source(location, shuffle_seed=seed)))]


def test_the_order_is_the_same_in_memory_on_disk_and_in_any_format(tmp_path, monkeypatch):
    table = numbered(20_000)
    in_memory = order(save(tmp_path / "t.parquet", table), 1)
    assert sorted(in_memory) == list(range(20_000))
    assert order(tmp_path / "t.parquet", 2) != in_memory
    monkeypatch.setattr(shuffling, "MEMORY_BYTES", 20_000)  # Some piles are dealt a second time.
    assert order(save(tmp_path / "t.csv", table), 1) == in_memory
    # A sorted file is mixed from end to end: 500 rows have a mean within four standard errors.
    means = np.reshape(in_memory, (-1, 500)).mean(axis=1)
    assert np.abs(means - 10_000).max() < 4 * 20_000 / np.sqrt(12 * 500)


def test_the_order_is_the_same_in_every_release(tmp_path):
    assert order(save(tmp_path / "t.csv", numbered(8)), 0) == [2, 4, 6, 5, 1, 7, 0, 3]


def test_a_shuffle_resumes_exactly_and_notices_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffling, "MEMORY_BYTES", 50_000)
    for part in range(2):
        save(tmp_path / f"{part}.parquet", numbered(2000, 2000 * part))
    source, seen = open_source(tmp_path, shuffle_seed=3), []
    for stop in (0, 150, 2222, 4000):
        while len(seen) < stop:
            seen += [row["n"] for row in values([source.read(stop - len(seen))])]
        position = stored(source.position())
        source.close()
        source = reopen_source(position)
    assert values(drain(source)) == []
    assert seen == order(tmp_path, 3)
    save(tmp_path / "2.parquet", numbered(5))
    with pytest.raises(InputError, match="has changed"):
        drain(reopen_source(position))


def test_faults_places_and_mixed_types_travel_with_their_rows(text_file, tmp_path):
    text_file("x,y\n1,1\n2\n3,3\n", "a.csv")
    text_file('{"x": "many", "z": true}\n{"x": 2.5}\n', "b.jsonl")
    batches = [batch for batch in drain(open_source(tmp_path, shuffle_seed=0), 1) if batch.rows]
    assert {batch.where(0): meanings([batch]) for batch in batches} == {
        "a.csv line 2": [{"x": 1, "y": 1}],
        "a.csv line 3": [],
        "a.csv line 4": [{"x": 3, "y": 3}],
        "b.jsonl line 1": [{"x": "many", "z": 1}],
        "b.jsonl line 2": [{"x": 2.5}],
    }
