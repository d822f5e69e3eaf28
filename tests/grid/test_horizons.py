"""Rows that are not the very next: held back, late, or placed by their time."""

import copy
import datetime as dt
import math
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from river import compose
from scipy.signal import lfilter

from tests.grid.streams import covered, friedman, rms, table
from tests.support import regression_table
from tnkf_stream import SklearnTNKFRegressor, TNKFClassifier, TNKFError, TNKFRegressor
from tnkf_stream.features.table import GIVEN_MEAN, ROWS_AHEAD, Table
from tnkf_stream.grid.stack.bands import with_band

START, HOUR = dt.datetime(2020, 1, 1), dt.timedelta(hours=1)
LEARNED = 6000


def series(n_rows, seed=0):
    """Return a load, what lasts, and the target: that plus a wandering level of variance 1."""
    rng = np.random.default_rng(seed)
    load = rng.uniform(-2, 2, n_rows)
    lasting = 2 * np.sin(2 * load)
    level = lfilter([math.sqrt(1 - 0.97**2)], [1, -0.97], rng.normal(size=n_rows))
    return load, lasting, lasting + level + rng.normal(0, 0.1, n_rows)


@pytest.fixture(scope="module")
def untimed():
    load, _, y = series(LEARNED)
    model = TNKFRegressor()
    model.learn_many(load[:, None], y)
    return model


@pytest.fixture(scope="module")
def timed():
    load, _, y = series(LEARNED)
    times = [START + step * HOUR for step in range(LEARNED)]
    times[100:2000:50], times[101:2001:50] = times[101:2001:50], times[100:2000:50]
    model = TNKFRegressor()
    model.learn_many(pa.table({"at": times, "born": times[::-1], "load": load}), y)
    return model


def test_far_ahead_the_model_gives_what_lasts_with_an_honest_interval(untimed):
    load, lasting, y = series(20_000, seed=1)
    forecast = untimed._predict_table(table(load).with_extra(ROWS_AHEAD, math.inf))
    assert rms(forecast.mean - lasting) < 0.3
    assert 0.91 < covered(forecast, y).mean() < 0.98


def test_the_interval_widens_with_the_distance_as_the_level_does(untimed):
    distances = [1, 4, 16, math.inf]
    variances = untimed.predict_dist_many(np.zeros((4, 1)), ahead=distances)["variance"]
    assert (np.diff(variances) > 0).all()
    assert variances[0] < 0.15
    assert variances[-1] == pytest.approx(1.0, rel=0.4)
    assert [
        untimed.predict_dist_one({0: 0.0}, ahead=h).sigma ** 2 for h in distances
    ] == pytest.approx(variances)


def test_blocks_with_late_labels_are_covered_and_beat_both_ends(untimed):
    load, _, y = series(LEARNED + 2400)
    model, errors, hits = TNKFRegressor(), [], []
    model.learn_many(load[:LEARNED, None], y[:LEARNED])
    for start in range(LEARNED, len(y), 24):
        block, truth = table(load[start : start + 24]), y[start : start + 24]
        forecasts = [
            model._predict_table(block.with_extra(ROWS_AHEAD, h))
            for h in (1 + np.arange(24), math.inf)
        ]
        errors.append([each.mean - truth for each in forecasts])
        hits.append(covered(forecasts[0], truth))
        model._learn_table(block, truth)
    told, far = np.hstack(errors)
    assert rms(told) < 0.85 * rms(far)
    assert 0.91 < np.mean(hits) < 0.98


def test_the_mean_is_the_same_with_and_without_the_variance(untimed):
    for load in (-9.0, 0.5, 2.2):
        assert untimed.predict_one({0: load}) == untimed.predict_dist_one({0: load}).mu


def test_a_new_band_leaves_the_others_as_they_were(untimed):
    bands = untimed._model.stack.bands
    for old, new in zip(bands.blends, with_band(bands).blends, strict=True):
        np.testing.assert_array_equal(new[: len(old)], old)


def test_the_reported_errors_are_those_of_later_rows(untimed):
    near, *_, far = untimed._horizons()
    assert (near["ahead"], far["ahead"]) == (1, None)
    assert near["error"] == pytest.approx(0.28, rel=0.2)
    assert far["error"] == pytest.approx(1.0, rel=0.25)


def test_a_timestamp_that_advances_gives_the_distance(timed):
    assert timed._describe()["time"] == "at"

    def sigma(hours, **told):
        at = START + (LEARNED - 1 + hours) * HOUR
        return timed.predict_dist_one({"at": at, "born": START, "load": 0.5}, **told).sigma

    assert sigma(0) == sigma(0, ahead=1)
    assert sigma(1) == sigma(1, ahead=1) < sigma(12) == sigma(12, ahead=12)
    assert sigma(-3000) == pytest.approx(sigma(-3000, ahead=math.inf), rel=0.01)
    assert sigma(-3000) > 1.3 * sigma(1)


def test_a_number_can_be_named_as_the_time():
    load, _, y = series(2000)
    model = TNKFRegressor(time="second")
    for step, (value, target) in enumerate(zip(load.tolist(), y.tolist(), strict=True)):
        model.learn_one({"second": 60 * step, "load": value}, target)
    later = {"second": 60 * (1999 + 12), "load": 0.0}
    assert (
        model.predict_one(later)
        == model.predict_one(later, ahead=12)
        != model.predict_one(later, ahead=1)
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_small_table_is_not_taken_to_drift(seed):
    rows, model = regression_table(400, seed), TNKFRegressor()
    model.learn_many(rows.drop_columns("y"), rows["y"])
    x = {"x0": 0.5, "x1": 0.5, "x2": 0.5}
    assert model.predict_dist_one(x, ahead=math.inf).sigma < 1.3 * model.predict_dist_one(x).sigma


def test_shuffled_timestamps_are_no_clock():
    steps = np.random.default_rng(0).permutation(1000)
    model = TNKFRegressor()
    model.learn_many(pa.table({"at": [START + int(step) * HOUR for step in steps]}), steps % 24)
    assert model._describe()["time"] is None


def test_the_distance_can_be_a_setting_and_passes_a_pipeline(untimed):
    model, x = copy.deepcopy(untimed), {0: 0.3}
    far = untimed.predict_one(x, ahead=math.inf)
    assert (
        (compose.Discard("id") | model).predict_one(x, ahead=math.inf)
        == far
        != model.predict_one(x)
    )
    model.ahead = math.inf
    assert model.predict_one(x) == model.predict_many([x])[0] == far
    assert model.predict_one(x, ahead=1) == untimed.predict_one(x)
    for bad in (-1, math.nan, "far", [1, 2]):
        with pytest.raises(TNKFError, match="ahead"):
            model.predict_many([x], ahead=bad)


def test_scikit_learn_assumes_far():
    load, _, y = series(1500)
    adapter = SklearnTNKFRegressor(shuffle=False).fit(load[:, None], y)
    assert adapter.predict([[0.3]])[0] == adapter.learner_.predict_one({0: 0.3}, ahead=math.inf)


def test_late_labels_widen_the_answers_that_assumed_the_next_row():
    load, _, y = series(4000)
    model, hits = TNKFRegressor(), []
    for start in range(0, len(y), 40):
        block, truth = table(load[start : start + 40]), y[start : start + 40]
        given = model._predict_table(block)
        hits.append(covered(given, truth))
        model._learn_table(block.with_extra(GIVEN_MEAN, given.mean), truth)
    assert 0.91 < np.mean(hits[50:]) < 0.98


def test_a_classifier_follows_the_present_and_keeps_what_lasts():
    load, lasting, y = series(5000)
    model = TNKFClassifier()
    forecast = model._learn_table(table(load), (y > 0).tolist())
    assert np.mean((np.array(forecast.predicted()) == (y > 0))[2000:]) > 0.89
    far = model.predict_proba_many(load[:500, None], ahead=math.inf)[True]
    assert rms(far - [0.5 * math.erfc(-mean / 2**0.5) for mean in lasting[:500]]) < 0.12


def test_each_series_of_a_panel_keeps_its_own_level():
    rng = np.random.default_rng(0)
    levels = np.cumsum(rng.normal(0, 0.3, (81, 100)), axis=0)
    y = levels + rng.normal(0, 0.2, levels.shape)
    weeks = [START + dt.timedelta(weeks=week) for week in range(81) for _ in range(100)]
    frame, model = (
        pa.table({"week": weeks, "shop": [f"s{shop}" for shop in range(100)] * 81}),
        TNKFRegressor(),
    )
    model.learn_many(frame[:8000], y[:80].ravel())
    # The best possible is 0.40, and each shop's mean so far gives about 1.5.
    assert rms(np.asarray(model.predict_many(frame[8000:])) - y[80]) < 0.6


def test_a_stream_sorted_by_its_target_gives_a_usable_far_model():
    inputs, _, y = friedman(5000)
    order, model = y.argsort(), TNKFRegressor()
    model.learn_many(inputs[order], y[order])
    unseen, _, y = friedman(1000, seed=1)
    forecast = model._predict_table(table(unseen).with_extra(ROWS_AHEAD, math.inf))
    assert rms(forecast.mean - y) < 0.45 * y.std()
    assert covered(forecast, y).mean() > 0.88


def test_after_a_real_change_the_lasting_model_starts_over():
    inputs, _, y = friedman(7000)
    model = TNKFRegressor()
    model.learn_many(np.vstack([inputs[:3000, ::-1], inputs[3000:]]), y)
    assert model._model.lasting.reservoir.whole().numbers.min() >= 2500
    unseen, truth, _ = friedman(1000, seed=1)
    assert rms(model.predict_many(unseen, ahead=math.inf) - truth) < 0.6


def test_an_anomaly_on_the_last_day_does_not_last():
    times = [START + step * HOUR for step in range(2400)]
    y = np.sin(np.arange(2400) * math.tau / 24) + np.random.default_rng(0).normal(0, 0.1, 2400)
    model = TNKFRegressor()
    model.learn_many(
        pa.table({"at": times[:1000]}), y[:1000] + 5 * (abs(np.arange(1000) - 880) < 24)
    )
    errors = np.asarray(model.predict_many(pa.table({"at": times[1200:]}))) - y[1200:]
    assert rms(errors) < 0.7 * rms(y[1200:])


@pytest.mark.parametrize("whole", [True, False])
def test_a_model_keeps_the_zone_that_it_learned_in(whole):
    york = ZoneInfo("America/New_York")
    local = [
        (START.replace(tzinfo=dt.UTC) + 7 * step * HOUR).astimezone(york) for step in range(600)
    ]
    rows, hours, model = [{"at": at} for at in local], [at.hour for at in local], TNKFRegressor()
    if whole:
        model.learn_many(pa.Table.from_pylist(rows), hours)
    else:
        for row, hour in zip(rows, hours, strict=True):
            model.learn_one(row, hour)
    expected = model.predict_many(rows).tolist()
    assert rms(np.subtract(expected, hours)) < 0.5
    utc = [{"at": at.astimezone(dt.UTC)} for at in local]
    assert model.predict_many(pa.Table.from_pylist(utc)).to_pylist() == expected
    assert model.predict_one({"at": utc[300]["at"].isoformat()}) == expected[300]
    assert Table.from_rows(utc).numbers["at@hour"].tolist() != hours
