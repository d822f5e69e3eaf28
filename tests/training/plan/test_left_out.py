import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.sources.support import read
from tnkf_stream.training.plan.choosing import choose_plan
from tnkf_stream.training.plan.left_out import columns_to_leave_out
from tnkf_stream.training.plan.settings import Settings

N = 200
MIXED = np.random.default_rng(0).permutation(N)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("Id", MIXED * 3, "a row id"),
        ("customer_id", MIXED, "a row id"),
        ("PassengerId", MIXED.astype(float), "a row id"),
        ("instant", range(1, N + 1), "a row id"),
        ("ticket", [f"T-{n}" for n in MIXED], "a row id"),
        ("review", [f"it was not worth the {n % 150} euros" for n in MIXED], "free text"),
        ("x", range(N), None),
        ("hour", range(N), None),
        ("altitude", range(100, 100 + N), None),
        ("position", np.linspace(0, 1, N), None),
        ("weight", MIXED * 1013, None),
        ("humid", MIXED, None),
        ("store_id", MIXED % 9, None),
        ("index", MIXED / 7, None),
        ("street", [f"Long Road {n % 60}" for n in MIXED], None),
        ("answer", ["I do not agree with it at all", "I agree with all of it"] * (N // 2), None),
        ("amount", [f"{n}.5" for n in MIXED], None),
        ("at", [f"2024-01-01 {n // 60:02}:{n % 60:02}" for n in MIXED], None),
        ("late", [None] * N, None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_left_out(name, cells, reason):
    assert columns_to_leave_out(pa.record_batch({name: pa.array(cells)})).get(name) == reason


@pytest.mark.parametrize(
    ("method", "name", "left_out"),
    [
        ("to_parquet", None, "__index_level_0__"),
        ("to_parquet", "k", "k"),
        ("to_csv", None, "Unnamed: 0"),
    ],
)
def test_a_pandas_index_is_left_out(tmp_path, method, name, left_out):
    frame = pd.DataFrame({"x": [1, 2, 3], "y": [2, 4, 8]}, pd.Index([7, 2, 5], name=name))
    getattr(frame, method)(tmp_path / "t")
    assert columns_to_leave_out(read(tmp_path / "t")[0].rows) == {left_out: "a pandas index"}


def test_a_named_index_that_repeats_is_a_feature_but_no_target(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 3], "y": [2, 4.5, 8]}, pd.Index(["a", "b", "a"], name="shop"))
    frame.to_parquet(tmp_path / "t")
    plan = choose_plan(Settings(), read(tmp_path / "t")[0].rows)
    assert (plan.target, plan.ignored) == ("y", [])


def test_ids_that_repeat_are_features():
    users = np.random.default_rng(0).integers(0, 100_000, 10_000)
    rows = pa.record_batch({"user_id": users, "shop": [f"s{user}" for user in users]})
    assert columns_to_leave_out(rows) == {}


def test_an_id_that_comes_again_only_later_is_a_feature():
    rows = pa.record_batch({"shop": [f"s{n}" for n in MIXED], "index": range(N)})
    assert set(columns_to_leave_out(rows)) == {"shop", "index"}
    assert set(columns_to_leave_out(rows, later=[rows])) == {"index"}


def test_a_count_without_a_header_is_a_row_id_unless_it_is_the_only_feature():
    rows = pa.record_batch({"column_1": range(N), "column_2": MIXED / 7, "column_3": MIXED % 2})
    assert columns_to_leave_out(rows) == {"column_1": "a row id"}
    assert columns_to_leave_out(rows.select([0, 1])) == {}
