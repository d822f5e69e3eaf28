"""Streams that break simple filters."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.grid.streams import covered, friedman, friedman_of, predict, rms, run
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.features.table import Table

CURVES = {
    "sinc": (np.sinc, 2.2, 0.104),
    "sin(20x)": (lambda x: np.sin(20 * x), 1.0, 0.12),
}


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("order", ["shuffled", "rising", "falling"])
def test_the_width_comes_from_the_data_in_any_order(curve, order):
    function, reach, bound = CURVES[curve]
    rng = np.random.default_rng(1)
    x, unseen = rng.uniform(-reach, reach, (2, 10_000))
    x = {"shuffled": x, "rising": np.sort(x), "falling": np.sort(x)[::-1]}[order]
    model = TNKFRegressor()
    run(model, x, function(x) + rng.normal(0, 0.1, len(x)))
    assert np.hypot(rms(predict(model, unseen).mean - function(unseen)), 0.1) <= bound


def test_the_grid_follows_a_trend_and_keeps_the_past():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.arange(20_000.0), rng.uniform(-2, 2, 20_000)])
    truth = inputs[:, 0] / 1000 + np.sin(2 * inputs[:, 1])
    model = TNKFRegressor()
    forecast = run(model, inputs, truth + rng.normal(0, 0.1, len(truth)))
    assert rms((forecast.mean - truth)[10_000:]) < 0.05
    assert (
        rms(predict(model, inputs[:5000]).mean - truth[:5000]) < 0.25
    )  # 0.04 to 0.23 by the seed.


def test_a_stream_sorted_by_an_interacting_feature_is_learned_whole():
    inputs, _, y = friedman(10_000)
    order, model = inputs[:, 0].argsort(), TNKFRegressor()
    run(model, inputs[order], y[order])
    unseen, truth, _ = friedman(2000, seed=1)
    assert rms(predict(model, unseen).mean - truth) < 0.6


def test_a_feature_that_grows_exponentially_takes_bounded_memory():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([1.02 ** np.arange(12_000), rng.uniform(-2, 2, 12_000)])
    model = TNKFRegressor()
    forecast = run(model, inputs, np.sin(inputs[:, 1]))
    assert np.median(np.abs(forecast.mean - np.sin(inputs[:, 1]))[6000:]) < 0.1
    assert model._memory_bytes < 5e6


def test_variance_grows_away_from_the_data():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, 3000) * rng.choice([-1, 1], 3000)
    model = TNKFRegressor()
    run(model, x, np.sin(2 * x) + rng.normal(0, 0.1, 3000))
    assert (np.diff(predict(model, [2, 4, 6, 20, 1e300]).variance) > 0).all()
    in_the_gap, on_the_data = predict(model, [0, 2]).variance
    assert in_the_gap > 9 * on_the_data


@pytest.mark.parametrize("missing", [[3], [0], [0, 1, 2, 3, 4]])
def test_intervals_widen_to_cover_a_missing_feature(missing):
    inputs, _, y = friedman(3000)
    model = TNKFRegressor()
    run(model, inputs[:2000], y[:2000])
    inputs[:, missing] = np.nan
    forecast = predict(model, inputs[2000:])
    assert covered(forecast, y[2000:]).mean() > 0.9
    assert np.sqrt(forecast.variance.mean()) < 1.3 * rms(forecast.mean - y[2000:])


def test_intervals_cover_at_both_ends_of_a_fan():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=10_000)
    y = np.sin(4 * x) + rng.normal(size=len(x)) * (0.05 + x)
    model = TNKFRegressor()
    hits = covered(run(model, x, y), y)[2000:]
    for end in (x[2000:] < 0.2, x[2000:] > 0.8):
        assert 0.92 < hits[end].mean() < 0.98
    assert np.sqrt(predict(model, [0.1, 0.9]).variance) == pytest.approx([0.15, 0.95], rel=0.35)


@pytest.mark.parametrize("row", [0, 5, 511, 1900])
@pytest.mark.parametrize("wild", ["target", "huge target", "feature"])
def test_one_wild_value_spoils_nothing(wild, row):
    inputs, truth, y = friedman(2500)
    if wild == "feature":
        inputs[row, 0] = 1e300
    else:
        y[row] = 1e12 if wild == "target" else -1.7e308
    forecast = run(TNKFRegressor(), inputs, y)
    assert np.isfinite([forecast.mean, forecast.variance]).all()
    assert rms((forecast.mean - truth)[2000:]) < 0.35


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e200])
def test_the_features_units_do_not_matter(unit):
    inputs, truth, y = friedman(1500)
    forecast = run(TNKFRegressor(), (inputs + 1000) * unit, 1e9 + 1e-3 * y)
    assert rms(((forecast.mean - 1e9) * 1e3 - truth)[1000:]) < 0.5


@pytest.mark.parametrize("noise", ["student", "lognormal"])
def test_heavy_and_skewed_tails(noise):
    inputs, truth, _ = friedman(4000)
    rng = np.random.default_rng(1)
    y = truth + (
        rng.standard_t(2, 4000) if noise == "student" else rng.lognormal(0, 1, 4000) - 1.65
    )
    forecast = run(TNKFRegressor(), inputs, y)
    assert rms((forecast.mean - truth)[3000:]) < 0.5
    assert 0.93 < covered(forecast, y)[1000:].mean() < 0.97


def test_rare_large_targets_count_in_the_mean():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(size=(8000, 2))
    y = 100.0 * (rng.uniform(size=8000) < 0.02 + 0.1 * inputs[:, 0])
    forecast = run(TNKFRegressor(), inputs, y)
    assert forecast.mean[4000:].mean() == pytest.approx(y.mean(), rel=0.25)


@pytest.mark.slow
def test_identical_rows_wind_nothing_up():
    inputs, _, y = friedman(5500)
    model = TNKFRegressor(forgetting=0.99, n_basis=4)
    before = run(model, inputs[:3000], y[:3000])
    stuck = run(model, np.tile(inputs[0], (200_000, 1)), np.full(200_000, y[0]))
    after = run(model, inputs[3000:], y[3000:])
    for forecast in (stuck, after):
        assert np.isfinite([forecast.mean, forecast.variance]).all()
        assert (forecast.variance > 0).all()
    usual = rms((before.mean - y[:3000])[1000:])
    assert rms((after.mean - y[3000:])[1500:2000]) < 1.15 * usual


@pytest.mark.parametrize("start", ["stuck", "flat target", "other level", "stuck feature"])
def test_a_misleading_start_is_outlived(start):
    inputs, _, y = friedman(4000)
    if start in ("stuck", "stuck feature"):
        inputs[:2000, slice(None) if start == "stuck" else 3] = 0.5
        y = friedman_of(inputs) + np.random.default_rng(2).normal(size=4000)
    if start != "stuck feature":
        y[:2000] = y[:2000] - 1e4 if start == "other level" else 0
    assert rms((run(TNKFRegressor(), inputs, y).mean - y)[3000:]) < 1.25


def test_a_sudden_change_is_forgotten_and_a_steady_stream_is_not():
    inputs, _, y = friedman(5000)
    y[3000:] += friedman_of(inputs[3000:, ::-1]) - friedman_of(inputs[3000:])
    adaptive, fixed = (run(TNKFRegressor(forgetting=f), inputs, y).mean - y for f in ("auto", 1))
    assert rms(adaptive[1000:3000]) < 1.02 * rms(fixed[1000:3000])
    assert rms(adaptive[3500:]) < 1.3 < 2 < rms(fixed[3500:])


def test_predictions_are_useful_within_a_few_rows():
    ratios = []
    for seed in range(40):
        inputs, _, y = friedman(40, seed)
        so_far = np.cumsum(y)[9:-1] / np.arange(10, 40)
        ratios.append(rms((run(TNKFRegressor(), inputs, y).mean - y)[10:]) / rms(so_far - y[10:]))
    assert np.mean(ratios) < 0.65
    assert np.quantile(ratios, 0.9) < 0.85


def test_784_features_take_bounded_memory():
    rng = np.random.default_rng(0)
    inputs = rng.integers(0, 256, (560, 784))
    labels = inputs[:, 300] + inputs[:, 500] > 255
    model = TNKFClassifier()
    forecast = run(model, inputs, labels.tolist())
    assert np.mean((forecast.predicted() == labels)[512:]) > 0.7
    assert model._memory_bytes < 100e6


@pytest.mark.parametrize("rows", [slice(0, 40_000), slice(45_000, 65_000)], ids=["arrow", "steady"])
def test_silverbox_beats_a_linear_arx_fourfold(shared_data, rows):
    data = pq.read_table(shared_data / "silverbox.parquet")
    u, y = data["u"].to_numpy()[rows], data["y"].to_numpy()[rows]
    lagged, y = np.column_stack([u[2:], u[1:-1], u[:-2], y[1:-1], y[:-2]]), y[2:]
    linear = np.column_stack([lagged, np.ones(len(y))])
    arx = linear @ np.linalg.lstsq(linear, y)[0] - y
    ours = run(TNKFRegressor(), lagged, y).mean - y
    assert rms(ours[len(y) // 2 :]) < rms(arx[len(y) // 2 :]) / 4


@pytest.mark.parametrize(("name", "bound"), [("kin8nm", 0.09), ("adult", 0.155)])
def test_real_data(shared_data, name, bound):
    data = pq.read_table(shared_data / f"{name}.parquet").slice(0, 10_000)
    features, y = data.drop_columns(data.column_names[-1]), np.array(data.columns[-1].to_pylist())
    model = TNKFRegressor() if name == "kin8nm" else TNKFClassifier()
    forecast = model._learn_table(Table.from_arrow(features), y.tolist())
    errors = forecast.mean - y if name == "kin8nm" else np.array(forecast.predicted()) != y
    assert (rms(errors[256:]) if name == "kin8nm" else errors[256:].mean()) <= bound
