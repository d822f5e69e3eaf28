import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tnkf_stream.estimators.forecast import ClassForecast, NumberForecast
from tnkf_stream.store.codec import decode, encode
from tnkf_stream.training.loop.history import MAX_WINDOWS, RECENT_ROWS, History
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.models.answers import take_forecast


def numbers(rows, seed=0):
    random = np.random.default_rng(seed)
    mean = random.normal(size=rows) * 3
    forecast = NumberForecast(mean, random.uniform(0.5, 2, rows))
    return forecast, mean + random.normal(size=rows)


def classes(rows, seed=0):
    random = np.random.default_rng(seed)
    probability = random.dirichlet(np.ones(3), rows)
    forecast = ClassForecast(("a", "b", 3), probability.argmax(1), *[probability] * 3)
    return forecast, [forecast.labels[index] for index in random.integers(3, size=rows)]


def scored(task, forecast, targets):
    metrics = Metrics(task)
    metrics.update(forecast, targets)
    return metrics.values()


def test_regression_metrics_equal_their_definitions():
    forecast, targets = numbers(500)
    error, deviation = targets - forecast.mean, np.sqrt(forecast.variance)
    assert scored("regression", forecast, targets) == pytest.approx(
        {
            "rmse": np.sqrt(np.mean(error**2)),
            "mae": np.abs(error).mean(),
            "r2": 1 - np.mean(error**2) / targets.var(),
            "nll": -stats.norm.logpdf(targets, forecast.mean, deviation).mean(),
            "coverage": np.mean(np.abs(error) <= stats.norm.ppf(0.975) * deviation),
        }
    )


def test_class_metrics_equal_their_definitions():
    forecast, labels = classes(500)
    truth = np.array([forecast.labels.index(label) for label in labels])
    assert scored("classification", forecast, labels) == pytest.approx(
        {
            "accuracy": np.mean(truth == forecast.best),
            "log_loss": -np.log(forecast.probability[np.arange(500), truth]).mean(),
        }
    )


def test_an_unseen_class_costs_a_finite_loss():
    forecast, _ = classes(1)
    assert scored("classification", forecast, ["new"]) == pytest.approx(
        {"accuracy": 0, "log_loss": 15 * math.log(10)}
    )


def test_in_training_a_first_sighting_costs_by_the_rows_before_it():
    metrics = Metrics("classification")
    metrics.update(classes(1)[0], ["new"], np.array([99]))
    assert metrics.values() == pytest.approx({"accuracy": 0, "log_loss": math.log(100)})


def test_an_offset_does_not_cancel_r2():
    forecast, targets = numbers(500)
    moved = NumberForecast(forecast.mean + 1e10, forecast.variance)
    wanted = scored("regression", forecast, targets)["r2"]
    assert scored("regression", moved, targets + 1e10)["r2"] == pytest.approx(wanted, rel=1e-5)


def test_a_huge_target_overflows_only_what_a_float_cannot_hold():
    forecast, targets = numbers(100)
    targets[50] = 1e300
    values = scored("regression", forecast, targets)
    assert values["rmse"] == pytest.approx(1e299)
    assert values["r2"] == pytest.approx(1 - 1 / 0.99)
    assert values["nll"] is None


def test_undefined_metrics_are_none():
    assert set(Metrics("regression").values().values()) == {None}
    assert scored("regression", numbers(9)[0], np.ones(9))["r2"] is None


def run_in_pieces(task, forecast, targets, cuts):
    metrics, history = Metrics(task), History(task)
    edges = sorted({0, len(targets), *cuts})
    for rows in map(slice, edges, edges[1:]):
        part = take_forecast(forecast, rows)
        terms = metrics.update(part, targets[rows])
        history.add(np.arange(rows.start, rows.stop) + 1, part, targets[rows], terms, {})
        metrics = Metrics(task, decode(encode(metrics.state())))
        history = History(task, decode(encode(history.state())))
    points = [point | {"time": 0} for point in history.points()]
    return metrics.values(), points, {name: v.tolist() for name, v in history.recent().items()}


@pytest.mark.parametrize(("task", "make"), [("regression", numbers), ("classification", classes)])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(cuts=st.lists(st.integers(0, 5000), min_size=1, max_size=10))
def test_cuts_and_snapshots_change_no_bit(task, make, cuts):
    forecast, targets = make(5000)
    assert run_in_pieces(task, forecast, targets, cuts) == run_in_pieces(
        task, forecast, targets, []
    )


def test_history_is_bounded_and_its_windows_are_right():
    forecast, targets = numbers(40_000)
    _, points, recent = run_in_pieces("regression", forecast, targets, [])
    assert MAX_WINDOWS / 2 <= len(points) <= MAX_WINDOWS
    assert sum(point["window"] for point in points) == points[-1]["rows"] == 40_000
    rows = slice(points[6]["rows"], points[7]["rows"])
    assert points[7]["mae"] == pytest.approx(np.abs(targets - forecast.mean)[rows].mean())
    assert recent["target"] == targets[-RECENT_ROWS:].tolist()


def test_history_keeps_numeric_facts():
    forecast, targets = numbers(5)
    history = History("regression")
    facts = {"solver": "dual", "ranks": {"P": 3}, "forgetting": 0.9, "norm": math.inf}
    terms = Metrics("regression").update(forecast, targets)
    history.add(np.arange(5), forecast, targets, terms, facts)
    (point,) = history.points()
    assert (point["ranks.P"], point["forgetting"]) == (3, 0.9)
    assert not {"solver", "norm"} & point.keys()


@pytest.mark.parametrize("batch", [25, 500, 8192])
def test_the_history_shows_each_dip_of_forgetting_where_it_was(batch):
    factors = np.ones(50_000)
    factors[[3510, 6010]] = 0.9, 0.95
    history, metrics = History("regression"), Metrics("regression")
    for start in range(0, len(factors), batch):
        rows = np.arange(start, min(start + batch, len(factors))) + 1
        forecast, targets = NumberForecast(0.0 * rows, np.ones(len(rows))), np.sin(rows)
        past = factors[: rows[-1]]
        starts = range(0, len(past), 256)[-33:]
        stretches = [[min(at + 256, len(past)), past[at : at + 256].min()] for at in starts]
        facts = {"forgetting": past[-1], "forgetting_by_stretch": stretches}
        history.add(rows, forecast, targets, metrics.update(forecast, targets), facts)
    dips = [point for point in history.points() if point.get("forgetting", 1) < 1]
    assert {point["forgetting"] for point in dips} == {0.9, 0.95}
    for point in dips:
        row = 3510 if point["forgetting"] == 0.9 else 6010
        assert row < point["rows"] <= row + 256 + point["window"]


def test_a_classifiers_history_without_losses_goes_on():
    state = History("classification").state() | {"recent": np.array([[3, 0.9, 1], [4, 0.8, 0]])}
    history = History("classification", state)
    assert history.recent_metrics() == {"accuracy": 0.5, "log_loss": None}
    assert history.recent()["confidence"].tolist() == [0.9, 0.8]
