"""Many categories, sparse rows, weights, rare events, skewed targets and repeated rows."""

import pickle

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from tests.grid.streams import covered, friedman, predict, rms, run
from tnkf_stream import TNKFClassifier, TNKFRegressor


def shops(codes):
    return pa.table({"shop": [f"s{code}" for code in codes]})


def events(n_rows, seed, bias):
    """Return three features, each row's chance, and whether the event came."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(n_rows, 3))
    chance = expit(bias + 1.5 * inputs[:, 0] + inputs[:, 1])
    return inputs, chance, rng.random(n_rows) < chance


def test_thousands_of_levels_are_learned_and_a_new_one_is_less_sure():
    rng = np.random.default_rng(0)
    effects, codes = rng.normal(size=2000), rng.integers(2000, size=12_000)
    model = TNKFRegressor()
    model.learn_many(shops(codes), effects[codes] + rng.normal(0, 0.3, len(codes)))
    known = np.flatnonzero(np.bincount(codes) >= 4)
    answers = model.predict_dist_many(shops([*known, "new"]), model_variance=True).to_pydict()
    assert rms(answers["prediction"][:-1] - effects[known]) < 0.2
    assert np.median(answers["variance"]) < 0.2
    assert answers["variance"][-1] == pytest.approx(1.09, rel=0.4)
    assert answers["model_variance"][-1] > 10 * np.median(answers["model_variance"])


def test_past_the_budget_stale_levels_give_way_and_the_model_says_so(caplog):
    model, sizes = TNKFRegressor(budget_mb=1, n_neighbors=0), []
    for part in range(3):
        codes = np.repeat(np.arange(5000 * part, 5000 * part + 5000), 2)
        model.learn_many(shops(codes), codes % 2)
        sizes.append(model._memory_bytes)
    assert sizes[1] == sizes[2]
    assert caplog.text.count("budget_mb") == 1
    stale, fresh = np.reshape(model.predict_many(shops([5000, 5001, 14_900, 14_901])), (2, 2))
    assert stale[0] == stale[1]
    assert fresh[1] - fresh[0] > 0.5


def test_a_large_vocabulary_is_learned_without_a_column_for_each_word():
    rng = np.random.default_rng(0)
    pull, model, right = rng.normal(size=50_000), TNKFClassifier(), []
    for _ in range(3000):
        words = np.unique((50_000 ** rng.random(12)).astype(int))
        x, y = {f"w{word}": 1.0 for word in words}, bool(pull[words].sum() > 0)
        right.append(model.predict_one(x) == y)
        model.learn_one(x, y)
    assert np.mean(right[2000:]) > 0.68
    assert len(model._columns()) < 64
    assert model._memory_bytes < 15e6


def test_sparse_rows_give_the_same_model_one_by_one_and_in_a_batch():
    rng = np.random.default_rng(0)
    rows = [
        {f"w{word}": rng.random() for word in (2000 ** rng.random(6)).astype(int)}
        for _ in range(700)
    ]
    for row in rows[400:]:
        row["late"], row[f"tag{rng.integers(300)}"] = rng.random(), "word"
    targets, single, whole = [sum(map(len, row)) for row in rows], TNKFRegressor(), TNKFRegressor()
    for row, target in zip(rows, targets, strict=True):
        single.learn_one(row, target)
    whole.learn_many(rows, targets)
    np.testing.assert_equal(single.__getstate__(), whole.__getstate__())
    assert "late" in whole._columns()
    assert whole.predict_many(rows[::50]).tolist() == [
        single.predict_one(row) for row in rows[::50]
    ]


def test_an_absent_key_can_mean_zero():
    rng = np.random.default_rng(0)
    rows = [
        {f"item{k}": rng.integers(1, 4) for k in rng.choice(10, 3, replace=False)}
        for _ in range(1500)
    ]
    totals = np.array(
        [sum((int(name[4:]) + 1) * count for name, count in row.items()) for row in rows]
    )
    model = TNKFRegressor()
    model.learn_many(rows[:1200], totals[:1200] + rng.normal(size=1200))
    assert rms(model.predict_many(rows[1200:]) - totals[1200:]) < 0.7


@pytest.mark.parametrize("at", [0, 700])
def test_a_stray_wide_row_does_not_stay(at):
    inputs, _, y = friedman(17_000 if at == 700 else 1000)
    rows = [dict(enumerate(row)) for row in inputs[:, :2].tolist()]
    rows[at]["stray"] = list(range(1536))
    model = TNKFRegressor(n_neighbors=0, rank=2)
    model.learn_many(rows[: at + 1], y[: at + 1])
    model.learn_many(inputs[at + 1 :, :2], y[at + 1 :])
    assert list(model._columns()) == ["0", "1"]
    assert len(pickle.dumps(model)) < 500_000


def test_a_rare_class_is_ranked_nearly_as_the_truth_would():
    inputs, _, y = events(12_000, 0, -7.0)
    model = TNKFClassifier()
    model.learn_many(inputs, y)
    inputs, chance, y = events(20_000, 1, -7.0)
    assert (
        roc_auc_score(y, model.predict_proba_many(inputs)[True]) > roc_auc_score(y, chance) - 0.05
    )


def test_weights_move_the_probabilities_as_they_would_a_logistic_regression():
    inputs, _, y = events(5000, 0, -3.5)
    queries, chance, _ = events(2000, 1, -3.5)
    balanced, restored = TNKFClassifier(), TNKFClassifier()
    balanced.learn_many(inputs, y, np.where(y, 10.0, 1.0))
    assert rms(balanced.predict_proba_many(queries)[True] - 10 * chance / (1 + 9 * chance)) < 0.08
    inputs, _, y = events(30_000, 2, -3.5)
    kept = y | (np.arange(len(y)) % 10 == 0)
    restored.learn_many(inputs[kept], y[kept], np.where(y[kept], 1.0, 10.0))
    assert rms(restored.predict_proba_many(queries)[True] - chance) < 0.04


def test_a_tiny_weight_counts_for_nothing_and_the_weights_unit_does_not_matter():
    inputs, _, y = friedman(4000)
    junk = np.arange(4000) % 2 == 1
    y[junk] = 50 - y[junk]
    queries, truth, targets = friedman(2000, seed=1)
    forecasts = []
    for unit in (1.0, 2.0**20):
        model = TNKFRegressor()
        model.learn_many(inputs, y, unit * np.where(junk, 1e-9, 1.0))
        forecasts.append(predict(model, queries))
    assert rms(forecasts[0].mean - truth) < 0.45
    assert 0.92 < covered(forecasts[0], targets).mean() < 0.98
    assert rms(forecasts[0].mean - forecasts[1].mean) < 0.05


def test_probabilities_soften_when_a_feature_is_missing():
    inputs, _, y = events(2000, 0, 0.0)
    model = TNKFClassifier()
    model.learn_many(inputs, y)
    average, missing = (
        model.predict_proba_one({0: first, 1: 1.5, 2: 0.0})[True] for first in (0.0, None)
    )
    assert 0.5 < missing < average - 0.03


@pytest.mark.parametrize("rate", [0.005, 0.02])
def test_rare_claims_count_in_full_and_a_lone_spike_does_not(rate):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(12_000, 3))
    y = (rng.random(12_000) < rate * np.exp(0.5 * inputs[:, 0])) * rng.gamma(2, 500, 12_000)
    usual, y[5000] = y.mean(), 1e12
    forecast = run(TNKFRegressor(), inputs, y)
    assert forecast.mean[6000:].mean() == pytest.approx(usual, rel=0.25)
    assert forecast.interval()[0].min(initial=0, where=np.arange(12_000) > 16) == 0


def test_intervals_of_prices_are_skewed_positive_and_true_at_every_level():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(size=(16_000, 2))
    y = np.exp(2 * inputs[:, 0] + rng.normal(0, 0.8, len(inputs)))
    model = TNKFRegressor()
    model.learn_many(inputs[:8000], y[:8000])
    levels = (0.025, 0.1, 0.25, 0.5, 0.9, 0.995)
    answers = model.predict_dist_many(inputs[8000:], quantiles=levels)
    assert list(answers)[4:] == [f"quantile_{level}" for level in levels]
    for level in levels:
        below = np.mean(y[8000:] < answers[f"quantile_{level}"])
        assert below == pytest.approx(level, abs=0.08 * (level * (1 - level)) ** 0.5)
    assert answers["lower"].min() >= 0
    assert (
        answers["upper"] - answers["prediction"] > 2 * (answers["prediction"] - answers["lower"])
    ).all()


@pytest.mark.parametrize("repeat", [np.tile, np.repeat])
def test_repeated_rows_neither_shrink_intervals_nor_raise_the_error(repeat):
    inputs, _, y = friedman(1200)
    queries, _, targets = friedman(3000, seed=1)
    forecasts = []
    for order in (np.arange(1200), repeat(np.arange(1200), 3)):
        model = TNKFRegressor()
        model.learn_many(inputs[order], y[order])
        forecasts.append(predict(model, queries))
    assert rms(forecasts[1].mean - targets) < 1.05 * rms(forecasts[0].mean - targets)
    assert covered(forecasts[1], targets).mean() > 0.92


def test_rows_with_few_distinct_values_are_no_repeats():
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=6000)
    model = TNKFClassifier()
    model.learn_many(shops(codes), rng.random(6000) < np.array([0.02, 0.3, 0.9])[codes])
    assert model.predict_proba_many(shops(range(3)))["True"].to_pylist() == pytest.approx(
        [0.02, 0.3, 0.9], abs=0.03
    )


def test_two_close_targets_give_no_narrow_interval():
    model = TNKFRegressor()
    model.learn_many([{"a": 1}, {"a": 2}], [20.0, 20.001])
    assert model.predict_dist_one({"a": 3}).sigma > 2
