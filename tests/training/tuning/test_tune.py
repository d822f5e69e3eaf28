import json
import math
from pathlib import Path

import jsonschema
import numpy as np
import pyarrow as pa
import pytest

from tests.support import classification_table, cli, cli_error, regression_table, write_parquet
from tests.training.models.keyed.support import keyed_table
from tnkf_stream import TNKFRegressor
from tnkf_stream.errors import DivergenceError
from tnkf_stream.training.tuning import search as tuning
from tnkf_stream.training.tuning import space as tuning_space
from tnkf_stream.training.tuning import trial as tuning_trial

SCHEMAS = Path(__file__).resolve().parents[3] / "schemas"


@pytest.fixture
def tune(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tuning, "MIN_FIRST_ROUND_ROWS", 40)

    def run(table, *options, fixed=None):
        write_parquet("data.parquet", table)
        Path("fixed.json").write_text(json.dumps(fixed or {}))
        return cli("tune", "data.parquet", "--config", "fixed.json", "--json", *options).json

    return run


def prequential_rmse(table, model_of, first):
    errors = []
    for row in table.to_pylist():
        model, target = model_of(row.pop("sensor", None)), row.pop("y")
        errors.append(target - model.predict_one(row))
        model.learn_one(row, target)
    return math.sqrt(np.mean(np.square(errors[first:])))


def test_halving_reports_the_winners_true_error_and_train_reads_its_file(tune):
    table = regression_table(360)
    report = tune(table, "--trials", 10, fixed={"rank": 2})
    reached = [candidate["rows"] for candidate in report["candidates"]]
    assert reached == sorted(reached, reverse=True)
    assert (len(reached), set(reached)) == (10, {40, 120, 360})
    assert reached.count(360) in (2, 3)  # The best two, and the defaults if they are not.
    defaults = next(each for each in report["candidates"] if not each["changes"])
    assert defaults["rows"] == 360
    assert report["metrics"]["rmse"] <= defaults["metrics"]["rmse"]
    assert not any("rank" in each["changes"] for each in report["candidates"])

    model = TNKFRegressor(rank=2, **report["candidates"][0]["changes"])
    assert report["metrics"]["rmse"] == pytest.approx(prequential_rmse(table, lambda _: model, 120))

    written = json.loads(Path("tuned.json").read_text())
    assert written == report["settings"]
    jsonschema.validate(written, json.loads((SCHEMAS / "settings.schema.json").read_text()))
    jsonschema.validate(report, json.loads((SCHEMAS / "output.tune.schema.json").read_text()))
    cli("train", "data.parquet", "--config", "tuned.json")
    assert cli("info", "--json").json["settings"] == model._arguments()


def test_it_finds_the_setting_that_matters(tune, monkeypatch):
    monkeypatch.setattr(tuning_space, "GRID_CHOICES", {"width": (0.25, 500.0)})
    x = np.random.default_rng(0).uniform(-1, 1, 300)
    report = tune(pa.table({"x": x, "y": np.sin(12 * x)}), fixed={"n_neighbors": 0})
    assert len(report["candidates"]) == 3
    assert report["candidates"][-1]["changes"] == {"width": 500.0}


def test_with_keys_each_has_its_own_learner(tune):
    table = keyed_table(240, keys=3)
    report = tune(table, "--key", "sensor", "--trials", 1)
    models = [TNKFRegressor() for _ in range(3)]
    assert report["metrics"]["rmse"] == pytest.approx(
        prequential_rmse(table, models.__getitem__, 80)
    )
    assert report["settings"]["key"] == "sensor"


def test_the_dual_solver_is_scored_on_rows_that_are_no_anchors(tune):
    table = classification_table(240)
    report = tune(table, "--solver", "dual", "--trials", 5)
    assert any("gamma" in each["changes"] for each in report["candidates"])
    cli("train", write_parquet("a.parquet", table[:160]), "--config", "tuned.json")
    scored = cli("score", write_parquet("b.parquet", table[160:]), "--json").json
    del scored["metrics"]["auc"]
    assert report["metrics"] == pytest.approx(scored["metrics"])


def test_a_candidate_that_diverges_only_loses(tune, monkeypatch):
    def new_learner(settings, task, real=tuning_trial.new_learner):
        if settings.rank is None:
            raise DivergenceError("it ran away")
        return real(settings, task)

    monkeypatch.setattr(tuning_trial, "new_learner", new_learner)
    monkeypatch.setattr(tuning_space, "GRID_CHOICES", {"rank": (2, 3, 5)})
    report = tune(regression_table(120))
    assert report["candidates"][-1]["failure"] == "it ran away"
    assert "rank" in report["settings"]
    assert "no candidate worked: it ran away" in cli_error("tune", "data.parquet", "--trials", 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--limit", 5], "needs 30 usable rows"),
        (["-o", "data.parquet"], "would replace the data"),
        (["-o", "missing/tuned.json"], "folder is missing"),
        (["-o", "."], "must name a file"),
        (["--target", "z"], "--target 'z'"),
    ],
)
def test_wrong_options_are_explained(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    write_parquet("data.parquet", regression_table(60))
    assert cause in cli_error("tune", "data.parquet", *options)
    assert not Path("tuned.json").exists()
