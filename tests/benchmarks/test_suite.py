import json
import math
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import log_loss

from benchmarks import report
from benchmarks.suite import __main__ as command
from benchmarks.suite import tables
from benchmarks.suite.datasets import BUNDLED, ROWS, WARM_UP, Dataset, load
from benchmarks.suite.encoding import encode
from benchmarks.suite.kernel_filter import JITTER, BudgetFilter, Tuning
from benchmarks.suite.lineup import LINEUP, in_groups
from benchmarks.suite.results import Results
from benchmarks.suite.scoring import score


def stream(n_classes, n_rows=WARM_UP + 60):
    rng = np.random.default_rng(0)
    x, shift = rng.uniform(-1, 1, n_rows), rng.integers(2, size=n_rows)
    rows = [{"x": a, "side": "lr"[b]} for a, b in zip(x.tolist(), shift, strict=True)]
    rows[3]["x"] = None
    signal = x + shift / 4
    if not n_classes:
        return Dataset(rows, (100 + 10 * signal + rng.normal(0, 0.5, n_rows)).tolist(), 0)
    edges = np.quantile(signal, np.arange(1, n_classes) / n_classes)
    return Dataset(rows, np.digitize(signal, edges).tolist(), n_classes)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_kernel_filter_within_its_budget_is_an_exact_gaussian_process(forgetting):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(30, 2)), rng.normal(size=(30, 2))
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    kernel = np.exp(-cdist(X, X, "sqeuclidean") / 2 / 0.7**2) * forgetting ** (lags / 2)
    kernel += (0.1 + JITTER) * np.eye(30)
    model = BudgetFilter(2, 2, Tuning(0.7, 0.1, forgetting), budget=30)
    for t in range(30):
        mean, variance = model.step(X[t], Y[t])
        weights = np.linalg.solve(kernel[:t, :t], kernel[:t, t])
        np.testing.assert_allclose(mean, weights @ Y[:t], atol=1e-7)
        assert variance == pytest.approx(kernel[t, t] - weights @ kernel[:t, t])


def test_kernel_filter_keeps_learning_past_its_budget():
    model = BudgetFilter(1, 1, Tuning(1.0, 0.01, 1.0), budget=12)
    inputs = np.random.default_rng(0).uniform(-4, 4, (500, 1))
    misses = [model.step(x, np.sin(x))[0] - np.sin(x) for x in inputs]
    assert model.used.sum() == 12
    assert np.abs(misses[-100:]).max() < 0.05


def test_kernel_filter_is_stable_on_collinear_features(shared_data):
    dataset = load("elevators", shared_data, 4000)
    contender = LINEUP["krls"].build(dataset)
    predictions = list(map(contender.step, contender.inputs, dataset.targets))
    assert score(dataset, predictions)["error"] < 0.5 * np.std(dataset.targets)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
@pytest.mark.parametrize("learner", [n for n in in_groups("river", "other") if n != "last"])
def test_each_peer_learns_and_predicts_before_it_sees_the_target(learner, n_classes):
    if learner == "vw":
        pytest.importorskip("vowpalwabbit")
    if n_classes and not LINEUP[learner].classifies:
        pytest.skip("it only regresses")
    dataset = stream(n_classes)
    contender = LINEUP[learner].build(dataset)
    predictions = list(map(contender.step, contender.inputs, dataset.targets))
    guess = 1 - 1 / n_classes if n_classes else np.std(dataset.targets)
    assert score(dataset, predictions)["error"] < 0.6 * guess
    assert contender.size() > 0
    if not n_classes:
        assert contender.step(contender.inputs[-1], 1e6)[0] < 200


def test_a_file_loses_its_timestamps_and_peers_get_numbers(tmp_path):
    columns = {"at": pa.array([0, 1, 2], pa.timestamp("s")), "n": [1.0, None, 5.0]}
    columns |= {"town": ["b", None, "a"], "y": ["no", "yes", "no"]}
    pq.write_table(pa.table(columns), tmp_path / "set.parquet")
    dataset = load("set", tmp_path, 10)
    assert (dataset.rows[0], dataset.targets) == ({"n": 1.0, "town": "b"}, [0, 1, 0])
    assert encode(dataset).matrix.tolist() == [[1, 0, 1], [3, 0, 0], [5, 1, 0]]


def test_regression_scores_leave_out_the_warm_up():
    dataset = Dataset([], [1e9] * WARM_UP + [0.0, 1.0, 3.0, 6.0], 0)
    scores = score(dataset, [(0.0, 4.0)] * (WARM_UP + 4))
    assert scores["error"] == pytest.approx(math.sqrt(46 / 4))
    assert scores["coverage"] == 0.75
    assert scores["loss"] == pytest.approx(math.log(8 * math.pi) / 2 + 46 / 32)


def test_a_borrowed_variance_knows_only_earlier_errors():
    dataset = Dataset([], [2.0] * WARM_UP + [10.0], 0)
    scores = score(dataset, [(0.0, math.nan)] * (WARM_UP + 1))
    assert scores["loss"] == pytest.approx(math.log(8 * math.pi) / 2 + 100 / 8)


def test_classification_scores():
    labels, ones = [1, 1, 0, 1], [0.95, 0.95, 0.95, 0.35]
    predictions = [{}] * WARM_UP + [{0: 1 - one, 1: one} for one in ones]
    scores = score(Dataset([], [0] * WARM_UP + labels, 2), predictions)
    assert scores["error"] == 0.5
    assert scores["loss"] == pytest.approx(log_loss(labels, ones))
    assert scores["calibration"] == pytest.approx(0.75 * (0.95 - 2 / 3) + 0.25 * 0.65)


def entry(error, seconds=1e-4):
    return {"error": error, "loss": 1.0, "calibration": 0.1, "seconds": seconds, "bytes": 5000}


def test_summary_gives_the_ratios_and_names_the_peers_that_win():
    errors = {"a": {"tnkf": 1, "arf": 8, "knn": 4}, "b": {"tnkf": 2, "arf": 1, "knn": 3}}
    scores = {name: {k: entry(v) for k, v in found.items()} for name, found in errors.items()}
    summary = tables.summary(Results(ROWS, "a machine", scores))
    assert "each set | 0.707 | 2.000 (b) |" in summary
    assert "lower on 1 of 2 sets: b (ARF by 50.0%)." in summary


def test_only_reruns_some_learners_and_publishes_when_all_are_there(tmp_path, monkeypatch):
    page, path = tmp_path / "benchmarks.md", tmp_path / "results.json"
    blocks = "<!-- bundled --><!-- /bundled --><!-- bundled-details --><!-- /bundled-details -->"
    page.write_text(blocks)
    (details := tmp_path / "results.md").write_text(blocks)
    (tmp_path / "images").mkdir()
    monkeypatch.setattr(report, "DOCS", tmp_path)
    scores = {name: dict.fromkeys(LINEUP, entry(0.5)) for name in BUNDLED}
    scores["Bananas"]["tnkf"] = entry(0.4, 1e-3)
    del scores["Phishing"]["last"]
    Results(ROWS, "a machine", scores).write(path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["suite", "--results", str(path), *arguments])
        command.main()

    run("--render")
    assert page.read_text() == blocks
    run("--only", "last", "--sets", "Phishing", "--processes", "1")
    labels = np.array(load("Phishing", None, ROWS).targets)
    saved = json.loads(path.read_text())["scores"]["Phishing"]
    assert saved["last"]["error"] == pytest.approx(np.mean(np.diff(labels[WARM_UP - 1 :]) != 0))
    assert saved["arf"] == entry(0.5)
    assert "| Phishing |" in details.read_text("utf-8")
    assert (tmp_path / "images" / "bundled.png").exists()
