"""`--weight`, from files and from a pipe."""

import json

import numpy as np
import pyarrow as pa
import pytest

from tests.support import cli, cli_error, cli_process, regression_table, stored, write_parquet
from tnkf_stream import SnapshotStore, TNKFRegressor
from tnkf_stream.store.codec import encode

WEIGHTS = np.random.default_rng(3).choice([0, 0.5, 4], 200)
TABLE = regression_table(200).append_column("w", pa.array(WEIGHTS))


def test_files_and_pipes_learn_as_the_estimator_does_with_those_weights():
    report = cli("train", write_parquet("a.parquet", TABLE), "--weight", "W", "--json").json
    assert (report["target"], report["rows"], report["skipped"]) == ("y", (WEIGHTS > 0).sum(), 0)
    model = TNKFRegressor()
    model.learn_many(TABLE.drop_columns(["y", "w"]), TABLE["y"], WEIGHTS)
    assert stored("tnkf.db") == encode(model.__getstate__())

    with cli_process("train", "-", "--weight", "w", "--db", "pipe.db", "--json", stdin=-1) as pipe:
        out, _ = pipe.communicate("".join(json.dumps(row) + "\n" for row in TABLE.to_pylist()))
    assert stored("pipe.db") == stored("tnkf.db")
    assert json.loads(out)["metrics"] == report["metrics"]

    rows = TABLE.filter(WEIGHTS > 0)
    before, errors = TNKFRegressor(), []
    for row in rows.to_pylist():
        y, w = row.pop("y"), row.pop("w")
        errors.append(abs(y - before.predict_one(row)))
        before.learn_one(row, y, w)
    expected = np.average(errors[2:], weights=rows["w"].to_numpy()[2:])
    assert report["metrics"]["mae"] == pytest.approx(expected)


def test_score_is_weighted_where_the_data_has_weights():
    cli("train", write_parquet("a.parquet", TABLE), "--weight", "w")
    bare = write_parquet("bare.parquet", TABLE.drop_columns("w"))
    rows = cli("predict", bare, "--output-format", "jsonl").out.splitlines()
    errors = np.abs([json.loads(row)["prediction"] for row in rows] - TABLE["y"].to_numpy())
    weighted, plain = cli("score", "a.parquet", "--json"), cli("score", bare, "--json")
    assert weighted.json["metrics"]["mae"] == pytest.approx(np.average(errors, weights=WEIGHTS))
    assert plain.json["metrics"]["mae"] == pytest.approx(errors.mean())
    assert "all rows count alike" in plain.err
    assert "the weight" in cli_error("resume", bare)


def test_each_key_gets_its_weights():
    keyed = TABLE.append_column("k", pa.array(["a", "b"] * 100))
    cli("train", write_parquet("a.parquet", keyed), "--weight", "w", "--key", "k")
    model, own = TNKFRegressor(), TABLE.take(np.arange(0, 200, 2))
    model.learn_many(own.drop_columns(["y", "w"]), own["y"], own["w"])
    learned = SnapshotStore("tnkf.db").load(key="a")
    assert encode(learned.__getstate__()) == encode(model.__getstate__())


def test_tune_weighs_its_errors_and_keeps_the_columns():
    spoiled = np.where(np.arange(200) % 2, TABLE["y"], TABLE["y"].to_numpy() + 30)
    table = TABLE.drop_columns(["y", "w"]).append_column("y", pa.array(spoiled))
    table = table.append_column("w", pa.array([1e-6, 1.0] * 100))
    flags = ("--weight", "w", "--time", "x2", "--trials", 1, "--json")
    report = cli("tune", write_parquet("a.parquet", table), *flags).json
    assert report["settings"].items() >= {"weight": "w", "time": "x2"}.items()
    assert report["metrics"]["rmse"] < 5  # Unweighted, it could not be below 15.


def test_a_bad_weight_is_a_skipped_row(text_file):
    path = text_file("x,w,y\n1,1,.5\n2,-1,.6\n3,,.7\n4,heavy,.8\n5,0,\n6,2,.9\n7,3,.1\n")
    report = cli("train", path, "--weight", "w", "--json").json
    assert (report["rows"], report["skipped"]) == (3, 3)
    assert all(row["reason"].startswith("the weight") for row in report["first_skipped"])


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (("--weight", "nope"), "--weight"),
        (("--weight", "y", "--target", "y"), "another role"),
        (("--weight", "w", "--solver", "dual"), "only to --solver grid"),
        (("--weight", "w"), "no rows with a weight above 0"),
    ],
)
def test_a_weight_that_cannot_be_used_is_an_error(text_file, flags, error):
    assert error in cli_error("train", text_file("x,w,y\n1,0,.5\n2,0,.7\n"), *flags)
