"""Each fast path against the general one."""

import numpy as np
import pytest

from tnkf_stream import DualTNKFClassifier, DualTNKFRegressor
from tnkf_stream.dual.filter.step import DualFilter
from tnkf_stream.dual.problem import anchors
from tnkf_stream.dual.problem.ordering import mode_sizes
from tnkf_stream.tt import matrices, rounding, vectors

FIXED = {"gamma": 0.5, "noise_variance": 0.1, "prior_variance": 0.2, "scale": False}


def sample(count, width):
    random = np.random.default_rng(width)
    points = random.uniform(size=(count, width))
    return points, np.sin(4 * points[:, 0]) + random.normal(0, 0.1, count)


def fitted(points, targets, **settings):
    model = DualTNKFRegressor(**FIXED | settings)
    model.learn_many(points, targets)
    return model


def assert_alike(first, second, tests):
    for name, values in first.predict_dist_many(tests).items():
        np.testing.assert_allclose(values, second.predict_dist_many(tests)[name], atol=1e-7)


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize(
    "caps",
    [{"m": 3, "c": 2, "P": 5, "k": 2, "Pc": 3}, dict.fromkeys(["m", "c", "P", "k", "Pc"], 1)],
)
def test_compiled_steps_on_threaded_blocks_equal_algorithm_1_in_plain_tt_algebra(width, caps):
    points, targets = sample(72, width)
    sigma2, eps, modes = 0.03 * width, {"m": 1e-3, "c": 1e-2, "P": 1e-4}, mode_sizes(72)
    model = fitted(points, targets, sigma2=sigma2, max_rank=caps, eps=eps, forgetting=0.99)
    points, targets = points[model.anchor_rows()], targets[model.anchor_rows()] - targets.mean()
    dual = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * sigma2)) + 2 * np.eye(72)

    def rule(name):
        return {"tolerance": eps.get(name, 0.0), "max_rank": caps[name]}

    mean, covariance = vectors.constant(modes, 0.0), vectors.scale(matrices.identity(modes), 0.2)
    for entries, target in zip(dual, targets, strict=True):
        row = rounding.decompose_vector(entries, modes, **rule("c"))
        covariance = vectors.scale(covariance, 1 / 0.99)
        total = matrices.quadratic_form(covariance, row) + 0.1
        spread = rounding.round_train(matrices.matvec(covariance, row), **rule("Pc"))
        gain = rounding.round_train(vectors.scale(spread, 1 / total), **rule("k"))
        step = vectors.scale(gain, target - vectors.inner(row, mean))
        mean = rounding.round_train(vectors.add(mean, step), **rule("m"))
        downdate = vectors.scale(matrices.outer(gain, gain), -total)
        covariance = rounding.round_train(vectors.add(covariance, downdate), **rule("P"))
    np.testing.assert_allclose(vectors.to_dense(model.mean_tt()), vectors.to_dense(mean), atol=1e-6)
    ours = matrices.to_dense(model.covariance_tt())
    np.testing.assert_allclose(ours, matrices.to_dense(covariance), atol=1e-6)


@pytest.mark.parametrize("sigma2", [1e-5, 0.05])
def test_the_closed_form_rank_one_step_equals_the_general_step(monkeypatch, sigma2):
    points, targets = sample(210, 2)
    settings = FIXED | {"sigma2": sigma2, "max_rank": 1}
    forecasts, models = [], []
    for closed_form in (True, False):
        monkeypatch.setattr(DualFilter, "has_rank_one", closed_form)
        models.append(model := DualTNKFRegressor(**settings))
        model.set_anchors(points, targets)
        forecasts.append(model._learn_table(*model._next_anchors(210)))
    assert_alike(*models, points)
    np.testing.assert_allclose(forecasts[0].mean, forecasts[1].mean, atol=1e-7)
    np.testing.assert_allclose(forecasts[0].variance, forecasts[1].variance, atol=1e-7)


@pytest.mark.parametrize(
    "rounded", [{}, {"max_rank": {"m": 1, "c": 1}}, {"eps": {"c": 0.01, "test": 0}}]
)
def test_sparse_rows_give_what_dense_rows_give(monkeypatch, rounded):
    points, targets = sample(300, 2)
    tests = np.r_[points[:40] + 0.003, [[9.0, 9.0]]]
    sparse = fitted(points, targets, sigma2=1e-4, **rounded)
    assert sparse._solver.anchors.tree is not None
    monkeypatch.setattr(anchors, "TREE_FEATURES", 0)
    dense = fitted(points, targets, sigma2=1e-4, **rounded)
    assert dense._solver.anchors.tree is None
    assert_alike(sparse, dense, tests)


@pytest.mark.parametrize("tree_features", [16, 0])
def test_spirals_are_told_apart_where_their_scores_underflow(monkeypatch, tree_features):
    monkeypatch.setattr(anchors, "TREE_FEATURES", tree_features)

    def spirals(steps):
        arm = (6 * (532 - steps) / 532 * np.exp(1j * np.radians(steps)))[:, None].view(float)
        return np.r_[arm, -arm], ["left"] * len(steps) + ["right"] * len(steps)

    model = DualTNKFClassifier(
        gamma=0.05, sigma2=5e-8, noise_variance=1e-5, prior_variance=1e-5, max_rank=1, scale=False
    )
    points, labels = spirals(np.arange(1.0, 513))
    model.learn_many(points, labels)
    assert model.predict_many(points) == labels
    assert model.confidence(points) == 1
    midpoints, labels = spirals(np.arange(1.5, 512, 4))
    found = model.predict_margin_many(midpoints)
    assert np.mean(found["margin"] == 0) > 0.5
    assert found["prediction"] == labels
    assert model.predict_proba_one(dict(enumerate(midpoints[0])))["left"] > 0.9
