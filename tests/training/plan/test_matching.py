import pyarrow as pa
import pytest

from tests.sources.support import read, values
from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.names import find_column
from tnkf_stream.training.plan.matching import ColumnMatcher, respell
from tnkf_stream.training.plan.roles import Plan

OLD_PLAN = Plan("y", "regression")  # It has no conventions, only the model's kinds.


def match(features, **columns):
    matcher = ColumnMatcher(features, ["y"], "new.csv", OLD_PLAN.known(features))
    return matcher.match(Batch(pa.record_batch(columns))).rows


def test_an_exact_name_wins_over_a_like_one(caplog):
    assert match({"a": "number"}, A=[1], a=[2], Y=[3]).to_pylist() == [{"A": 1, "a": 2, "y": 3}]
    assert "'Y' as 'y'" in caplog.text


def test_a_name_that_could_be_either_of_two_is_neither():
    assert respell(["AB"], {"a_b", "ab"}) == ["AB"]


def test_missing_and_retyped_columns_are_reported(caplog):
    features = {"a": "number", "b": "number", "c": "time", "zip": "category", "d": "category"}
    match(features, a=["big"], c=[7], zip=[1234], d=["2.5"])
    assert [message.partition(";")[0] for message in caplog.messages] == [
        "new.csv: 'big' in column 'a' is not a number",
        "new.csv: '7' in column 'c' is not a date",
        "new.csv: no column 'b'",
        "new.csv: column 'd' holds numbers or dates where the model learned categories",
    ]


def test_data_that_shares_no_feature_is_refused():
    with pytest.raises(InputError, match="shares no feature"):
        match({"a": "number"}, b=[1], y=[2])


@pytest.mark.parametrize(
    ("kind", "cells", "expected"),
    [
        ("number", ["Y", "n"], [True, False]),
        ("number", ["1", "Y"], ["1", "Y"]),
        ("number", ["12.5 kg"], [12.5]),
        ("number", ["1.250", "2,5"], [1250, 2.5]),
        ("category", ["N", "2015-01"], ["N", "2015-01"]),
        ("time", ["45293.5"], ["2024-01-02T12:00:00"]),
        ("time", ["13:45"], [pa.scalar(49_500, pa.time32("s")).as_py()]),
    ],
)
def test_a_model_without_conventions_goes_on_guessing(text_file, kind, cells, expected):
    path = text_file("x;y\n" + "".join(f"{cell};1\n" for cell in cells))
    assert [row["x"] for row in values(read(path, known=OLD_PLAN.known({"x": kind})))] == expected


def test_a_wrong_name_gets_a_suggestion():
    with pytest.raises(InputError, match=r"--target 'prize' .* did you mean 'price'\?"):
        find_column("prize", ["area", "price"], "--target")
