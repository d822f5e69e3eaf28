import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tests.support import (
    classification_table,
    cli,
    cli_error,
    needs_ray,
    regression_table,
    stored,
    write_parquet,
)
from tnkf_stream import SnapshotStore, TNKFRegressor
from tnkf_stream.store.codec import encode


def test_train_equals_the_estimator_row_by_row(data):
    result = cli("train", data, "--json")
    model, errors = TNKFRegressor(), []
    for row in regression_table().to_pylist():
        y = row.pop("y")
        errors.append(y - model.predict_one(row))
        model.learn_one(row, y)
    assert (result.json["rows"], result.json["skipped"]) == (400, 0)
    assert list(result.json["metrics"]) == ["rmse", "mae", "r2", "nll", "coverage"]
    assert result.json["metrics"]["mae"] == pytest.approx(np.abs(errors[2:]).mean(), rel=1e-4)
    assert stored("tnkf.db") == encode(model.__getstate__())
    assert "Target: 'y'" in result.err
    assert "Task: regression" in result.err


def test_flags_override_the_settings_file(data):
    Path("settings.json").write_text(json.dumps({"rank": 3, "seed": 5, "ignore": ["x2"]}))
    flags = ["--rank", 2, "--n-basis", 5, "--kernel", "rbf", "--width", 1.5, "--n-neighbors", 0]
    flags += ["--forgetting", 0.99, "--noise-variance", 0.1, "--categorical", "X1"]
    flags += ["--block-size", 128]
    cli("train", data, "--config", "settings.json", "--limit", 20, *flags)
    info = cli("info", "--json").json
    assert info["settings"] == {
        "rank": 2,
        "seed": 5,
        "n_basis": 5,
        "block_size": 128,
        "kernel": "rbf",
        "width": 1.5,
        "series": [],
        "periods": [],
        "holidays": None,
        "n_neighbors": 0,
        "forgetting": 0.99,
        "noise_variance": 0.1,
        "categorical": ["x1"],
        "time": None,
        "ahead": None,
        "budget_mb": 128,
    }
    assert info["columns"] == {"x0": "number", "x1": "category"}


def test_snapshots_fall_on_multiples_and_the_last_few_are_kept(data):
    cli("train", data, "--snapshot-every", 70, "--keep", 4, "--limit", 100)
    cli("resume")
    kept = cli("snapshots", "--json").json["snapshots"]
    assert [each["rows"] for each in kept] == [210, 280, 350, 400]


def test_snapshots_by_time(data):
    cli("train", data, "--snapshot-seconds", 0, "--keep", 50, "--limit", 100)
    assert len(SnapshotStore().list()) > 3


def test_a_model_is_replaced_only_on_request(data):
    cli("train", data, "--limit", 30)
    before = Path("tnkf.db").read_bytes()
    assert "--overwrite" in cli_error("train", data)
    assert Path("tnkf.db").read_bytes() == before
    assert cli("train", data, "--limit", 20, "--overwrite", "--json").json["rows"] == 20


@pytest.fixture
def flawed():
    rows = [f"{index % 7 / 3},{index % 5 + 0.5}" for index in range(60)]
    rows[40], rows[45] = "1.5,", "1.5,oops"
    Path("flawed.csv").write_text("\n".join(["x,y", *rows]))
    return "flawed.csv"


def test_unusable_rows_are_counted_with_their_places(flawed):
    result = cli("train", flawed, "--json")
    assert (result.json["rows"], result.json["skipped"]) == (58, 2)
    assert result.json["first_skipped"] == [
        {"where": "flawed.csv line 42", "reason": "the target is missing"},
        {"where": "flawed.csv line 47", "reason": "the target 'oops' is not a finite number"},
    ]
    assert "flawed.csv line 42" in result.err


def test_a_failed_overwrite_keeps_the_old_model(data, flawed):
    cli("train", data, "--limit", 30)
    before = stored("tnkf.db")
    assert "line 42" in cli_error("train", flawed, "--overwrite", "--on-error", "fail")
    assert stored("tnkf.db") == before


def test_a_failed_start_does_not_block_a_retry(flawed):
    cli_error("train", flawed, "--on-error", "fail")
    assert cli("train", flawed, "--json").json["rows"] == 58


def test_a_huge_target_gives_strict_json():
    table = regression_table(60)
    targets = table["y"].to_numpy().copy()
    targets[40] = 1e300
    write_parquet("huge.parquet", table.set_column(3, "y", pa.array(targets)))
    metrics = cli("train", "huge.parquet", "--json").json["metrics"]
    assert metrics["rmse"] == pytest.approx(1e300 / 58**0.5)


def test_a_sorted_file_is_noticed_and_shuffling_mends_it():
    write_parquet("sorted.parquet", classification_table().sort_by("label"))
    write_parquet("other.parquet", classification_table(seed=1))
    assert "same label" in cli("train", "sorted.parquet", "--limit", 50).err
    assert "metrics flatter" in cli("resume").err
    assert "--shuffle" in cli("train", "sorted.parquet", "--overwrite").err
    assert "--shuffle" not in cli("train", "sorted.parquet", "--shuffle", "--overwrite").err
    assert cli("score", "other.parquet", "--json").json["metrics"]["accuracy"] > 0.9


def test_a_sorted_file_is_read_on_until_its_task_is_clear():
    table = pa.table({"x": np.linspace(0, 1, 12_000), "y": [0] * 11_000 + [1] * 1000})
    result = cli("train", write_parquet("sorted.parquet", table), "--limit", 5, "--json")
    assert result.json["task"] == "classification"


def test_a_name_cannot_steer_the_terminal():
    write_parquet("odd.parquet", regression_table(40).rename_columns(["\x1b[2J", "[b]", "c", "y"]))
    results = cli("train", "odd.parquet"), cli("info")
    assert all("\x1b" not in each.out + each.err for each in results)
    assert "[b]" in results[1].out


def test_quiet_says_nothing_when_all_is_well(data, trained):
    assert cli("train", data, "--limit", 10, "-q").err == ""


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--target", "x00"], "did you mean 'x0'"),
        (["--features", "x0,z"], "'z'"),
        (["--ignore", "x0,x1,x2"], "no feature"),
        (["--target", "x0", "--features", "x0"], "different columns"),
        (["--task", "ranking"], "--task"),
        (["--limit", "-1"], "--limit"),
        (["--rank", "99"], "rank"),
        (["--forgetting", "2"], "--forgetting"),
        (["--width", "nan"], "--width"),
        (["--snapshot-seconds", "nan"], "--snapshot-seconds"),
        (["--kernel", "poly"], "kernel"),
        (["--gamma", "1"], "--solver dual"),
        (["--solver", "dual", "--rank", "3"], "--solver grid"),
        (["--solver", "dual", "--shuffle"], "--shuffle"),
        (["--memory-mb", "64"], "--key"),
        pytest.param(["--workers", "2"], "--key", marks=needs_ray),
        (["--config", "absent.json"], "absent.json"),
        (["--db", "no/such/folder.db"], "no/such"),
        (["--rnak", "3"], "--rank"),
    ],
)
def test_a_mistake_is_named_and_makes_no_store(data, arguments, cause):
    assert cause in cli_error("train", data, *arguments)
    assert not Path("tnkf.db").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "not a JSON"),
        ("[]", "object"),
        ('{"rnak": 3}', "'rnak'"),
        ('{"rank": "x"}', "rank must be"),
    ],
)
def test_a_bad_settings_file_is_named(data, text, cause):
    Path("settings.json").write_text(text)
    assert cause in cli_error("train", data, "--config", "settings.json")


def test_data_with_nothing_to_learn_is_refused():
    assert "absent.parquet" in cli_error("train", "absent.parquet")
    assert "no rows" in cli_error("train", write_parquet("empty.parquet", regression_table(0)))
    blank = pa.table({"x": [1.5, 2.5], "y": pa.nulls(2, pa.float64())})
    assert "no value" in cli_error("train", write_parquet("blank.parquet", blank))
    assert not Path("tnkf.db").exists()
