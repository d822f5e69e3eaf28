"""Whatever a stream does, the answers stay near the targets and describe one distribution."""

import numpy as np
import pytest

from tests.grid.streams import as_row, covered, friedman, friedman_of, predict, rms, run
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.estimators.forecast import LEVELS

BEFORE, SETTLED, AFTER = 1111, 200, 500


def _retarget(change):
    return lambda x, y, rng: (x, change(y, rng))


def _burst(y, rng):
    return np.where(np.arange(len(y)) < 40, 1e9 * rng.uniform(1, 2, len(y)), y)


def _swapped(x, y, rng):
    return x, y + friedman_of(x[:, ::-1]) - friedman_of(x)


CHANGES = {
    "level": _retarget(lambda y, rng: y + 60),
    "tripled": _retarget(lambda y, rng: 3 * y),
    "larger units": _retarget(lambda y, rng: 1000 * y),
    "smaller units": _retarget(lambda y, rng: y / 1000),
    "sign": _retarget(lambda y, rng: -y),
    "burst": _retarget(_burst),
    "feature's units": lambda x, y, rng: (x * [1, 1, 1, 1000, 1], y),
    "stuck sensor": lambda x, y, rng: (np.where([0, 0, 0, 1, 0], 0.5, x), y),
    "other law": _swapped,
}


def changed_stream(change, seed):
    x, _, y = friedman(BEFORE + AFTER, seed)
    x[BEFORE:], y[BEFORE:] = CHANGES[change](x[BEFORE:], y[BEFORE:], np.random.default_rng(seed))
    return x, y


def assert_one_distribution(forecast):
    """Cantelli's inequality holds for every distribution."""
    levels, gaps = np.array(LEVELS), forecast.quantiles - forecast.mean[:, None]
    odds = np.where(gaps > 0, levels / (1 - levels), (1 - levels) / levels)
    assert (gaps**2 <= 1.001 * odds * forecast.variance[:, None]).all()
    assert (np.diff(forecast.quantiles) >= 0).all()
    assert (forecast.model_variance <= forecast.variance).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("change", CHANGES)
def test_no_answer_runs_away_and_the_model_soon_fits_again(change, seed):
    x, y = changed_stream(change, seed)
    forecast = run(TNKFRegressor(), x, y)
    assert_one_distribution(forecast)
    low, high = np.minimum.accumulate(y)[15:-1], np.maximum.accumulate(y)[15:-1]
    beyond = np.maximum(forecast.mean[16:] - high, low - forecast.mean[16:]) / (high - low)
    assert beyond.max() <= (1.75 if change == "feature's units" else 0.5)
    fresh, later = run(TNKFRegressor(), x[BEFORE:], y[BEFORE:]), y[BEFORE + SETTLED :]
    error = rms(forecast.mean[BEFORE + SETTLED :] - later)
    # A change that leaves the target's range as it was is found only by its errors.
    slack = 1.6 if change in ("other law", "feature's units") else 1.3
    assert error < slack * rms(fresh.mean[SETTLED:] - later)
    assert covered(forecast, y)[BEFORE + SETTLED :].mean() > 0.89


@pytest.mark.parametrize("change", ["smaller units", "burst"])
def test_single_rows_meet_a_change_as_batches_do(change):
    x, y = changed_stream(change, 0)
    whole, single, means = TNKFRegressor(), TNKFRegressor(), []
    for values, target in zip(x, y, strict=True):
        means.append(single.predict_one(as_row(values)))
        single.learn_one(as_row(values), target)
    assert means == run(whole, x, y).mean.tolist()
    np.testing.assert_equal(single.__getstate__(), whole.__getstate__())


@pytest.mark.parametrize("change", ["sign", "feature's units", "stuck sensor", "other law"])
def test_a_classifier_soon_fits_again(change):
    x, y = changed_stream(change, 0)
    labels = np.append(y[:BEFORE] > 14, y[BEFORE:] > np.median(y[BEFORE:]))
    losses = []
    for first in (0, BEFORE):
        forecast = run(TNKFClassifier(), x[first:], labels[first:].tolist())
        np.testing.assert_allclose(forecast.probability[1:].sum(axis=1), 1)
        chances = forecast.probability[:, forecast.labels.index(True)]
        losses.append(rms((chances - labels[first:])[SETTLED - AFTER :]))
    assert losses[0] < 1.3 * losses[1]


def test_what_was_learned_before_a_burst_counts_again_after_it():
    x, _, y = friedman(3800)
    y[3000:3100] = -9999
    model = TNKFRegressor()
    run(model, x, y)
    assert model._describe()["memory_rows"] > 3400
    unseen, truth, _ = friedman(1000, seed=1)
    assert rms(model.predict_many(unseen, ahead=np.inf) - truth) < 0.55


def test_regimes_that_a_feature_explains_are_learned_together():
    x, _, y = friedman(4000)
    is_on = np.arange(4000) // 300 % 2
    forecast = run(TNKFRegressor(), np.column_stack([x, is_on]), y + 200 * is_on)
    assert rms((forecast.mean - y - 200 * is_on)[3000:]) < 3


@pytest.mark.parametrize("seed", range(12))
def test_a_young_models_interval_fits_its_variance(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, (60, 2))
    noise = rng.lognormal(0, 1, 60) if seed % 2 else rng.normal(size=60)
    y = 10.0 ** rng.integers(-3, 6) * (seed % 3 + 5 * x[:, 0] + noise)
    forecast = run(TNKFRegressor(), x, y)
    assert_one_distribution(forecast)
    lower, upper = forecast.interval()
    assert np.median((upper - lower)[30:]) < 6 * y.std()


def test_a_steady_pattern_of_few_values_gets_a_narrow_interval():
    days = np.arange(180) % 7
    model = TNKFRegressor()
    run(model, days, 100 + 20 * (days >= 5) + np.random.default_rng(1).normal(0, 2, 180))
    lower, upper = predict(model, np.arange(7)).interval()
    assert (upper - lower).mean() < 2 * 3.92 * 2


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**30])
@pytest.mark.parametrize("is_series", [False, True])
def test_the_targets_units_only_rescale_the_answers(unit, is_series):
    x, _, y = friedman(900)
    y += is_series * np.cumsum(np.random.default_rng(1).normal(size=900))
    plain, scaled = (run(TNKFRegressor(), x, factor * y) for factor in (1, unit))
    # Before its first target, a model can know nothing of the units.
    np.testing.assert_allclose(scaled.mean[1:] / unit, plain.mean[1:], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(
        scaled.quantiles[1:] / unit, plain.quantiles[1:], rtol=1e-2, atol=1e-2
    )
    np.testing.assert_allclose(scaled.variance[1:] / unit**2, plain.variance[1:], rtol=1e-2)


@pytest.mark.parametrize("factor", [1 / 3, 1 / 2, 3])
def test_a_change_soon_after_a_refit_is_found_by_the_next_one(factor):
    x, _, y = friedman(4100)
    y[2100:] *= factor
    model = TNKFRegressor()
    run(model, x, y)
    unseen, truth, _ = friedman(500, seed=1)
    assert rms(model.predict_many(unseen, ahead=np.inf) / factor - truth) < 1
