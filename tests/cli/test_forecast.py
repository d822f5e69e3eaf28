"""`forecast`, and what the other commands say of a series."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import cli, cli_error, regression_table, write_parquet
from tnkf_stream import SnapshotStore

DAYS = pd.date_range("2023-01-01", periods=134)


def rows_of(result):
    return list(csv.DictReader(io.StringIO(result.out)))


@pytest.fixture
def later():
    """Train on 120 days of three shops, and return the next fortnight's rows."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"day": DAYS.repeat(3).date, "shop": ["a", "b", "=c"] * 134})
    rows["offer"] = rng.integers(2, size=402)
    weekend = DAYS.repeat(3).day_of_week >= 5
    rows["sold"] = np.tile([40, 50, 60], 134) + 9 * weekend + 6 * rows.offer + rng.normal(size=402)
    rows[:360].to_csv("past.csv", index=False)
    rows[360:].to_csv("later.csv", index=False)
    said = cli("train", "past.csv").err
    assert "Time: 'day' in steps of 1 day. Series: 3, by 'shop'. Periods: 7." in said
    return rows[360:]


def test_it_needs_no_data_and_says_what_is_missing(later):
    result = cli("forecast", "--steps", "2", "--quantiles", "0.1")
    rows = rows_of(result)
    assert list(rows[0]) == [
        "shop",
        "day",
        "prediction",
        "variance",
        "lower",
        "upper",
        "quantile_0.1",
    ]
    assert [(row["shop"], row["day"]) for row in rows[:3]] == [
        ("a", "2023-05-01"),
        ("a", "2023-05-02"),
        ("b", "2023-05-01"),
    ]
    assert "not given 'offer'" in result.err
    same = SnapshotStore("tnkf.db").load().forecast(2)["prediction"].to_pylist()
    assert [float(row["prediction"]) for row in rows] == pytest.approx(same)


def test_inputs_that_are_given_count_for_the_series_that_is_named(later):
    result = cli("forecast", "later.csv", "--steps", "14", "--series", "b")
    found = [float(row["prediction"]) for row in rows_of(result)]
    assert np.abs(found - later.sold[later.shop == "b"]).mean() < 2
    assert "not given" not in result.err


def test_it_draws_and_so_does_the_report(later):
    pytest.importorskip("matplotlib")
    cli("forecast", "--steps", "7", "--plot", "next.svg", "-o", "next.parquet")
    cli("plot", "-o", "report.svg")
    assert len(pd.read_parquet("next.parquet")) == 21
    for name in ("next.svg", "report.svg"):
        assert "Forecast of a" in Path(name).read_text()


def test_score_sets_the_seasonal_naive_beside_the_model(later):
    past = pd.read_csv("past.csv").sold.to_numpy()
    errors = np.tile(past[-21:], 2) - later.sold
    metrics = cli("score", "later.csv", "--json").json["metrics"]
    assert metrics["naive_mae"] == pytest.approx(errors.abs().mean())
    assert metrics["naive_rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert metrics["rmse"] < 0.6 * metrics["naive_rmse"]


def test_flags_override_and_a_keys_learner_forecasts_within_the_target_range(later):
    flags = "--key", "shop", "--periods", "7,14", "--target-range", "0,52", "--db", "keyed.db"
    cli("train", "past.csv", *flags)
    assert cli("info", "--key", "a", "--db", "keyed.db", "--json").json["learner"]["periods"] == [
        7,
        14,
    ]
    rows = rows_of(cli("forecast", "later.csv", "--steps", "7", "--key", "a", "--db", "keyed.db"))
    assert max(float(row["upper"]) for row in rows) == 52
    assert "--key" in cli_error("forecast", "--steps", "7", "--db", "keyed.db")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["forecast", "--steps", "0"], "steps must be"),
        (["forecast", "--steps", "1", "--series", "z"], "no series 'z'"),
        (["forecast", "--steps", "1", "--plot", "next.gif"], ".png"),
        (["forecast", "--steps", "1", "-o", "tnkf.db"], "would replace"),
        (["forecast", "past.csv", "--steps", "1"], "no row of the inputs"),
        (
            ["train", "past.csv", "--db", "new.db", "--series", "shoop"],
            "'shoop' is not in the data",
        ),
        (
            ["train", "past.csv", "--db", "new.db", "--series", "shop", "--key", "shop"],
            "another role",
        ),
        (["train", "past.csv", "--db", "new.db", "--periods", "0"], "--periods"),
    ],
)
def test_a_mistake_is_named(later, arguments, cause):
    assert cause in cli_error(*arguments)
    assert not Path("new.db").exists()


def test_a_table_is_said_to_be_one_and_cannot_be_forecast():
    assert (
        "no series was found"
        in cli("train", write_parquet("rows.parquet", regression_table(100))).err
    )
    assert "no order" in cli_error("forecast", "--steps", "1")
