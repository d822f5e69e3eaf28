"""`train --solver dual` and the commands that follow it."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import classification_table, cli, cli_error, regression_table, write_parquet
from tnkf_stream import DualTNKFRegressor, SnapshotStore

FIXED = ["--solver", "dual", "--gamma", 1, "--sigma2", 1, "--noise-variance", 0.1]


@pytest.fixture
def data(tmp_path):
    return write_parquet(tmp_path / "rows.parquet", regression_table(150))


@pytest.fixture
def db(tmp_path):
    return tmp_path / "model.db"


def learned(db):
    return SnapshotStore(db).load().__getstate__()["learned"]


def test_unrounded_flags_give_the_closed_form(tmp_path, db):
    x = np.random.default_rng(0).normal(size=37)
    y = np.sin(x) + 2
    data = write_parquet(tmp_path / "sine.parquet", pa.table({"x": x, "y": y}))
    cli("train", data, "--db", db, *FIXED, "--eps", 0, "--max-rank", "none", "--no-scale")
    cli("predict", data, "--db", db, "-o", tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet")
    kernel = np.exp(-((x[:, None] - x) ** 2) / 2)
    dual = kernel + np.eye(37)
    covariance = np.linalg.inv(np.eye(37) / 0.1 + dual @ dual / 0.1)
    mean = kernel @ covariance @ dual @ (y - y.mean()) / 0.1 + y.mean()
    np.testing.assert_allclose(found["prediction"], mean, rtol=1e-6)
    variance = np.diag(kernel @ covariance @ kernel) + 0.1
    np.testing.assert_allclose(found["variance"], variance, rtol=1e-6)


@pytest.mark.parametrize(
    "flags", [[], ["--eps", "m=0.001,c=0.01,P=0.05", "--max-rank", "c=4,k=none"]]
)
def test_resuming_gives_the_unbroken_model_and_needs_no_file(tmp_path, data, db, flags):
    whole = cli("train", data, "--db", tmp_path / "whole.db", *FIXED, *flags, "--json").json
    assert (
        cli("train", data, "--db", db, *FIXED, *flags, "--limit", 41, "--json").json["rows"] == 41
    )
    data.unlink()
    cli("resume", "--db", db, "--limit", 50, "--snapshot-every", 7)
    resumed = cli("resume", "--db", db, "--json").json
    assert resumed["rows"] == whole["rows"] == 150
    assert resumed["metrics"] == pytest.approx(whole["metrics"])
    np.testing.assert_equal(learned(db), learned(tmp_path / "whole.db"))


def test_no_flags_choose_settings_and_say_which(tmp_path, db):
    table = classification_table(500)
    train = write_parquet(tmp_path / "train.parquet", table[:300])
    result = cli("train", train, "--db", db, "--solver", "dual")
    assert "gamma=" in result.err
    assert "no estimate" not in result.out + result.err
    test = write_parquet(tmp_path / "test.parquet", table[300:])
    assert cli("score", test, "--db", db, "--json").json["metrics"]["accuracy"] > 0.8


def test_a_running_error_in_anchor_order_comes_with_a_warning(tmp_path, db):
    data = write_parquet(tmp_path / "rows.parquet", classification_table(64))
    for result in (
        cli("train", data, "--db", db, *FIXED, "--max-rank", 1),
        cli("info", "--db", db),
    ):
        text = " ".join((result.out + result.err).split())
        assert "no estimate" in text
        assert "--shuffle" not in text


def test_rows_without_a_target_are_counted_once_with_their_place(tmp_path, db):
    data = tmp_path / "rows.csv"
    data.write_text("x,y\n" + "".join(f"{i / 7},{'' if i == 9 else i / 3}\n" for i in range(30)))
    assert "line 11" in cli_error("train", data, "--db", db, *FIXED, "--on-error", "fail")
    cli("train", data, "--db", db, *FIXED, "--limit", 10)
    summary = cli("resume", "--db", db, "--json").json
    assert (summary["rows"], summary["skipped"]) == (29, 1)


def test_an_early_stop_ends_the_run_for_good(data, db):
    stop = ["--stop-residual", 1, "--stop-patience", 4]
    rows = cli("train", data, "--db", db, *FIXED, *stop, "--json").json["rows"]
    assert 4 <= rows < 150
    assert cli("resume", "--db", db, "--json").json["rows"] == rows


def test_a_runaway_keeps_the_last_good_snapshot(data, db):
    flags = ["--forgetting", 0.05, "--snapshot-every", 5, "--quiet"]
    assert "ran away" in cli_error("train", data, "--db", db, *FIXED, *flags)
    model = SnapshotStore(db).load()
    assert model.n_rows in range(5, 150, 5)
    assert np.isfinite(model.predict_one({}))


def test_what_a_dual_model_cannot_take_is_refused_with_the_reason(data, db):
    assert "read twice" in cli_error("train", "tcp://127.0.0.1:0", "--db", db, *FIXED)
    cli("train", data, "--db", db, *FIXED, "--limit", 5)
    assert "only the rows that it was started on" in cli_error("resume", data, "--db", db)


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--eps", "c"),
        ("--eps", "q=0.1"),
        ("--eps", "c=0.1,c=0.2"),
        ("--eps", "2"),
        ("--max-rank", "P=0"),
    ],
)
def test_a_bad_rounding_flag_is_named(data, db, flag, text):
    message = cli_error("train", data, "--db", db, *FIXED, flag, text)
    assert flag.lstrip("-") in message.replace("_", "-")


def test_a_model_saved_from_python_is_scored_and_described(data, db):
    table, model = pq.read_table(data), DualTNKFRegressor(gamma=1, sigma2=1, noise_variance=0.1)
    target = table.column_names[-1]
    model.learn_many(table.drop_columns(target), table[target])
    SnapshotStore(db).save(model)
    assert cli("score", data, "--db", db, "--target", target, "--json").json["rows"] == 150
    assert "dual" in cli("info", "--db", db).out
