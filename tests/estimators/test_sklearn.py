import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from tnkf_stream import SklearnTNKFClassifier, SklearnTNKFRegressor, TNKFRegressor

ADAPTERS = [SklearnTNKFRegressor(), SklearnTNKFClassifier()]


@pytest.fixture
def shop():
    rng = np.random.default_rng(0)
    size, town = rng.uniform(0, 3, 400), rng.choice(["Ede", "Goes"], 400)
    price = np.sin(2 * size) + 2 * (town == "Ede") + rng.normal(0, 0.1, 400)
    frame = pd.DataFrame({"size": size, "town": town})
    frame.loc[::40, "size"], frame.loc[5::40, "town"] = np.nan, None
    return frame, price


ORDER_MATTERS = {"check_sample_weight_equivalence_on_dense_data": "exact only for a batch solver"}


@parametrize_with_checks(ADAPTERS, expected_failed_checks=lambda _: ORDER_MATTERS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ADAPTERS)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_settings_and_defaults_are_the_learners():
    settings = SklearnTNKFRegressor().get_params()
    settings["seed"] = settings.pop("random_state")
    del settings["shuffle"]
    assert settings == {
        k: v.default for k, v in inspect.signature(TNKFRegressor).parameters.items()
    }


def test_partial_fit_is_the_river_learner_on_text_and_nulls(shop):
    frame, price = shop
    river = TNKFRegressor(rank=3)
    river.learn_many(frame, price)
    adapter = SklearnTNKFRegressor(rank=3)
    adapter.partial_fit(frame[:150], price[:150]).partial_fit(frame[150:], price[150:])
    mean, deviation = adapter.predict(frame, return_std=True)
    expected = river.predict_dist_many(frame)
    np.testing.assert_array_equal(mean, expected["prediction"])
    np.testing.assert_array_equal(deviation, np.sqrt(expected["variance"]))
    in_order = SklearnTNKFRegressor(rank=3, shuffle=False).fit(frame, price)
    np.testing.assert_allclose(in_order.predict(frame), mean)
    assert in_order.score(frame, price) > 0.9


@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
def test_columns_without_names_go_by_position(shop):
    frame, price = shop
    cells = frame.to_numpy(object)
    for seen in (frame, cells, pl.from_pandas(frame)):
        model = SklearnTNKFRegressor().fit(seen, price)
        assert model.score(frame, price) > 0.9
        np.testing.assert_array_equal(model.predict(frame), model.predict(cells))


def test_fit_is_not_misled_by_rows_sorted_by_class():
    X, y = load_iris(return_X_y=True)
    assert SklearnTNKFClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.88


def test_probability_columns_follow_the_sorted_classes():
    X = np.tile([[0.0], [1.0], [2.0]], (40, 1))
    y = np.tile(["z", "m", "a"], 40)
    model = SklearnTNKFClassifier().partial_fit(X[y != "a"], y[y != "a"], classes=["b", "m", "z"])
    assert model.classes_.tolist() == ["b", "m", "z"]
    model.partial_fit(X, y)
    assert model.classes_.tolist() == ["a", "b", "m", "z"]
    probability = model.predict_proba(X[:3])
    assert probability.argmax(axis=1).tolist() == [3, 2, 0]
    assert not probability[:, 1].any()


def test_bad_input_leaves_the_estimator_as_it_was(shop):
    frame, price = shop
    model = SklearnTNKFRegressor().fit(frame, price)
    expected = model.predict(frame)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.ones((3, 5)), [1, np.nan, 2])
    np.testing.assert_array_equal(model.predict(frame), expected)
    unfitted = clone(model).set_params(rank=0)
    with pytest.raises(ValueError, match="rank must be"):
        unfitted.fit(frame, price)
    with pytest.raises(NotFittedError):
        unfitted.predict(frame)


def test_search_and_deviation_through_a_pipeline(shop):
    frame, price = shop
    X, y = frame[["size"]], price - 2 * (frame["town"] == "Ede")
    pipeline = make_pipeline(StandardScaler(), SklearnTNKFRegressor(n_neighbors=0))
    search = GridSearchCV(pipeline, {"sklearntnkfregressor__forgetting": [0.5, 1.0]}, cv=2)
    best = search.fit(X, y).best_estimator_
    assert best[-1].learner_.forgetting == 1.0
    mean, deviation = best.predict(X, return_std=True)
    assert np.mean(np.abs(y - mean) < 2 * deviation) > 0.85


def test_absence_of_scikit_learn_gives_a_hint():
    code = "import sys; sys.modules['sklearn'] = None; from tnkf_stream import SklearnTNKFRegressor"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert '-m pip install "scikit-learn>=' in result.stderr.splitlines()[-1]


def test_sample_weights_are_used():
    inputs, targets = np.zeros((400, 1)), np.random.default_rng(0).permutation([0.0, 4.0] * 200)
    weights = 1 + targets / 2
    assert SklearnTNKFRegressor().fit(inputs, targets, weights).predict([[0.0]]) == pytest.approx(
        3, abs=0.3
    )
    chances = (
        SklearnTNKFClassifier()
        .partial_fit(inputs, targets, sample_weight=weights)
        .predict_proba([[0.0]])
    )
    assert chances[0] == pytest.approx([0.25, 0.75], abs=0.1)


def test_rows_are_not_shuffled_where_the_time_is_named():
    X = pd.DataFrame({"day": pd.date_range("2021-01-01", periods=80)})
    y = np.random.default_rng(0).normal(size=80).cumsum()
    in_order = SklearnTNKFRegressor(time="day", shuffle=False).fit(X, y)
    np.testing.assert_array_equal(
        SklearnTNKFRegressor(time=0).fit(X, y).predict(X), in_order.predict(X)
    )


@pytest.mark.parametrize(
    ("labels", "column", "name"), [(["a", "zip"], 1, "zip"), ([5, 7], 7, "1"), ([5, 7], -1, "1")]
)
def test_a_whole_number_names_a_column_of_a_frame(labels, column, name):
    X = pd.DataFrame([[n / 7, n % 3] for n in range(20)], columns=labels)
    model = SklearnTNKFRegressor(categorical=[column]).fit(X, np.arange(20))
    assert model.learner_._columns()[name] == "category"
    with pytest.raises(ValueError, match="categorical names column 9, but X has 2"):
        SklearnTNKFRegressor(categorical=[9]).fit(X, np.arange(20))
    with pytest.warns(UserWarning, match="'town', which is no column"):
        SklearnTNKFRegressor(categorical=["town"]).fit(X, np.arange(20))


def test_set_params_holds_for_the_next_partial_fit(shop):
    model = SklearnTNKFRegressor().partial_fit(*shop)
    with pytest.raises(ValueError, match="n_neighbors"):
        model.set_params(forgetting=0.9, n_neighbors=-1).partial_fit(*shop)
    assert (model.learner_.forgetting, model.learner_.n_rows) == ("auto", 400)
    assert model.set_params(n_neighbors=4).partial_fit(*shop).learner_.forgetting == 0.9
    with pytest.warns(UserWarning, match="rank is fixed"):
        model.set_params(rank=3).partial_fit(*shop)


def test_a_masked_cell_is_missing():
    X = np.random.default_rng(0).normal(size=(40, 2))
    model, masked = SklearnTNKFRegressor().fit(X, X[:, 0]), np.ma.masked_less([[-999.0, 0.0]], -9)
    assert model.predict(masked) == model.predict(masked.filled(np.nan))
