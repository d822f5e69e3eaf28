"""The estimators as users call them, with good input and bad."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.grid.streams import friedman, messy_rows, run
from tnkf_stream import TNKFClassifier, TNKFError, TNKFRegressor
from tnkf_stream.features.table import Table

ROWS = [
    {
        "size": i * 7 % 23 if i % 9 else None,
        "town": ["Ede", "Epe", None][i % 3],
        "sold": i % 2 == 0,
        "at": dt.datetime(2024, 3, 1) + dt.timedelta(hours=5 * i),
    }
    for i in range(80)
]
NUMBERS = [float(row["size"] or 0) + 5 * (row["town"] == "Ede") for row in ROWS]
LIBRARIES = {
    "pandas": (pd.DataFrame, pd.Series),
    "polars": (pl.DataFrame, pl.Series),
    "pyarrow": (pa.Table.from_pylist, pa.array),
}


def library_of(value):
    return type(value).__module__.partition(".")[0]


@pytest.mark.parametrize("library", LIBRARIES)
def test_regression_on_frames_equals_rows(library):
    make_frame, make_series = LIBRARIES[library]
    frame, many, single = make_frame(ROWS), TNKFRegressor(), TNKFRegressor()
    many.learn_many(frame, make_series(NUMBERS))
    for x, y in zip(ROWS, NUMBERS, strict=True):
        single.learn_one(x, y)
    predictions, spread = many.predict_many(frame), many.predict_dist_many(frame, level=0.5)
    assert library_of(predictions) == library_of(spread) == library
    assert np.array(predictions).tolist() == [single.predict_one(x) for x in ROWS]
    answer = single.predict_dist_one(ROWS[3])
    assert np.array(spread["variance"])[3] == pytest.approx(answer.sigma**2)
    wider = single.predict_dist_many(frame)
    assert (
        np.array(wider["lower"])[3]
        < np.array(spread["lower"])[3]
        < np.array(spread["upper"])[3]
        < np.array(wider["upper"])[3]
    )


@pytest.mark.parametrize("library", LIBRARIES)
def test_classification_on_frames_equals_rows(library):
    make_frame, make_series = LIBRARIES[library]
    frame, model = make_frame(ROWS), TNKFClassifier()
    model.learn_many(frame, make_series(["big" if y > 12 else "small" for y in NUMBERS]))
    assert np.array(model.predict_many(frame)).tolist() == [model.predict_one(x) for x in ROWS]
    probabilities = np.array(model.predict_proba_many(frame)["big"])
    assert probabilities.tolist() == [model.predict_proba_one(x)["big"] for x in ROWS]
    margins = model.predict_margin_many(frame)
    margin = model.predict_margin_one(ROWS[1])[model.predict_one(ROWS[1])]
    assert (np.array(margins["margin"])[1], np.array(margins["variance"])[1]) == margin


def test_pandas_keeps_its_index_and_empty_frames_work():
    frame = pd.DataFrame(ROWS, index=range(100, 180))
    for model in (TNKFRegressor(), TNKFClassifier()):
        assert model.predict_many(frame).index.equals(frame.index)
        model.learn_many(frame[:0], [])
        model.learn_many(frame, [y > 12 for y in NUMBERS])
        assert len(model.predict_many(frame[:0])) == 0


def test_a_frame_that_shares_no_feature_is_refused():
    model = TNKFRegressor()
    model.learn_many(ROWS, NUMBERS)
    with pytest.raises(TNKFError, match="none of the model's"):
        model.predict_many(np.ones((2, 4)))


def test_a_value_means_the_same_however_it_is_spelled():
    model = TNKFRegressor()
    model.learn_many(ROWS, NUMBERS)
    plain = {"size": 7.0, "town": "Ede", "sold": True, "at": dt.datetime(2024, 3, 2, 6)}
    for change in (
        {"size": "7"},
        {"size": Decimal(7)},
        {"size": np.float32(7)},
        {"town": " Ede "},
        {"sold": "TRUE"},
        {"sold": np.True_},
        {"at": "2024-03-02T06:00:00"},
        {"at": pd.Timestamp("2024-03-02 06:00")},
        {"at": np.datetime64("2024-03-02T06:00", "ns")},
        {"never seen": 1},
    ):
        assert model.predict_one(plain | change) == model.predict_one(plain), change
    without = model.predict_one(plain | {"size": None})
    assert without != model.predict_one(plain)
    for missing in (np.nan, np.inf, pd.NA, pd.NaT, "", 10**400, Decimal("NaN")):
        assert model.predict_one(plain | {"size": missing}) == without, missing


def test_coded_columns_can_be_categories():
    rng = np.random.default_rng(0)
    effects, codes = rng.normal(size=100), rng.integers(100, size=2000)
    model = TNKFRegressor(categorical=["zip"], n_neighbors=0)
    for code in codes.tolist():
        model.learn_one({"zip": code}, effects[code])
    assert model._columns() == {"zip": "category"}
    predictions = [model.predict_one({"zip": str(code)}) for code in range(100)]
    np.testing.assert_allclose(predictions, effects, atol=0.2)


def test_a_header_in_other_case_or_spacing_gives_the_same_model():
    inputs, _, y = friedman(100)
    answers = []
    for names in (["age", "floor_area", "height"], ["age", "Floor Area", "height"]):
        model, frame = TNKFRegressor(), pd.DataFrame(inputs[:, :3], columns=names)
        model.learn_many(frame, y)
        answers.append(model.predict_many(frame).tolist())
    assert answers[0] == answers[1]


def test_a_key_that_is_either_there_or_not_is_learned():
    model = TNKFRegressor()
    for i in range(300):
        model.learn_one({"rain": 1} if i * i % 7 < 2 else {}, 10.0 * (i * i % 7 < 2))
    assert model.predict_one({"rain": 1}) - model.predict_one({}) == pytest.approx(10, abs=1)


def test_a_late_class_is_learned_and_the_old_ones_are_kept():
    inputs, truth, _ = friedman(4000)
    labels = np.where(truth > 19, 2, truth > 13)
    order = np.concatenate([np.flatnonzero(labels[:3000] < 2), np.arange(3000, 4000)])
    names = [frozenset(), ("a", 1), dt.date(2024, 1, 1)]
    forecast = run(TNKFClassifier(), inputs[order], [names[label] for label in labels[order]])
    late = labels[3000:] == 2
    right = (
        np.array([names.index(label) for label in forecast.predicted()[-1000:]]) == labels[3000:]
    )
    assert right[~late][:200].mean() > 0.9
    assert right[late][-50:].mean() > 0.65


def test_probabilities_are_calibrated():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (5000, 3))
    chance = 1 / (1 + np.exp(-2 * inputs[:, 0] * inputs[:, 1] - inputs[:, 2]))
    forecast = run(TNKFClassifier(), inputs, (rng.uniform(size=5000) < chance).tolist())
    said = forecast.probability[:, forecast.labels.index(True)]
    assert np.abs(said - chance)[2500:].mean() < 0.06


def test_weights():
    model = TNKFRegressor(noise_variance=1.0, forgetting=1, n_neighbors=0)
    for _ in range(100):
        model.learn_one({}, 0.0, w=1)
        model.learn_one({}, 4.0, w=3)
        model.learn_one({}, 100.0, w=0)
    assert model.n_rows == 200
    assert model.predict_one({}) == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.learn_one({"new": 1}, float("nan")), "nan"),
        (lambda m: m.learn_one({"new": 1}, None), "None"),
        (lambda m: m.learn_one({"new": 1}, [1]), r"\[1\]"),
        (lambda m: m.learn_one({"new": 1}, 1, w=-1), "weight"),
        (lambda m: m.learn_one({"new": 1, "odd": {1}}, 77), "'odd' holds a set"),
        (lambda m: m.learn_one([1, 2], 1), "dict"),
        (lambda m: m.learn_many([{"new": 1}, {"new": 2}], [1, None]), "None"),
        (lambda m: m.learn_many([{"new": 1}], [1, 2]), "1 rows of features but 2"),
        (lambda m: m.learn_many(pd.DataFrame([[1, 2]], columns=["a", "a"]), [1]), "named 'a'"),
        (lambda m: m.learn_many("data.csv", [1]), "frame"),
    ],
)
@pytest.mark.parametrize("kind", [TNKFRegressor, TNKFClassifier])
def test_bad_input_is_named_and_changes_nothing(kind, call, cause):
    model = kind()
    for x, y in messy_rows(10):
        model.learn_one(x, y > 3)
    before = model.__getstate__()
    with pytest.raises(TNKFError, match=cause):
        call(model)
    np.testing.assert_equal(model.__getstate__(), before)


def test_too_many_classes_are_refused_before_any_is_learned():
    model = TNKFClassifier()
    with pytest.raises(ValueError, match="1,000 classes"):
        model._learn_table(Table(1001), list(range(1001)))
    assert model.predict_proba_one({}) == {}


@pytest.mark.parametrize(
    "settings",
    [
        {"rank": 1},
        {"rank": 2.5},
        {"n_basis": 0},
        {"block_size": 8},
        {"kernel": "linear"},
        {"width": 0},
        {"forgetting": 0},
        {"forgetting": 1.01},
        {"forgetting": "fast"},
        {"noise_variance": float("nan")},
        {"n_neighbors": -1},
        {"categorical": 3},
        {"seed": -1},
        {"time": 1.5},
        {"ahead": -1},
        {"ahead": "far"},
        {"budget_mb": 0},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        TNKFRegressor(**settings)


@pytest.mark.parametrize(
    "settings",
    [{"rank": 2}, {"rank": 8}, {"n_basis": 2}, {"n_basis": 30}, {"width": 0.3}, {"width": 500}],
)
def test_settings_far_from_the_defaults_still_learn(settings):
    inputs, _, y = friedman(600)
    forecast = run(TNKFRegressor(kernel="rbf", **settings), inputs, y)
    assert np.std((forecast.mean - y)[400:]) < 0.6 * y.std()


def test_a_state_from_a_later_release_is_refused():
    model = TNKFRegressor()
    with pytest.raises(TNKFError, match="upgrade"):
        model.__setstate__(model.__getstate__() | {"version": 99})
