import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tnkf_stream.cluster.routing import Router
from tnkf_stream.features.keys import group_rows, key_text


@pytest.mark.parametrize(
    ("column", "key"),
    [
        (pa.array([7], pa.uint8()), "7"),
        (pa.array([7.0]), "7"),
        (pa.array([-0.0]), "0"),
        (pa.array([0.1], pa.float32()), "0.1"),
        (pa.array([16_777_216.0], pa.float32()), "16777216"),
        (pa.array([2**63 - 1]), "9223372036854775807"),
        (pa.array(["9223372036854775807.0"]), "9223372036854775807"),
        (pa.array([Decimal("7.00")]), "7"),
        (pa.array([Decimal("7.50")]), "7.5"),
        (pa.array(["7"]).dictionary_encode(), "7"),
        (pa.array([" 7 "], pa.large_string()), "7"),
        (pa.array(["7"], pa.string_view()), "7"),
        (pa.array([b"7"]), "7"),
        (pa.array([b"\xff\x00"]), "ff00"),
        (pa.array(["007"]), "007"),
        (pa.array(["1.10"]), "1.10"),
        (pa.array([True]), "true"),
        (pa.array(["True"]), "true"),
        (pa.array(["Zürich'; --"]), "Zürich'; --"),
        (pa.array([dt.date(2024, 2, 29)]), "2024-02-29"),
        (pa.array([dt.datetime(2024, 2, 29, 8)], pa.timestamp("ns")), "2024-02-29T08:00:00"),
        (pa.array(["2024-02-29 08:00:00"]), "2024-02-29T08:00:00"),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), str(uuid.UUID(int=1))),
    ],
)
def test_a_key_reads_the_same_from_any_type(column, key):
    assert group_rows(column)[0].keys == [key]
    assert key_text(key) == key


@pytest.mark.parametrize(
    "column",
    [
        pa.nulls(2),
        pa.array([np.nan, np.inf, None]),
        pa.array(["", "  ", "a\0b", "k" * 1001, None]),
        pa.array([[7]]),
        pa.array([2**62], pa.timestamp("s")),
        pa.array([2**31 - 1], pa.date32()),
        pa.array([], pa.int64()),
    ],
)
def test_rows_without_a_usable_key_are_left_out(column):
    groups, order = group_rows(column)
    assert (groups.keys, order.tolist()) == ([], [])


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.lists(st.none() | st.integers(0, 9), max_size=30), max_size=4), st.integers(1, 4)
)
def test_each_key_goes_to_one_worker_with_its_rows_in_order(batches, workers):
    router, owners = Router(workers), {}
    for batch in batches:
        groups, order = group_rows(pa.array(batch, pa.int64()))
        found = {}
        for worker, part, rows in router.split(groups):
            for key, start, end in part.spans():
                assert owners.setdefault(key, worker) == worker
                found[int(key)] = order[rows[start:end]].tolist()
        keys = set(batch) - {None}
        assert found == {key: [row for row, k in enumerate(batch) if k == key] for key in keys}


def test_few_keys_are_split_evenly():
    groups, _ = group_rows(pa.array(list(range(64)) * 3))
    assert [len(rows) for _, _, rows in Router(2).split(groups)] == [96, 96]
