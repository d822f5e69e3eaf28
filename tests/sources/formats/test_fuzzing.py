"""Set TNKF_FUZZ to a number of examples for a longer, unseeded search."""

import csv
import io
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.sources.support import drain, meanings, numbered, read, rejections, save, values
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.spelling.number_spellings import parse_number
from tnkf_stream.training.plan.left_out import columns_to_leave_out

fuzz = settings(
    max_examples=int(os.environ.get("TNKF_FUZZ", 150)),
    derandomize="TNKF_FUZZ" not in os.environ,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
TOKENS = [
    *',,,;;\t|"" \n\n\n\r#-.{}[]:$%()\0\ufeff\x85é²٣',
    *("1", "0", "2.5", "1,234", "1e999", "9" * 30, "a", "NA", "true", "Total", "sep=", "```"),
    *("13/01/2024", "01/02/24", "2024-02-30", "0001-01-01", "25:00", "1:05", " kg", '{"a":', "}\n"),
]
TEXTS = st.lists(st.sampled_from(TOKENS), max_size=40).map("".join)
CELLS = st.lists(st.sampled_from(TOKENS), max_size=2).map("".join)
GRIDS = st.lists(st.lists(CELLS, min_size=3, max_size=3).map(";".join), max_size=6).map("\n".join)
CONTENTS = st.binary(max_size=40) | st.builds(
    str.encode, TEXTS | GRIDS, st.sampled_from(["utf-8", "utf-8", "utf-16"])
)


def check_reads_or_refuses(path):
    """Any bytes give rows that resume exactly, or one printable line of error."""
    try:
        batches = read(path)
    except InputError as error:
        message = str(error)
    else:
        message, rows = "", meanings(batches)
        for batch in batches:
            columns_to_leave_out(batch.rows)
        source = open_source(path)
        first = [batch] if (batch := source.read(1)) else []
        rest = drain(reopen_source(source.position()), 2)
        source.close()
        assert meanings(first + rest) == rows
    assert message.isprintable()


@fuzz
@given(CONTENTS, st.sampled_from(["a.csv", "a.tsv", "a.jsonl", "a"]))
def test_any_text(content, name):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content)
        check_reads_or_refuses(Path(folder, name))


@fuzz
@given(st.sampled_from(["t.parquet", "t.arrow", "t.arrows", "t.csv.gz"]), st.data())
def test_a_damaged_binary_file(name, data):
    with tempfile.TemporaryDirectory() as folder:
        path = save(Path(folder, name), numbered(5))
        content = bytearray(path.read_bytes())
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
        path.write_bytes(content)
        try:
            rows = values(read(path))
        except InputError as error:
            assert name in str(error)  # noqa: PT017 (either outcome is right)
        else:
            # Only where there is a checksum can a changed value be noticed.
            assert rows == numbered(5).to_pylist() if name.endswith(".gz") else len(rows) == 5


@fuzz
@given(
    st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.text('ab ,;\t|"\n\r#é', max_size=8).map(lambda text: f"x{text}x"),
            st.integers(-(2**63), 2**63 - 1),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back(rows, delimiter, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("a", "b", "c"), *rows])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t.csv").write_bytes(text.getvalue().encode())
        batches = read(Path(folder, "t.csv"), decimal=".")
    assert not rejections(batches)
    assert [tuple(row.values()) for row in values(batches)] == rows


@fuzz
@given(st.decimals(-(10**12), 10**12, places=2), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_come_back(number, marks):
    text = f"{number:,}".translate(str.maketrans(",.", marks))
    assert parse_number(text).readings == {marks[1]: str(number)}


@pytest.mark.parametrize("name", ["t.parquet", "t.arrow"])
def test_a_footer_that_has_lost_its_rows_is_an_error(tmp_path, name):
    path = save(tmp_path / name, numbered(5))
    content = path.read_bytes()
    # Parquet writes the count of five rows as 10, and Arrow lists one batch.
    for place in (n for n in range(len(content) // 2, len(content)) if content[n] in (1, 10)):
        path.write_bytes(content[:place] + b"\0" + content[place + 1 :])
        with suppress(InputError):
            assert len(values(read(path))) == 5
