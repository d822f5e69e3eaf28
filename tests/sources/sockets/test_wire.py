"""The framing, without sockets: however the bytes are cut, and whatever they are."""

import contextlib
import struct

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.service.support import arrow, hello, lines
from tests.support import regression_table
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.sources.sockets.wire import MAX_LINE_BYTES, Wire
from tnkf_stream.sources.sockets.wire_arrow import CONTINUATION, write_stream
from tnkf_stream.training.plan.roles import Plan

fuzz = settings(max_examples=400, deadline=None, derandomize=True, database=None)

MIXED = pa.table(
    {
        "x": [0.5, None, 2.0],
        "word": pa.array(["a", "b", "a"]).dictionary_encode(),
        "view": pa.array(["a text that is too long to be inline", None, ""], pa.string_view()),
        "at": [{"u": [1, 2]}, {"u": [3, 4]}, None],
        "when": pa.array([0, 10**9, None], pa.timestamp("s", "UTC")),
        "y": [1, 2, 3],
    }
)
SEEDS = [
    arrow(MIXED, 2),
    arrow(MIXED, compression="zstd"),
    hello(producer="p") + arrow(MIXED, compression="lz4"),
    hello(producer="p", first_row=3) + lines({"x": 1, "y": 2}, {"x": {"a": [1]}, "y": "3"}),
]


def numbered_batches(data, size=1 << 16):
    chunks = (data[start : start + size] for start in range(0, len(data), size))
    wire = Wire(lambda: next(chunks, b""), "feed")
    return wire.batches(wire.hello())


def read(data, size=1 << 16):
    """Return each row's number and its cells that have a value."""
    return [
        (first + index, {name: value for name, value in row.items() if value is not None})
        for batch, first in numbered_batches(data, size)
        for index, row in enumerate(batch.rows.to_pylist())
    ]


@pytest.mark.parametrize("size", [1, 3, 7, 100])
@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_rows_do_not_depend_on_how_the_bytes_arrive(seed, size):
    whole = read(SEEDS[seed])
    assert len(whole) >= 2
    assert [number for number, _ in read(SEEDS[seed], size)] == [number for number, _ in whole]
    assert [Table.from_rows([row]).row(0) for _, row in read(SEEDS[seed], size)] == [
        Table.from_rows([row]).row(0) for _, row in whole
    ]


def test_json_lines_as_people_write_them():
    data = b'\xef\xbb\xbf{"y": 1}\r\n\r\n  \n{"y": 2}'
    assert read(data) == [(0, {"y": 1}), (1, {"y": 2})]


def test_a_bad_line_is_a_rejected_row_with_its_line_number():
    ((batch, _),) = numbered_batches(hello() + b'{"y": 1}\n\nnot json\n{"y": 2}\n')
    assert batch.rows.column("y").to_pylist() == [1, None, 2]
    assert [(row.index, row.where) for row in batch.rejected] == [(1, "feed line 4")]


def test_half_a_line_from_a_named_producer_is_not_a_row():
    batches = numbered_batches(hello(producer="p") + b'{"y": 1}\n{"y": 2')
    assert next(batches)[0].rows.num_rows == 1
    with pytest.raises(InputError, match="cut off"):
        next(batches)


def test_streams_follow_each_other_and_may_state_their_first_row():
    second = write_stream(pa.record_batch({"z": ["a"]}), {"tnkf_stream.first_row": "7"})
    assert read(arrow(pa.table({"y": [1]})) + second) == [(0, {"y": 1}), (7, {"z": "a"})]


def test_an_arrow_stream_cut_anywhere_gives_whole_batches_or_an_error():
    data, clean_ends = arrow(regression_table(4), 2), []
    for end in range(1, len(data) + 1):
        with contextlib.suppress(InputError):
            clean_ends.append(len(read(data[:end])))
    assert clean_ends == [0, 2, 4, 4]  # After the schema, each batch, and the end marker.


def shared_text(rows):
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), ["a" * 100_000])


def views_of_one_text(rows):
    _, view, text = pa.array(["a" * 100_000], pa.string_view()).buffers()
    views = pa.py_buffer(view.to_pybytes()[:16] * rows)
    return pa.Array.from_buffers(pa.string_view(), rows, [None, views, text])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: np.zeros(9_000_000), "decompressed Arrow message"),
        (lambda: pa.nulls(20_000_000), "cells"),
        (lambda: shared_text(1000), "decoded"),
        (lambda: pa.StructArray.from_arrays([shared_text(1000)], ["a"]), "decoded"),
        (lambda: pa.RunEndEncodedArray.from_arrays([1000], ["a" * 100_000]), "decoded"),
        (lambda: views_of_one_text(1000), "decoded"),
    ],
)
def test_a_small_message_that_opens_into_a_huge_one_is_refused(make, cause):
    data = arrow(pa.table({"x": make()}), compression="zstd")
    assert len(data) < 200_000
    with pytest.raises(InputError, match=cause):
        read(data)


def test_an_oversized_message_is_refused_before_its_body_is_read():
    with pytest.raises(InputError, match="header is past the limit"):
        read(CONTINUATION + struct.pack("<I", 2**31))
    with pytest.raises(InputError, match="past the limit of 64 MiB"):
        read(arrow(pa.table({"x": np.zeros(9_000_000)}))[:2000])


def test_an_endless_line_is_refused_at_the_limit():
    given = []
    wire = Wire(lambda: given.append(1) or b" " * 65536, "feed")
    with pytest.raises(InputError, match="longer than the limit"):
        wire.hello()
    assert len(given) == MAX_LINE_BYTES // 65536 + 1


@pytest.mark.parametrize(
    "start", [b"POST / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\n", b"\x1f\x8b\n", b"PAR1\n", b"ARROW1\n"]
)
@pytest.mark.parametrize("size", [1, 1000])
def test_another_protocol_is_refused_with_the_rows_inside_it(start, size):
    with pytest.raises(InputError, match="Arrow IPC stream or JSON Lines"):
        read(start + lines({"y": 1}), size)


@pytest.mark.parametrize("fields", [{"tnkf_stream": 2}, {"first_row": -1}, {"tokn": "hunter2"}])
def test_a_bad_hello_is_refused_without_being_quoted(fields):
    with pytest.raises(InputError, match=f"bad hello: `{next(iter(fields))}`") as raised:
        read(hello(**fields))
    assert "hunter2" not in str(raised.value)


def survive(data, size):
    """Whatever the wire lets through can be journalled, read back and split into examples."""
    batches = []
    with contextlib.suppress(InputError):
        batches.extend(batch for batch, _ in numbered_batches(data, size))
    for batch in batches:
        again = pa.ipc.open_stream(write_stream(batch.rows)).read_next_batch()
        assert again.num_rows == batch.rows.num_rows > 0
        split = Plan("y", "regression").examples(batch)
        assert len(split.places) + len(split.unusable) == batch.rows.num_rows


@fuzz
@given(st.sampled_from([b"", CONTINUATION, hello(), b"{"]), st.binary(), st.integers(1, 64))
def test_fuzz_any_bytes(start, rest, size):
    survive(start + rest, size)


@fuzz
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(0, 4000), st.binary(min_size=1, max_size=4)), max_size=3),
)
def test_fuzz_damaged_streams(seed, changes):
    data = bytearray(seed)
    for place, new in changes:
        data[place % len(seed) : place % len(seed) + len(new)] = new
    survive(bytes(data), 4096)


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)


@settings(fuzz, max_examples=150)
@given(st.lists(st.dictionaries(st.sampled_from(["x", "y", "", "x.a"]), values), max_size=5))
def test_fuzz_every_json_object_is_one_row(rows):
    assert [number for number, _ in read(lines(*rows))] == list(range(len(rows)))
    survive(lines(*rows), 4096)
