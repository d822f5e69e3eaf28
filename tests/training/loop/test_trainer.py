import numpy as np
import pyarrow as pa
import pytest

from tests.support import regression_table
from tnkf_stream import TNKFRegressor
from tnkf_stream.errors import DivergenceError, InputError
from tnkf_stream.features.table import Table
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.schedule import SnapshotSchedule
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.models.single import SingleModel, learn_usable
from tnkf_stream.training.plan.settings import Settings


class Script:
    """A source that gives these lists of rows, and raises any exception among them."""

    name, total_rows, rereadable = "script", None, False

    def __init__(self, *steps):
        self.steps, self.rows = list(steps), 0

    def read(self, max_rows):
        if not self.steps:
            return None
        if isinstance(step := self.steps.pop(0), Exception):
            raise step
        if step[max_rows:]:
            self.steps.insert(0, step[max_rows:])
        self.rows += len(step[:max_rows])
        return Batch(pa.RecordBatch.from_pylist(step[:max_rows]))

    def position(self):
        return {"rows": self.rows}


@pytest.fixture
def writer(tmp_path):
    with ModelWriter(tmp_path / "run.db", mode="new") as opened:
        yield opened


def train(writer, source, schedule=None, **settings):
    trainer = Trainer(Run(Settings(**settings), writer), writer, schedule)
    trainer.attach(source)
    trainer.train()
    return trainer.run


def test_a_stream_is_planned_from_its_first_usable_row(writer):
    source = Script([], [{"x": 1.5}], [{"x": 1.5, "y": 2}], [{"z": "a", "y": 3.5}], [{"y": "oops"}])
    run = train(writer, source, target="y")
    assert (run.plan.task, run.n_rows, run.skips.count) == ("regression", 2, 2)
    assert [row["where"] for row in run.skips.first] == ["script row 1", "script row 4"]
    assert set(run.status()["columns"]) == {"x", "z"}
    assert Run.load(writer).status() == run.status()


def test_an_error_leaves_the_last_snapshot_as_the_newest(writer):
    rows = regression_table(50).to_pylist()
    with pytest.raises(DivergenceError):
        train(writer, Script(rows[:1], rows[1:], DivergenceError()), SnapshotSchedule(rows=20))
    run = Run.load(writer)
    assert (run.n_rows, run.position) == (40, {"rows": 40})


def test_a_view_does_not_follow_training(writer):
    table = regression_table(60)
    run = train(writer, Script(table.to_pylist()))
    (rows,) = table.to_batches()
    view = run.view()
    before = view.predict(rows)
    run.learn(run.plan.examples(Batch(rows)))
    assert view.predict(rows).forecast.mean.tolist() == before.forecast.mean.tolist()
    assert (view.predict(rows).rows[0], run.view().predict(rows).rows[0]) == (60, 120)


class Picky(TNKFRegressor):
    def _check_targets(self, targets):
        if (targets < 0).any():
            raise InputError("negative")
        return targets


def test_refused_rows_leave_the_others_as_if_alone():
    table, targets = Table(30, {"x": np.linspace(0, 1, 30)}), np.linspace(1, 2, 30)
    targets[[0, 7, 8]] = -1
    answer = learn_usable(Picky(), table, targets)
    good = targets > 0
    alone = TNKFRegressor()._learn_table(table.take(good), targets[good])
    assert answer.refused == {0: "negative", 7: "negative", 8: "negative"}
    assert answer.forecast.mean[good].tolist() == alone.mean.tolist()
    assert answer.rows[good].tolist() == list(range(27))


def test_sparse_batches_stay_long_however_slow_they_are(monkeypatch):
    monkeypatch.setattr("tnkf_stream.training.models.single.BATCH_SECONDS", 0)
    model = SingleModel(TNKFRegressor())
    rows = [{f"w{n % 400}": 1.0, f"w{n * 7 % 400}": 1.0} for n in range(800)]
    model.learn(Table.from_rows(rows), np.sin(np.arange(800.0)), None)
    assert model.batch_rows == 200
