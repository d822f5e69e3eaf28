import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from tests.sources.support import drain, numbered, read, save, stored, values
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files.opening import open_source, reopen_source


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "my data [2]"
    for name, start in (("part-10.csv.gz", 20), ("part-2.jsonl", 10), ("part-1.parquet", 0)):
        save(folder / name, numbered(10, start))
    for name in ("_SUCCESS", ".part-1.parquet.crc", "README.md", "part-3.csv"):
        (folder / name).touch()
    return folder


def numbers(batches):
    return [row["n"] for row in values(batches)]


def test_a_folder_is_read_in_natural_order_and_names_what_it_passes_over(folder, caplog):
    assert numbers(read(folder)) == list(range(30))
    assert "'README.md'" in caplog.text
    assert "_SUCCESS" not in caplog.text


def test_globs(folder, tmp_path):
    assert numbers(read(f"{folder}/part-1*")) == [*range(10), *range(20, 30)]
    assert numbers(read(f"{tmp_path}/**/*.jsonl")) == list(range(10, 20))
    assert numbers(read(f"{tmp_path}/my*")) == list(range(30))


def test_a_file_whose_name_looks_like_a_glob_or_a_marker(tmp_path):
    for name in ("a[1]*.csv", "_a[1]?.csv"):
        assert numbers(read(save(tmp_path / name, numbered(3)))) == [0, 1, 2]


def test_resuming_a_folder_takes_later_files_but_notices_earlier_ones(folder):
    source = open_source(folder)
    assert numbers([source.read(10), source.read(4)]) == list(range(14))
    position = stored(source.position())
    source.close()
    save(folder / "part-11.arrow", numbered(5, 30))
    assert numbers(drain(reopen_source(position))) == list(range(14, 35))
    save(folder / "part-0.csv", numbered(1))
    with pytest.raises(InputError, match="already read"):
        reopen_source(position)


def test_hive_partitions_become_the_first_columns(tmp_path):
    table = pa.table({"year": [2024, 999, 999], "town": ["a/b c", None, "007"], "y": [1, 2, 3]})
    ds.write_dataset(
        table, tmp_path, format="parquet", partitioning=["year", "town"], partitioning_flavor="hive"
    )
    rows = values(read(tmp_path))
    assert rows == table.take([2, 1, 0]).to_pylist()
    assert list(rows[0]) == ["year", "town", "y"]
    assert open_source(tmp_path).total_rows == 3
    assert values(read(f"{tmp_path}/year=2*/*/*.parquet")) == table.slice(0, 1).to_pylist()


def test_a_link_back_to_the_folder_is_not_followed_for_ever(folder):
    (folder / "again").symlink_to(folder)
    assert numbers(read(folder)) == list(range(30))


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("nowhere.csv", "no such file"),
        ("", "no such file"),
        ("*.csv", "matches no file"),
        ("no/such/*.csv", "matches no file"),
        (".", "matches no file named"),
        ("s3://bucket/key", "is a URL"),
        ("x" * 5000, "cannot be read"),
    ],
)
def test_a_wrong_location_names_its_cause(tmp_path, monkeypatch, location, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        open_source(location)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (b"", "a.csv", "is empty"),
        (b"x,y\n1,2\n", "a.parquet", "needs --format"),
        (b"PK\x03\x04abc", "a.xlsx", "Excel"),
        (b"<!DOCTYPE html><html>", "a.csv", "web page"),
        (bytes(range(256)), "a.csv", "bytes are unknown"),
        (b'[{"x": 1}, {"x": 2}', "a.json", "never closed"),
        (b'[{"x": 1}, {"x" 2}]', "a.json", "record 2 is not JSON"),
        (b'{"x": {"0": 1, "1": 2}, "y": {"0": 3, "1": 4}}', "a", 'orient="records"'),
        (b'{\n"data": [{"x": 1}, {"x": 2}]}', "a.json", "a whole table"),
        (b"@relation r\n@attribute x numeric\n", "a.csv", "no @data line"),
        (b"x,y\n1,2\n", "a.arff", "no flat ARFF attribute"),
        (b"1 |f a:1 b:2\n", "a.txt", "Vowpal Wabbit"),
        (b"a.csv".ljust(257, b"\0") + b"ustar", "a.tgz", "tar archive"),
    ],
)
def test_a_file_that_is_no_table_names_what_it_is(text_file, content, name, cause):
    with pytest.raises(InputError, match=cause):
        read(text_file(content, name))


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow", "t.arrows", "t.jsonl", "t.tsv.gz"])
def test_the_format_comes_from_the_content(tmp_path, name):
    path = save(tmp_path / name, numbered(3)).rename(tmp_path / "download")
    assert values(read(path)) == numbered(3).to_pylist()
