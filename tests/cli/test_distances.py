"""How far ahead rows lie, and the shape of the answers."""

import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import classification_table, cli, cli_error, wandering_table, write_parquet
from tnkf_stream import SnapshotStore


def predicted(table, *flags):
    cli("predict", write_parquet("new.parquet", table), "-o", "out.parquet", *flags)
    return pq.read_table("out.parquet").to_pydict()


def test_predict_assumes_far_and_train_says_what_that_costs():
    said = cli("train", write_parquet("a.parquet", wandering_table())).out
    assert "next row" in said
    assert "far ahead" in said
    assert "far ahead" in cli("info").out
    near, *_, far = cli("info", "--json").json["horizons"]
    assert (near["ahead"], far["ahead"]) == (1, None)
    assert far["metrics"]["rmse"] > 2 * near["metrics"]["rmse"]

    model = SnapshotStore("tnkf.db").load()
    for flags, ahead in (((), math.inf), (("--ahead", "far"), math.inf), (("--ahead", 1), 1)):
        answer = predicted(pa.table({"x": [0.5]}), *flags)["prediction"]
        assert answer == [model.predict_dist_one({"x": 0.5}, ahead=ahead).mu]
    scores = [cli("score", "a.parquet", "--json", *flags).json for flags in ((), ("--ahead", 1))]
    assert scores[0]["metrics"] != scores[1]["metrics"]
    assert "--ahead must be" in cli_error("score", "a.parquet", "--ahead", "soon")


def test_a_named_time_is_kept_although_it_looks_like_a_row_id():
    table = wandering_table(600).add_column(0, "id", pa.array(range(600)))
    cli(
        "train",
        write_parquet("a.parquet", table),
        "--time",
        "ID",
        "--features",
        "x",
        "--budget-mb",
        2,
    )
    report = cli("info", "--json").json
    assert (report["learner"]["time"], report["settings"]["budget_mb"]) == ("id", 2)
    soon, late = predicted(pa.table({"id": [600, 9000], "x": [0.0, 0.0]}))["variance"]
    assert late > 2 * soon


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (("--time", "nope"), "--time"),
        (("--time", "shop"), "needs dates or numbers"),
        (("--time", "t", "--ignore", "t"), "is a feature"),
        (("--time", "t", "--solver", "dual"), "only to --solver grid"),
    ],
)
def test_a_time_that_cannot_be_used_is_an_error(text_file, flags, error):
    assert error in cli_error("train", text_file("t,shop,y\n1,a,.5\n2,b,.7\n"), *flags)


@pytest.mark.parametrize("key", [(), ("--key", "k")])
def test_intervals_keep_their_shape_and_more_columns_come_on_request(key):
    random = np.random.default_rng(0)
    table = pa.table({"k": ["a"] * 600, "x": random.random(600), "y": random.lognormal(size=600)})
    cli("train", write_parquet("a.parquet", table), *key)
    assert not {"quantile_0.5", "model_variance"} & predicted(table).keys()
    found = predicted(table, "--quantiles", "0.025,0.5", "--model-variance")
    assert found["quantile_0.025"] == pytest.approx(found["lower"])
    assert min(found["lower"]) >= 0
    assert np.mean(found["quantile_0.5"]) < 0.9 * np.mean(found["prediction"])
    assert np.less(found["model_variance"], found["variance"]).all()
    y = table["y"].to_numpy()
    covered = np.mean((found["lower"] <= y) & (y <= found["upper"]))
    assert cli("score", "a.parquet", "--json").json["metrics"]["coverage"] == covered
    assert "--quantiles must be" in cli_error("predict", "a.parquet", "--quantiles", "50")


def test_score_gives_the_auc_of_two_classes(trained, data):
    roc_auc_score = pytest.importorskip("sklearn.metrics").roc_auc_score
    cli("train", write_parquet("a.parquet", classification_table(100)))
    table = classification_table(300, seed=1)
    expected = roc_auc_score(np.equal(table["label"], "low"), predicted(table)["probability_low"])
    assert cli("score", "new.parquet", "--json").json["metrics"]["auc"] == pytest.approx(expected)
    assert "auc" not in cli("score", "new.parquet", "--db", trained, "--model", "bands").out
    assert "regression" in cli_error("predict", data, "--quantiles", "0.5")


def test_rare_features_are_neither_refused_nor_reported(text_file):
    random = np.random.default_rng(0)
    rows = [
        {"common": random.random(), f"w{word}": 1, "y": word % 2 + random.normal(0, 0.1)}
        for word in random.integers(300, size=2000)
    ]
    cli("train", text_file("\n".join(map(json.dumps, rows)), "a.jsonl"), "--target", "y")
    listed = cli("info", "--json").json["columns"]
    rare = [word for word in range(300) if f"w{word}" not in listed][:40]
    new = text_file("\n".join(json.dumps({f"w{word}": 1}) for word in rare), "new.jsonl")
    result = cli("predict", new, "--output-format", "jsonl")
    answers = [json.loads(line)["prediction"] for line in result.out.splitlines()]
    assert np.corrcoef(answers, np.remainder(rare, 2))[0, 1] > 0.8
    assert not result.err
