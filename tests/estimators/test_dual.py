"""The dual estimators as a Python user meets them."""

import copy
import datetime as dt
import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from tnkf_stream import DualTNKFClassifier, DualTNKFRegressor
from tnkf_stream.errors import DivergenceError, InputError
from tnkf_stream.features.table import Table

FIXED = {"gamma": 1.0, "sigma2": 0.5, "noise_variance": 0.1}


def sample(count, width=2):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(count, width))).add_prefix("x")
    return frame, np.sin(2 * frame["x0"]) + random.normal(0, 0.1, count)


def mixed_table(count):
    random = np.random.default_rng(1)
    size, town = random.normal(size=count), random.choice(["Ede", "Epe", "Urk"], count)
    frame = pd.DataFrame(
        {
            "size": np.where(random.random(count) < 0.03, np.nan, 1e6 * size),
            "town": np.where(random.random(count) < 0.03, None, town),
            "noise": random.normal(size=count),
            "same": 7,
            "when": pd.date_range("2024-01-01", periods=count, freq="7h")[
                random.permutation(count)
            ],
        }
    )
    return frame, 1000 + 50 * (np.sin(2 * size) + (town == "Ede") + random.normal(0, 0.1, count))


def test_defaults_fit_a_mixed_table_and_say_what_they_chose(caplog):
    frame, targets = mixed_table(700)
    model = DualTNKFRegressor()
    model.learn_many(frame[:450], targets[:450])
    found, truth = model.predict_dist_many(frame[450:]), targets[450:]
    assert np.sqrt(np.mean((found["prediction"] - truth) ** 2)) < 0.45 * truth.std()
    assert 0.88 < np.mean((found["lower"] < truth) & (truth < found["upper"])) < 0.995
    facts = model._describe()
    assert f"gamma={facts['gamma']:g}, sigma2={facts['sigma2']:g}" in caplog.text
    assert facts["note"] is None
    kinds = {"size": "number", "town": "category", "when": "time"}
    assert model._columns().items() >= kinds.items()
    far = model.predict_dist_one({"size": 1e300, "town": "Oslo", "new": 1})
    assert far.mu == pytest.approx(targets[:450].mean())
    assert far.sigma > targets[:450].std()


@pytest.mark.parametrize("rounded", [{}, {"eps": 0.05}])
def test_chosen_settings_classify_several_classes(rounded):
    frame, targets = mixed_table(600)
    labels = np.array(["low", "mid", "high"])[np.digitize(targets, [990, 1040])]
    model = DualTNKFClassifier(**rounded)
    model.learn_many(frame[:400], labels[:400])
    predicted, shares = model.predict_many(frame[400:]), model.predict_proba_many(frame[400:])
    assert np.mean(predicted == labels[400:]) > 0.8
    assert (shares.idxmax(axis=1) == predicted).all()
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert (model._describe()["note"] is None) == (not rounded)


@pytest.mark.parametrize("kernel", ["linear", "poly"])
def test_settings_are_chosen_for_the_other_kernels(kernel):
    frame, _ = sample(300)
    targets = 5 + 2 * frame["x0"] - frame["x1"]
    model = DualTNKFRegressor(kernel=kernel)
    model.learn_many(frame[:200], targets[:200])
    assert (model.predict_many(frame[200:]) - targets[200:]).std() < 0.25 * targets.std()


def test_a_wild_query_of_a_high_degree_stays_finite():
    model = DualTNKFRegressor(kernel="poly", degree=8, **FIXED)
    model.learn_many(*sample(12))
    assert np.isfinite(list(model.predict_dist_many([{"x0": 1e300}]).values())).all()


@pytest.mark.parametrize("kind", [DualTNKFRegressor, DualTNKFClassifier])
@pytest.mark.parametrize(
    ("cells", "targets"),
    [
        ([1], [2]),
        ([1, 2], [0, 1]),
        ([3] * 9, [0, 1, 1] * 3),
        (range(9), [4] * 9),
        (["a", "b"] * 60, [0, 1] * 60),
    ],
)
def test_degenerate_tables_give_finite_answers(kind, cells, targets):
    rows = [{"x": cell} for cell in cells]
    model = kind()
    model.learn_many(rows, targets)
    bounds = model.predict_bounds_many([*rows, {}])
    assert np.isfinite([bounds["lower"], bounds["upper"]]).all()
    assert min(targets) <= model.predict_one(rows[0]) <= max(targets)
    assert model.n_rows == len(rows)


@pytest.mark.parametrize(
    ("width", "settings"),
    [
        (2, {}),
        (12, {"forgetting": 0.999}),
        (12, {"eps": 0.02, "gamma": 0.05, "constraint": True}),
        (2, {"max_rank": 1, "sigma2": 1e-4, "forgetting": 0.999}),
        (2, {"stop_norm": 0.9}),
    ],
)
def test_batches_queries_copies_and_pickles_change_no_bit(width, settings):
    frame, targets = sample(101, width)
    whole, stepwise = (DualTNKFRegressor(**FIXED | settings) for _ in range(2))
    whole.learn_many(frame, targets)
    rows = frame.to_dict("records")
    for turn, index in enumerate(stepwise.set_anchors(frame, targets)):
        stepwise.learn_one(rows[index], targets[index])
        if turn % 30 == 7:
            stepwise.predict_dist_one(rows[0])
            copy.deepcopy(stepwise).learn_many(frame[:5], targets[:5])
            stepwise = pickle.loads(pickle.dumps(stepwise))
    np.testing.assert_equal(stepwise.__getstate__(), whole.__getstate__())


def test_the_running_forecast_is_what_a_query_would_have_given():
    frame, targets = sample(60)
    model = DualTNKFClassifier(**FIXED)
    for index in model.set_anchors(frame, targets > 0):
        table = Table.from_pandas(frame[index : index + 1])
        before, running = (
            model._predict_table(table),
            model._learn_table(table, [targets[index] > 0]),
        )
        np.testing.assert_allclose(running.margin, before.margin, atol=1e-12)
        np.testing.assert_allclose(running.variance, before.variance)


def test_anchors_are_ordered_by_label_and_then_by_position():
    model = DualTNKFClassifier(**FIXED, eps=0.01)
    order = model.set_anchors([{"x": x} for x in (5, 1, 4, 2, 3, 0)], list("ababab"))
    assert order.tolist() == model.anchor_rows().tolist() == [4, 2, 0, 5, 1, 3]


@pytest.mark.parametrize(
    ("stop", "reason"),
    [
        ({"stop_norm": 1.39}, "norm of P"),
        ({"stop_change": 1e-3}, "norm of P"),
        ({"stop_residual": 0.3}, "KKT"),
    ],
)
@pytest.mark.parametrize("max_rank", ["auto", 1])
def test_an_early_stop_fires_and_the_rest_is_ignored(stop, reason, max_rank, caplog):
    frame, targets = sample(199, 1)
    model = DualTNKFRegressor(**FIXED, **stop, stop_patience=3, max_rank=max_rank)
    model.set_anchors(frame, targets)
    forecast = model._learn_table(*model._next_anchors(199))
    rows = model.n_rows
    assert model.stopped
    assert 3 <= rows < 199 == len(forecast.mean)
    assert reason in model._describe()["stopped"]
    assert f"after {rows} rows" in caplog.text
    model.learn_many(frame, targets)
    assert model.n_rows == rows


def test_negative_variances_are_clamped_counted_and_reported(caplog):
    points = np.linspace(-2, 2, 64)[:, None]
    model = DualTNKFRegressor(gamma=10, sigma2=0.1, noise_variance=0.01, eps=0.003)
    model.learn_many(points, np.sinc(points[:, 0]))
    before = model._describe()["clamped"]
    variance = model.predict_dist_many(points)["variance"]
    assert variance.min() == 0.01
    assert model._describe()["clamped"] - before == np.sum(variance == 0.01)
    assert "indefinite" in caplog.text


@pytest.mark.parametrize(
    ("count", "settings", "advice"),
    [
        (4096, {"eps": 0, "max_rank": None}, "rank of .* ran away.*max_rank"),
        (256, {"forgetting": 0.1}, "numbers ran away.*forgetting"),
        (256, {"forgetting": 0.1, "max_rank": 1}, "numbers ran away"),
    ],
)
def test_a_runaway_stops_with_advice_and_leaves_a_finite_model(count, settings, advice):
    frame, targets = sample(count, 8)
    model = DualTNKFRegressor(**FIXED | {"sigma2": 4.0} | settings)
    with pytest.raises(DivergenceError, match=advice):
        model.learn_many(frame, targets)
    assert model.n_rows < count
    assert np.isfinite(model.predict_dist_many(frame[:3]).to_numpy()).all()


def test_misuse_is_named_and_changes_nothing():
    frame, targets = sample(20)
    model, row = DualTNKFRegressor(**FIXED), frame.iloc[0].to_dict()
    for call in (lambda: model.learn_one(row, 1.0), lambda: model.predict_one(row), model.mean_tt):
        with pytest.raises(InputError, match="set_anchors"):
            call()
    with pytest.raises(InputError, match="at least one row"):
        model.learn_many(frame[:0], [])
    with pytest.raises(InputError, match="no features"):
        model.learn_many([{"x": None}], [1])
    model.set_anchors(frame, targets)
    with pytest.raises(InputError, match="anchors already"):
        model.set_anchors(frame, targets)
    with pytest.raises(InputError, match="row 19 is not one of the anchors"):
        model.learn_many(frame, [*targets[:19], 99.0])
    assert model.n_rows == 0
    assert model.clone()._get_params() == model._get_params()


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": "matern52"},
        {"gamma": 0},
        {"sigma2": float("nan")},
        {"forgetting": "auto"},
        {"forgetting": 1.5},
        {"eps": -1},
        {"eps": {"q": 0.1}},
        {"max_rank": 0},
        {"max_rank": {"P": 1.5}},
        {"stop_patience": 0},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        DualTNKFClassifier(**settings)


def test_a_dual_model_keeps_its_zone():
    start = dt.datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    local = [start + dt.timedelta(hours=5 * step) for step in range(64)]
    model = DualTNKFRegressor()
    model.learn_many([{"at": at} for at in local], [at.hour for at in local])
    at = local[9]
    assert model.predict_one({"at": at.astimezone(dt.UTC)}) == model.predict_one({"at": at})
