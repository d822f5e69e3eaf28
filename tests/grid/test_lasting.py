"""The memory, the steps, the index and the refit, each against a plain computation."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.grid.streams import friedman, rms
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.filter.likelihood import PROBIT_NOISE, Prediction, observe_class
from tnkf_stream.grid.filter.sparse import (
    Evidence,
    Prior,
    SparseTerms,
    TrainEffects,
    learn_terms,
    predict_terms,
)
from tnkf_stream.grid.kernels.records import new_records
from tnkf_stream.grid.kernels.regression import Update, learn_number, new_regressions
from tnkf_stream.grid.lasting import refit
from tnkf_stream.grid.lasting.boosting import add_tree
from tnkf_stream.grid.lasting.growing import Growth, grow_tree
from tnkf_stream.grid.lasting.index import build_index, new_search, search
from tnkf_stream.grid.lasting.levels import fit_levels
from tnkf_stream.grid.lasting.reservoir import Reservoir, standing_weights

SETTINGS = TNKFRegressor()._model.settings


def finished(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


@pytest.mark.parametrize("seed", range(3))
def test_the_memory_is_bounded_and_keeps_weighted_means(seed):
    settings, rng = replace(SETTINGS, seed=seed), np.random.default_rng(seed)
    rows = np.zeros((40_000, 5))
    rows[:, 0], rows[:, -1] = np.arange(40_000), np.where(rng.random(40_000) < 0.01, 100.0, 1.0)
    memory = Reservoir()
    for end in range(4000, 40_001, 4000):
        memory.offer(rows[end - 4000 : end], end, settings)
        memory.thin(2000, settings)
    sample = memory.whole()
    weights = standing_weights(sample, memory.threshold, settings)
    assert len(sample.rows) == 2000
    for values, kept in (
        (rows[:, 0], sample.rows[:, 0]),
        (rows[:, -1] > 1, sample.rows[:, -1] > 1),
    ):
        assert np.average(kept, weights=weights) == pytest.approx(
            np.average(values, weights=rows[:, -1]), rel=0.05
        )


@compiled
def grow_and_add(growth, nodes, heights, scores):
    grow_tree(growth, np.arange(3), np.arange(len(scores)), nodes, heights, np.zeros(3))
    add_tree(nodes, heights, growth.bins, np.empty(64, np.int64), scores)


@pytest.mark.parametrize("seed", range(4))
def test_a_tree_takes_the_best_split_and_gives_each_box_its_kalman_height(seed):
    rng = np.random.default_rng(seed)
    bins = rng.integers(1, 9, (500, 3)).astype(np.uint8)
    errors = (rng.normal(size=500) + (bins[:, seed % 3] > 2 + seed)).astype(np.float32)
    slopes = np.column_stack([errors, np.ones(500, np.float32)])
    growth = Growth(bins, slopes, 9 * np.arange(4), 2.0, 1.0, 1.0)

    def heights_of(n_leaves):
        nodes, heights = (
            np.zeros((2 * n_leaves - 1, 4), np.int16),
            np.zeros((2 * n_leaves - 1, 1), np.float32),
        )
        grow_and_add(growth, nodes, heights, found := np.zeros((500, 1)))
        return found[:, 0]

    splits = [
        test(bins[:, j], cut)
        for j in range(3)
        for cut in range(1, 9)
        for test in (np.less_equal, np.equal)
    ]
    best = max(
        splits,
        key=lambda inside: sum(
            errors[side].sum() ** 2 / (side.sum() + 2) for side in (inside, ~inside)
        ),
    )
    stump = heights_of(2)
    assert ((stump == stump[best][0]) == best).all()
    heights = heights_of(12)
    assert len(np.unique(heights)) == 12
    for height in np.unique(heights):
        inside = heights == height
        assert height == pytest.approx(errors[inside].sum() / (inside.sum() + 2), abs=1e-4)


@compiled
def nearest(index, positions):
    room = new_search(index, 8)
    return room.found.slots[: search(index, positions, room)]


@pytest.mark.parametrize(("n_rows", "least_recall"), [(5, 1.0), (1000, 1.0), (30_000, 0.9)])
def test_the_index_finds_most_of_the_true_neighbours(n_rows, least_recall):
    rng = np.random.default_rng(0)
    points, metric = rng.normal(size=(n_rows, 5)).astype(np.float32), np.array([1, 2, 0, 1, 0.5])
    known = np.arange(n_rows, dtype=float), np.ones(n_rows), np.zeros((n_rows, 1))
    index, shares = finished(build_index(points, metric, known)), []
    for query in rng.normal(size=(50, 5)).astype(np.float32):
        true = np.argsort((((points - query) * metric) ** 2).sum(axis=1))[:8]
        shares.append(np.isin(true, index.near.targets[nearest(index, query)]).mean())
    assert np.mean(shares) >= least_recall


def test_a_rows_own_target_is_not_in_the_mean_that_it_is_learned_with():
    rng = np.random.default_rng(0)
    words, noise = rng.integers(1, 1000, (4000, 1)).astype(float), rng.normal(size=(4000, 1))
    _, as_queried, held_out = fit_levels(words, np.arange(1), noise, np.ones(4000))
    assert (
        abs(np.corrcoef(held_out[:, 0], noise[:, 0])[0, 1])
        < 0.05
        < np.corrcoef(as_queried[:, 0], noise[:, 0])[0, 1]
    )


@compiled
def probit_step(mean, variance, side):
    seen = observe_class(Prediction(mean, PROBIT_NOISE, variance, 0.0), side, 1.0)
    gain = variance / (variance + seen.noise)
    return mean + gain * seen.innovation, variance * (1 - gain)


@pytest.mark.parametrize(
    ("mean", "variance", "side"), [(0.0, 1.0, 1), (0.4, 0.05, -1), (0.5, 0.3, 1)]
)
def test_the_probit_step_matches_the_posteriors_moments(mean, variance, side):
    from scipy.stats import norm

    margins = np.linspace(-8, 8, 20_001)
    density = norm.pdf(margins, mean, variance**0.5) * norm.cdf(side * margins / PROBIT_NOISE**0.5)
    exact = np.average(margins, weights=density)
    spread = np.average((margins - exact) ** 2, weights=density)
    assert probit_step(mean, variance, float(side)) == pytest.approx((exact, spread), rel=0.01)


@compiled
def filter_one_effect(own, terms, targets, noise):
    for row in range(len(targets)):
        own.priors[0].log_variance = 0.0
        mean, variance = predict_terms(own, terms, row)
        learn_terms(own, terms, row, targets[row] - mean, variance + noise)
    own.priors[0].log_variance = 0.0
    return predict_terms(own, terms, 0)


def test_a_sparse_effect_equals_bayesian_regression():
    rng = np.random.default_rng(0)
    values, targets, first = (
        np.append(1.0, rng.normal(size=19)),
        rng.normal(size=20),
        np.zeros((20, 1), np.int64),
    )
    own = TrainEffects(new_records(Evidence), new_records(Prior), 0.0, 0.0)
    own.priors["n_updates"] = 1
    found = filter_one_effect(
        own, SparseTerms(np.ones(20, np.int64), first, first, values[:, None]), targets, 0.5
    )
    precision = 1 + values @ values / 0.5
    assert found == pytest.approx((values @ targets / 0.5 / precision, 1 / precision))


@compiled
def mix_all(regressions, terms, targets):
    for row in range(len(targets)):
        error = targets[row] - (regressions.weights[0] * terms[row]).sum()
        learn_number(
            regressions, 0, terms[row], error, 1.0, Update(1.0, 1.0, 1.0, np.empty((5, 4)))
        )


def test_a_regression_equals_ridge_regression():
    rng = np.random.default_rng(0)
    terms, targets, regressions = (
        rng.normal(size=(200, 4)),
        rng.normal(size=200),
        new_regressions(np.zeros((1, 4))),
    )
    mix_all(regressions, terms, targets)
    np.testing.assert_allclose(
        regressions.weights[0],
        np.linalg.solve(terms.T @ terms + 20 * np.eye(4), terms.T @ targets),
        atol=1e-7,
    )


def test_a_refit_under_way_survives_a_snapshot_and_needs_no_thread(monkeypatch):
    monkeypatch.setattr(refit, "has_spare_core", lambda: True)
    inputs, _, y = friedman(2000)
    model = TNKFRegressor()
    while model.n_rows < 700 or model._model.lasting.plan is None:
        model.learn_many(
            inputs[model.n_rows : model.n_rows + 16], y[model.n_rows : model.n_rows + 16]
        )
    restored, rest = pickle.loads(pickle.dumps(model)), slice(model.n_rows, None)
    model.learn_many(inputs[rest], y[rest])
    monkeypatch.setattr(refit, "has_spare_core", lambda: False)
    restored.learn_many(inputs[rest], y[rest])
    np.testing.assert_equal(restored.__getstate__(), model.__getstate__())


def test_a_copy_shares_the_memory_and_the_lasting_model():
    inputs, _, y = friedman(600)
    model = TNKFRegressor()
    model.learn_many(inputs, y)
    own, other = model._model, copy.deepcopy(model)._model
    assert other.lasting.reservoir.parts[0].rows is own.lasting.reservoir.parts[0].rows
    assert (
        other.lasting.fitted.predictor.sample.near.positions
        is own.lasting.fitted.predictor.sample.near.positions
    )
    assert not np.shares_memory(other.running.window.rows, own.running.window.rows)


def test_trees_catch_what_a_smooth_train_misses():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(size=(7000, 4))
    truth = 1.0 * ((inputs[:, 0] > 0.3) & (inputs[:, 1] < 0.6)) - (
        (inputs[:, 2] > 0.7) & (inputs[:, 3] > 0.5)
    )
    errors = []
    for model in (TNKFRegressor(), TNKFRegressor(n_neighbors=0)):
        model.learn_many(inputs[:5000], truth[:5000] + rng.normal(0, 0.1, 5000))
        errors.append(rms(model.predict_many(inputs[5000:]) - truth[5000:]))
    assert errors[0] < 0.65 * errors[1]


@pytest.mark.parametrize(("n_classes", "least", "most"), [(2, 0.5, 0.7), (8, 0.1, 0.35)])
def test_a_large_model_is_kept_fresher(n_classes, least, most):
    inputs, _, targets = friedman(6000)
    model = TNKFClassifier()
    model.learn_many(inputs, targets.argsort().argsort() * n_classes // len(targets))
    lasting = model._model.lasting
    assert least < lasting.next_refit / lasting.last_refit - 1 < most


def test_the_budget_bounds_the_memory():
    inputs, _, y = friedman(8000)
    model = TNKFRegressor(budget_mb=1)
    model.learn_many(inputs, y)
    assert 1024 <= model._describe()["memory_rows"] < 2048


def test_under_a_fixed_forgetting_factor_old_rows_stop_counting_everywhere():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (9000, 1))
    model = TNKFRegressor(forgetting=0.999)
    model.learn_many(
        x, 0.3 * np.sign(x[:, 0]) * (np.arange(9000) < 1500) + rng.normal(0, 0.3, 9000)
    )
    assert model._model.lasting.reservoir.whole().numbers.min() > 1500
    assert np.abs(model.predict_many(np.array([[-0.5], [0.5]]), ahead=np.inf)).max() < 0.1
