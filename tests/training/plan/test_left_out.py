import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.sources.support import read
from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.names import find_column
from tnkf_stream.training.plan.left_out import columns_to_leave_out
from tnkf_stream.training.plan.matching import ColumnMatcher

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


def match(features, **columns):
    return ColumnMatcher(features, ["y"], "new.csv").match(Batch(pa.record_batch(columns))).rows


def test_an_exact_name_wins_over_a_like_one(caplog):
    assert match({"a": "number"}, A=[1], a=[2], Y=[3]).to_pylist() == [{"A": 1, "a": 2, "y": 3}]
    assert "'Y' as 'y'" in caplog.text


def test_missing_and_retyped_columns_are_reported(caplog):
    features = {"a": "number", "b": "number", "c": "time", "zip": "category", "d": "number"}
    match(features, a=["big"], c=[7], zip=[1234], d=["2.5"])
    assert caplog.messages == [
        "new.csv: no column 'b'; counted as missing values",
        "new.csv: column 'a' holds categories where the model learned numbers",
        "new.csv: column 'c' holds numbers where the model learned dates",
    ]


def test_data_that_shares_no_feature_is_refused():
    with pytest.raises(InputError, match="shares no feature"):
        match({"a": "number"}, b=[1], y=[2])


def test_flags_take_the_spelling_that_the_model_learned():
    rows = match(
        {"sold": "number", "side": "category"}, sold=["Y", "n", None], side=["N", "S", "N"]
    )
    assert rows.to_pydict() == {"sold": ["true", "false", None], "side": ["N", "S", "N"]}


def test_a_lone_measurement_loses_its_unit_where_the_model_learned_numbers():
    assert match({"mass": "number"}, mass=["12.5 kg"])[0].to_pylist() == ["12.5"]


def test_a_letter_among_numbers_is_no_flag():
    assert match({"chromosome": "number"}, chromosome=["1", "Y"])[0].to_pylist() == ["1", "Y"]


def test_serial_numbers_are_dates_where_the_model_learned_dates():
    rows = match({"at": "time"}, at=[45293.5, None])
    assert rows[0].to_pylist() == [dt.datetime(2024, 1, 2, 12), None]


def test_a_wrong_name_gets_a_suggestion():
    with pytest.raises(InputError, match=r"--target 'prize' .* did you mean 'price'\?"):
        find_column("prize", ["area", "price"], "--target")
