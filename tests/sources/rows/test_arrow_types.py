import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sources.support import drain, meanings, read, save, values
from tnkf_stream.errors import InputError
from tnkf_stream.features.values import read_row
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.flattening import flatten
from tnkf_stream.sources.rows.limits import MAX_COLUMNS

MOMENT = dt.datetime(2024, 3, 1, 23, 30, tzinfo=dt.UTC)


@pytest.mark.parametrize(
    ("column", "meaning"),
    [
        (pa.array([Decimal("0.30")]), {"c": 0.3}),
        (pa.array([Decimal("1234567.891")], pa.decimal256(40, 9)), {"c": 1234567.891}),
        (pa.array([Decimal(10**30)]), {"c": 1e30}),
        (pa.array(np.array([1.5], np.float16)), {"c": 1.5}),
        (pa.array([2**64 - 1], pa.uint64()), {"c": 2.0**64}),
        (pa.array(["a"]).dictionary_encode(), {"c": "a"}),
        (pa.array(["a"], pa.string_view()), {"c": "a"}),
        (pa.array(["7"], pa.large_string()), {"c": 7.0}),
        (pa.RunEndEncodedArray.from_arrays([1], [2.5]), {"c": 2.5}),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), {"c": str(uuid.UUID(int=1))}),
        (pa.nulls(1), {}),
        (pa.array([dt.timedelta(minutes=1)]), {"c": 60.0}),
        (pa.array([MOMENT.date()]), {"c@hour": 0.0, "c@weekday": 4.0, "c@yearday": 61.0}),
        (
            pa.array([MOMENT], pa.timestamp("ns", "+01:00")),
            {"c@hour": 0.5, "c@weekday": 5.0, "c@yearday": 62.0},
        ),
        (pa.array([2**62], pa.timestamp("ms")), {}),
        (pa.array([[1, 2]], pa.list_(pa.int8(), 2)), {"c[0]": 1.0, "c[1]": 2.0}),
        (pa.array([[1, 2]], pa.list_view(pa.int8())), {"c[0]": 1.0, "c[1]": 2.0}),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_each_type_has_its_meaning(tmp_path, column, meaning):
    assert meanings(read(save(tmp_path / "t.arrow", pa.table({"c": column})))) == [meaning]


@pytest.mark.parametrize("name", ["t.parquet", "t.jsonl"])
def test_nested_columns_mean_what_a_dict_does(tmp_path, name):
    rows = [
        {"at": {"xy": [1.5, 2.5], "town": "Ede"}, "pairs": [{"a": 1}, {"a": 2}]},
        {"at": None, "pairs": None},
        {"at": {"xy": [None, 4.5], "town": None}, "pairs": [None, {"a": 3}]},
    ]
    expected = [numbers | words for numbers, words in map(read_row, rows)]
    assert meanings(read(save(tmp_path / name, pa.Table.from_pylist(rows)))) == expected


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.jsonl"])
def test_ragged_lists_are_left_out_also_after_resuming(tmp_path, caplog, name):
    table = pa.table({"tags": [[1], [1, 2]] + [[3]] * 6000, "y": range(6002)})
    source = open_source(save(tmp_path / name, table))
    while source.read(1000).rows["y"][0].as_py() < 5000:
        position = source.position()
    source.close()
    assert "'tags': its lists vary in length" in caplog.text
    assert {key for row in values(drain(reopen_source(position))) for key in row} == {"y"}


def test_unusable_types_are_left_out_but_their_rows_still_count(tmp_path, caplog):
    table = pa.table({"m": pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8()))})
    assert values(read(save(tmp_path / "t.parquet", table))) == [{}, {}]
    assert "left out column 'm'" in caplog.text


def test_strings_are_read_as_in_csv_also_after_resuming(tmp_path):
    table = pa.table({"n": ["1.250,5", "NA"] + ["1.250"] * 6000, "on": ["30/01/2024"] * 6002})
    source = open_source(save(tmp_path / "t.parquet", table))
    assert source.read(2).rows["n"].to_pylist() == [1250.5, None]
    for _ in range(6):
        source.read(900)
    source.close()
    assert values(drain(reopen_source(source.position())))[-1] == {
        "n": 1250,
        "on": "2024-01-30T00:00:00",
    }


def test_an_interval_of_parquet_is_a_duration(shared_data):
    path = shared_data.parent / "faults" / "files" / "duckdb_interval.parquet"
    if not path.exists():
        pytest.skip("needs a file that DuckDB wrote")
    assert [row["wait"] for row in values(read(path))[:2]] == [0, 86_400]


def test_a_type_that_arrow_lacks_is_not_called_damage(tmp_path):
    polars = pytest.importorskip("polars")
    polars.DataFrame({"n": polars.Series([1], dtype=polars.Int128)}).write_ipc(tmp_path / "t.arrow")
    with pytest.raises(InputError, match="uses what cannot be read"):
        read(tmp_path / "t.arrow")


def test_columns_that_share_a_name_are_numbered():
    rows = pa.RecordBatch.from_arrays([pa.array([n]) for n in range(3)], ["a", "a", "a_2"])
    assert flatten(rows).to_pylist() == [{"a": 0, "a_3": 1, "a_2": 2}]


def test_limits_on_nesting_and_width():
    deep = 1
    for _ in range(17):
        deep = {"a": deep}
    with pytest.raises(InputError, match="16 levels"):
        flatten(pa.record_batch({"c": [deep]}))
    half = [list(range(MAX_COLUMNS // 2 + 1))]
    with pytest.raises(InputError, match="16,384 columns"):
        flatten(pa.record_batch({"a": half, "b": half}))


def test_a_corrupt_index_is_an_error_not_a_crash(tmp_path):
    column = pa.DictionaryArray.from_arrays(pa.array([0, 10**6]), pa.array(["a"]), safe=False)
    with pytest.raises(InputError, match="damaged"):
        read(save(tmp_path / "t.arrow", pa.table({"c": column})))


def test_every_public_test_file_gives_all_its_rows(shared_data):
    paths = [
        path for path in (shared_data / "parquet-testing").rglob("*.*") if path.suffix != ".txt"
    ]
    assert paths
    for path in paths:
        whole = (
            pq.read_table(path) if path.suffix == ".parquet" else pa.ipc.open_file(path).read_all()
        )
        assert len(meanings(read(path))) == whole.num_rows, path.name
