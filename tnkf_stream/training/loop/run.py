"""A run: a model with its plan, its metrics and its place in the source. A snapshot holds one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.estimators.base import learner_from_state
from tnkf_stream.estimators.forecast import ClassForecast, Forecast
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import label_kind
from tnkf_stream.sources.rows.batch import Position
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import Snapshot, SnapshotInfo
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.history import History
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.loop.skips import Skips
from tnkf_stream.training.loop.sortedness import TargetOrder
from tnkf_stream.training.models.answers import Answer, is_blank, take_forecast
from tnkf_stream.training.models.base import Model, ModelState, Predictor
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.models.single import SingleModel, new_learner
from tnkf_stream.training.plan.roles import Examples, Plan, take_targets
from tnkf_stream.training.plan.settings import Settings

if TYPE_CHECKING:
    import pyarrow as pa

RUN_VERSION = 1
# Before it has seen two targets, a model cannot know their scale. One such forecast would swamp
# the mean log loss of a million rows, so those are learned but not scored.
UNSCORED_ROWS = 2


@dataclass(frozen=True)
class View:
    """Answers queries on any thread, from a state that training does not touch."""

    plan: Plan
    predictor: Predictor

    def predict(self, rows: pa.RecordBatch) -> Answer:
        """Predict each row. Columns that are no features are passed over."""
        return self.predictor.predict(self.plan.table(rows), self.plan.keys(rows))


class Run:
    """Until `start`, as when a socket has sent nothing yet, it has no plan and no model."""

    plan: Plan
    model: Model
    metrics: Metrics
    history: History

    def __init__(
        self, settings: Settings, store: ModelReader, placement: Placement | None = None
    ) -> None:
        self.settings = settings
        self.started = False
        self.skips = Skips()
        self.order = TargetOrder()
        self.position: Position | None = None
        self.rows_read = 0  # From the present source, usable or not.
        # The columns that the model had when it turned to new data, which is matched to them.
        self.expected: dict[str, str] | None = None
        self.options: dict[str, Any] = {}  # Plain JSON: the flags that `resume` keeps.
        self.snapshot: SnapshotInfo | None = None
        self._store = store
        self._placement = placement or Placement()

    @classmethod
    def load(
        cls, store: ModelReader, snapshot: int | None = None, placement: Placement | None = None
    ) -> Self:
        """Return the run in that snapshot, or in the newest. Close it before the store."""
        loaded = store.load(snapshot)
        state = loaded.run
        if state is None:
            run = cls(Settings(), store, placement)
            run._adopt(loaded)
        elif state["version"] > RUN_VERSION:
            raise StoreError(f"{store} was written by a newer release: upgrade tnkf-stream")
        else:
            run = cls(Settings.model_construct(**state["settings"]), store, placement)
            run.skips, run.order = Skips(**state["skips"]), TargetOrder(**state["order"])
            run.position, run.rows_read = state["position"], state["rows_read"]
            run.options, run.expected = state["options"], state["expected"]
            if state["plan"] is not None:
                plan = Plan(**state["plan"])
                run._begin(plan, run._open_model(plan, loaded), state)
        run.snapshot = loaded.info
        return run

    def start(self, plan: Plan) -> None:
        """Make a fresh model for the plan."""
        self._begin(plan, self._open_model(plan, None), {})

    def _begin(self, plan: Plan, model: Model, state: State) -> None:
        self.plan, self.model = plan, model
        self.metrics = Metrics(plan.task, state.get("metrics"))
        self.history = History(plan.task, state.get("history"))
        self.started = True

    def _open_model(self, plan: Plan, snapshot: Snapshot | None) -> Model:
        if snapshot is not None and snapshot.estimator is not None:
            return SingleModel(learner_from_state(snapshot.estimator))
        learner = new_learner(self.settings, plan.task)
        if plan.key is None:
            return SingleModel(learner)
        from tnkf_stream.training.models.keyed.model import open_keyed

        state = None if snapshot is None or snapshot.run is None else snapshot.run["model"]
        return open_keyed(learner, self._store, snapshot, state, self._placement)

    def _adopt(self, snapshot: Snapshot) -> None:
        """Take over an estimator that was saved from Python, and so has no plan."""
        if snapshot.estimator is None:
            raise StoreError(f"{self._store} holds no estimator")
        learner = learner_from_state(snapshot.estimator)
        forecast = learner._predict_table(Table(1))
        labels = label_kind(forecast.labels if isinstance(forecast, ClassForecast) else ())
        self._begin(Plan(None, learner._task, labels=labels), SingleModel(learner), {})

    @property
    def n_rows(self) -> int:
        return self.model.n_rows if self.started else 0

    def view(self) -> View:
        """Call this on the thread that trains, between batches. It copies at most once a batch."""
        self.require_rows()
        return View(self.plan, self.model.view())

    def require_rows(self) -> None:
        if not self.n_rows:
            raise InputError(f"{self._store} has not learned any row yet")

    def learn(self, examples: Examples, given: Forecast | None = None) -> Answer:
        """Predict, score and learn. `given` replaces the forecast that is scored."""
        before = self.model.n_rows
        answer = self.model.learn(examples.table, examples.targets, examples.keys)
        self.order.add(examples.targets)
        accepted = np.ones(examples.table.n_rows, dtype=np.bool_)
        accepted[list(answer.refused)] = False
        learned = before + np.cumsum(accepted)
        forecast = answer.forecast if given is None else given
        scorable = accepted & ~is_blank(forecast) & (answer.rows >= UNSCORED_ROWS)
        # A solver that stops early leaves the rest of its batch unlearned.
        scored = np.flatnonzero(scorable & (learned <= self.model.n_rows))
        if len(scored):
            forecast = take_forecast(forecast, scored)
            targets = take_targets(examples.targets, scored)
            terms = self.metrics.update(forecast, targets, answer.rows[scored])
            self.history.add(learned[scored], forecast, targets, terms, self.model.describe())
        return answer

    def summary(self) -> dict[str, Any]:
        """Return plain JSON: `rows`, `skipped`, `metrics`, `target`, `task` and `key`."""
        return {
            "rows": self.n_rows,
            "skipped": self.skips.count,
            "metrics": self.metrics.values() if self.started else {},
            "target": self.plan.target if self.started else self.settings.target,
            "task": self.plan.task if self.started else self.settings.task,
            "key": self.plan.key if self.started else self.settings.key,
        }

    def status(self) -> dict[str, Any]:
        """Return the summary with `columns`, the `learner`'s facts and the `first_skipped` rows."""
        return {
            **self.summary(),
            **self.skips.facts(),
            "columns": self.model.columns() if self.started else {},
            "learner": self.model.describe() if self.started else {},
        }

    def save(self, writer: ModelWriter) -> SnapshotInfo:
        """Commit the whole run in one transaction."""
        prepared = self.model.prepare() if self.started else ModelState("")
        state = {
            "version": RUN_VERSION,
            "settings": self.settings.given(),
            "options": self.options,
            "expected": self.expected,
            "position": self.position,
            "rows_read": self.rows_read,
            "skips": self.skips.state(),
            "order": self.order.state(),
            "plan": self.plan.state() if self.started else None,
            "metrics": self.metrics.state() if self.started else None,
            "history": self.history.state() if self.started else None,
            "model": prepared.state,
        }
        journal_position = (self.position or {}).get("journal")
        # With a journal, a model that has learned nothing may still hold acknowledged rows.
        empty = not self.n_rows and journal_position is None
        self.snapshot = writer.save(
            prepared.estimator,
            state,
            rows=self.n_rows,
            kind=prepared.kind,
            summary=self.summary() | {"empty": empty},
            journal_position=journal_position,
            keys=prepared.keys,
        )
        if self.started:
            self.model.committed(self.snapshot.id)
        return self.snapshot

    def close(self) -> None:
        if self.started:
            self.model.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
