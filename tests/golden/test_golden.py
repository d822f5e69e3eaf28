"""What any release stored, this one opens. If a test here fails, mend the code, not the files."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa
from sklearn.base import clone

from tests.golden.make import draw_rows, predict_in_python, predict_with_command, write_rows
from tests.support import cli
from tnkf_stream import SnapshotStore
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.live.entries import from_entry

RECORDS = sorted(Path(__file__).parent.glob("*/*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def golden(request, tmp_path):
    """A record, with the path of a copy of its store."""
    record = json.loads(request.param.read_text())
    db = shutil.copyfile(request.param.with_suffix(".db"), tmp_path / "golden.db")
    return record | {"db": db, "pickle": request.param.with_suffix(".pickle")}


def assert_close(found, recorded):
    """Processors round sums differently, and later releases may add columns."""
    for row, expected in zip(found, recorded, strict=True):
        for name, cell in expected.items():
            close = pytest.approx(cell, rel=1e-5, abs=1e-8) if type(cell) is float else cell
            assert row[name] == close, name


def test_every_estimator_has_a_golden_store():
    records = [json.loads(path.read_text()) for path in RECORDS]
    assert {(record["kind"], record["key"] is not None) for record in records} >= {
        ("TNKFRegressor", False),
        ("TNKFClassifier", False),
        ("DualTNKFRegressor", False),
        ("DualTNKFClassifier", False),
        ("TNKFRegressor", True),
    }


def test_the_commands_give_the_recorded_answers(golden, tmp_path):
    assert cli("info", "--db", golden["db"], "--json").json["rows"] == golden["rows"]
    assert_close(predict_with_command(golden["db"], golden["queries"], tmp_path), golden["command"])


def test_python_gives_the_recorded_answers_from_the_store_and_the_pickle(golden):
    estimators = [SnapshotStore(golden["db"]).load(key=golden["key"])]
    if golden["key"] is None:
        estimators.append(pickle.loads(golden["pickle"].read_bytes()))
    for estimator in estimators:
        assert type(estimator).__name__ == golden["kind"]
        found = predict_in_python(estimator, golden["queries"], golden["target"])
        assert_close(found, golden["python"])


@pytest.mark.parametrize(
    "path",
    sorted(Path(__file__).parent.glob("*/adapters.pickle")),
    ids=lambda path: path.parent.name,
)
def test_the_adapters_give_the_recorded_answers_and_go_on(path):
    regressor, classifier, queries, moments, chances = pickle.loads(path.read_bytes())
    np.testing.assert_allclose(regressor.predict(queries, return_std=True), moments, rtol=1e-5)
    np.testing.assert_allclose(classifier.predict_proba(queries), chances, rtol=1e-5)
    assert regressor.partial_fit(queries, queries[:, 0]).learner_.n_rows == 48
    assert clone(classifier).get_params()["rank"] == 2


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_a_first_release_model_gains_a_lasting_one_and_improves(name):
    model = pickle.loads((Path(__file__).parent / "0.1.0" / f"{name}.pickle").read_bytes())
    rows = draw_rows(1500, "y" if name == "regressor" else "band", seed=3)
    targets = [row.pop("y", None) or row.pop("band") for row in rows]

    def error():
        found = np.array(model.predict_many(rows[1000:]))
        return np.mean(
            abs(found - targets[1000:]) if name == "regressor" else found != targets[1000:]
        )

    before = error()
    model.learn_many(rows[:1000], targets[:1000])
    assert model._describe()["memory_rows"] > 1000
    assert model._model.lasting.fitted is not None
    assert error() < 0.97 * before


def test_the_journal_tail_is_as_it_was_acknowledged(golden):
    with ModelWriter(golden["db"], mode="resume") as writer:
        entries = writer.journal.replay(writer.load().journal_position)
        rows = [row for found in entries for row in from_entry(*found).batch.rows.to_pylist()]
        assert writer.journal.rows_received("producer") == len(rows)
    assert rows == golden["tail"]


def test_training_goes_on(golden, tmp_path):
    db, target, key = golden["db"], golden["target"], golden["key"]
    if golden["anchors"]:  # A dual model learns its anchors and nothing else.
        assert (
            golden["rows"] < cli("resume", "--db", db, "--json").json["rows"] == golden["anchors"]
        )
        return
    # Later releases may learn better, so the result is held to this release, not to a record.
    expected, rows = SnapshotStore(db).load(key=key), golden["tail"] + golden["queries"]
    for row in map(dict, rows):
        if key is None or row.pop("site") == key:
            label = row.pop(target)
            expected.learn_one(row, label)
    more = write_rows(tmp_path / "more.jsonl", golden["queries"])
    assert cli("resume", more, "--db", db, "--json").json["rows"] == golden["rows"] + len(rows)
    resumed = SnapshotStore(db).load(key=key)
    assert predict_in_python(resumed, rows, target) == predict_in_python(expected, rows, target)


def test_the_tables_are_those_of_a_new_store(golden, tmp_path):
    """This fails when the tables change without a migration step."""

    def layout(path):
        database = Database(path, create=True)
        with database.reading() as connection:
            inspector = sa.inspect(connection)
            columns, indexes = inspector.get_multi_columns(), inspector.get_multi_indexes()
        database.close()
        return {
            table: (
                {(column["name"], str(column["type"])) for column in columns[table]},
                {(index["name"], *index["column_names"]) for index in indexes[table]},
            )
            for table in columns
        }

    assert layout(golden["db"]) == layout(tmp_path / "new.db")
