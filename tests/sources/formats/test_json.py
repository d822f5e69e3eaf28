import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sources.support import meanings, read, rejections, values
from tnkf_stream.features.values import read_row
from tnkf_stream.sources.rows.json_rows import batch_from_lines
from tnkf_stream.sources.rows.limits import MAX_COLUMNS

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("pq"), inner),
    max_leaves=4,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.dictionaries(st.sampled_from("abc"), VALUES), max_size=5))
def test_a_row_means_what_its_dict_does_whatever_its_neighbours(rows):
    batch = batch_from_lines(map(json.dumps, rows), "feed")
    assert meanings([batch]) == [numbers | words for numbers, words in map(read_row, rows)]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b'{"x": 1', "not JSON"),
        (b"3", "not a JSON object"),
        (b'{"x": "\xff"}', "not UTF-8"),
        (b'{"x": ' + b"9" * 5000 + b"}", "thousands of digits"),
        (b'{"x":' * 18 + b"1" + b"}" * 18, "16 levels"),
        (b"[" * 100_000, "16 levels"),
        (json.dumps({"x": [0] * (MAX_COLUMNS + 1)}).encode(), "16,384 columns"),
    ],
    ids=range(7),
)
def test_a_bad_line_is_one_rejected_row(line, reason):
    batch = batch_from_lines([b'{"y": 1}', line, b'{"y": "\\ud800"}'], "feed", 10)
    assert values([batch]) == [{"y": "1"}, {"y": None}, {"y": "\\ud800"}]
    [(where, why)] = rejections([batch])
    assert where == "feed line 11"
    assert reason in why


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_leniently_as_csv(text_file, encoding):
    text = (
        '// note\r\n{"town": " Zürich", "x": "1,234.5", "on": "31/01/2024", "y": 1}\r\n  \r\n'
        '{"y": 2.5, "x": "n/a", "town": "?", "late": true}'
    )
    assert meanings(read(text_file(text.encode(encoding), "a.jsonl"))) == [
        {"town": "Zürich", "x": 1234.5, "on@hour": 0, "on@weekday": 2, "on@yearday": 31, "y": 1},
        {"y": 2.5, "late": 1},
    ]
