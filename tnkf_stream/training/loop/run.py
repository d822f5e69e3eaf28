"""A run: a model with its plan, its metrics and its place in the source. A snapshot holds one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.estimators.base import learner_from_state
from tnkf_stream.estimators.forecast import ClassForecast, Forecast
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import label_kind
from tnkf_stream.sources.rows.batch import Batch, Position
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import Snapshot, SnapshotInfo
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.history import History, shown_facts
from tnkf_stream.training.loop.learning import Learning, View
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.loop.skips import Skips
from tnkf_stream.training.loop.sortedness import TargetOrder
from tnkf_stream.training.loop.target_range import TargetRange, settings_for_range
from tnkf_stream.training.models.answers import Answer
from tnkf_stream.training.models.base import Model, ModelState
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.models.single import SingleModel, new_learner, solver_of
from tnkf_stream.training.plan.first_rows import FirstRows
from tnkf_stream.training.plan.roles import Examples, Plan
from tnkf_stream.training.plan.settings import Settings

RUN_VERSION = 2


class Run:
    """Only its own methods change it.

    A live source may have sent nothing yet. Such a run has not `started`: it can be saved and
    described, and asking for its plan, model, metrics or history raises InputError.
    """

    def __init__(
        self,
        settings: Settings,
        store: ModelReader,
        placement: Placement | None = None,
        plan: Plan | None = None,
        stored: Snapshot | None = None,
    ) -> None:
        state: State = (stored and stored.run) or {}
        self.settings = settings
        self.skips = Skips(**state.get("skips", {}))
        self.order = TargetOrder(**state.get("order", {}))
        self.position: Position | None = state.get("position")
        self.rows_read: int = state.get("rows_read", 0)  # From the present source, usable or not.
        # The columns that the model had when it turned to new data, which is matched to them.
        self.expected: dict[str, str] | None = state.get("expected")
        self.options: dict[str, Any] = state.get("options", {})  # See `keep_options`.
        self._stored_options = self.options
        self.snapshot: SnapshotInfo | None = None if stored is None else stored.info
        # A live stream's rows, for as long as they may revise the plan.
        self.first_rows = FirstRows() if plan is None else None
        if state.get("first_rows"):
            self.first_rows = FirstRows.from_state(state["first_rows"])
        self._forgotten_keys: dict[str, int] = {}
        self._store = store
        self._placement = placement or Placement()
        self._learning = None if plan is None else self._open(plan, stored)

    @classmethod
    def load(
        cls, store: ModelReader, snapshot: int | None = None, placement: Placement | None = None
    ) -> Self:
        """Return the run in that snapshot, or in the newest. Close it before the store."""
        return cls.of(store.load(snapshot), store, placement)

    @classmethod
    def of(cls, stored: Snapshot, store: ModelReader, placement: Placement | None = None) -> Self:
        """Return the run in a snapshot that was loaded from `store`."""
        if (state := stored.run) is None:
            given, plan = {}, _plan_of_estimator(stored, store)
        elif state["version"] > RUN_VERSION:
            raise StoreError(f"{store} was written by a newer release: upgrade tnkf-stream")
        else:
            given, plan = state["settings"], state["plan"] and Plan.from_state(state["plan"])
        if stored.estimator is not None:  # One saved from Python had no settings to say so.
            given = given | {"solver": solver_of(stored.estimator["kind"])}
        return cls(Settings.model_construct(**given), store, placement, plan, stored)

    def start(self, plan: Plan, settings: Settings | None = None) -> None:
        """Make a fresh model for the plan. `settings` spells the columns as the plan does."""
        self.settings = settings or self.settings
        self._learning, self.first_rows = self._open(plan, None), None

    def restart(self, plan: Plan, settings: Settings) -> bool:
        """Make a fresh model that has yet to learn the first rows.

        Return whether a snapshot must come before that: keys' learners are read from the store.
        """
        first = self.first_rows
        assert first is not None
        first.n_unlearned, self.order = self.n_rows, TargetOrder()
        if self.n_rows and (keys := plan.keys(first.rows)) is not None:
            from tnkf_stream.training.models.keyed.model import forget_keys

            assert isinstance(self._store, ModelWriter)
            self._forgotten_keys = forget_keys(new_learner(settings, plan.task), self._store, keys)
        self.close()
        self.settings = settings
        self._learning = self._open(plan, None)
        return bool(self._forgotten_keys)

    def revise(self, plan: Plan) -> None:
        """Take a plan under which the model would have learned the same."""
        self._learning = replace(self._parts(), plan=plan)

    def keep_first_rows(self, first: FirstRows) -> None:
        """Hold them until they are complete. If none of them could be used, begin again."""
        self.first_rows = first if not first.complete else None if self.started else FirstRows()

    def fix_target(self, name: str) -> None:
        """Keep further rows from choosing another target."""
        if self.first_rows is not None and self.settings.target is None:
            self.settings = self.settings.model_copy(update={"target": name})

    @property
    def live_options(self) -> ReadOptions:
        """The reading flags of a live source, which has no position to keep them in."""
        return ReadOptions.from_state(self.options.get("reading", {}))

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """Return the options with which to open a file or a pipe for this run."""
        given = given.keeping(self.settings.key)
        return self.plan.read_options(given, self.model.columns()) if self.started else given

    def _open(self, plan: Plan, stored: Snapshot | None) -> Learning:
        state: State = (stored and stored.run) or {}
        model: Model
        if stored is not None and stored.estimator is not None:
            model = SingleModel(learner_from_state(stored.estimator))
        elif plan.key is None:
            model = SingleModel(new_learner(self.settings, plan.task))
        else:
            from tnkf_stream.training.models.keyed.model import open_keyed

            learner = new_learner(self.settings, plan.task)
            model = open_keyed(learner, self._store, stored, state.get("model"), self._placement)
        metrics = Metrics(plan.task, state.get("metrics"))
        return Learning(plan, model, metrics, History(plan.task, state.get("history")))

    @property
    def started(self) -> bool:
        return self._learning is not None

    @property
    def plan(self) -> Plan:
        return self._parts().plan

    @property
    def model(self) -> Model:
        return self._parts().model

    @property
    def metrics(self) -> Metrics:
        return self._parts().metrics

    @property
    def history(self) -> History:
        return self._parts().history

    def _parts(self) -> Learning:
        if self._learning is None:
            raise self._no_rows()
        return self._learning

    def _no_rows(self) -> InputError:
        return InputError(f"{self._store} has not learned any row yet")

    @property
    def is_dual(self) -> bool:
        """Whether the model is the dual solver's, which learns only the rows that it began with."""
        return self.settings.solver == "dual"

    @property
    def n_rows(self) -> int:
        return self.model.n_rows if self.started else 0

    @property
    def has_rare_features(self) -> bool:
        return self.started and self.model.has_rare_features

    def keep_options(self, **options: Any) -> None:
        """Store those that are not None, as plain JSON, so that `resume` goes on with them."""
        given = {name: value for name, value in options.items() if value is not None}
        self.options = self.options | given

    @property
    def has_new_limits(self) -> bool:
        """Whether `keep` or the target's range differ from those of the newest snapshot."""
        now, stored = self.options, self._stored_options
        return any(now.get(name) != stored.get(name) for name in ("keep", "target_range"))

    @property
    def target_range(self) -> TargetRange:
        return TargetRange(*self.options.get("target_range", ()))

    def limit_targets(self, text: str | None) -> None:
        """Take the range that `--target-range` spells, if any, in place of the one before."""
        if text is not None:
            task = self.plan.task if self.started else self.settings.task
            self.settings = settings_for_range(self.settings, text, task)
            self.keep_options(target_range=list(TargetRange.parse(text)))

    def examples(self, batch: Batch) -> Examples:
        return self.target_range.narrow(self.plan.examples(batch))

    def change_source(self, *, plan: Plan | None = None, settings: Settings | None = None) -> None:
        """Count rows afresh. A started run takes the `plan` for them, and another `settings`."""
        self.rows_read, self.order = 0, TargetOrder()
        self.settings = settings or self.settings
        if plan is not None:
            self.first_rows = None
            self._learning, self.expected = replace(self._parts(), plan=plan), self.model.columns()

    def count_read(self, rows: int) -> None:
        self.rows_read += rows

    def view(self) -> View:
        """Call this on the thread that trains, between batches. It copies at most once a batch."""
        self.require_rows()
        return View(self.plan, self.model.view(), self.target_range)

    def require_rows(self) -> None:
        if not self.n_rows:
            raise self._no_rows()

    def learn(self, examples: Examples, given: Forecast | None = None) -> Answer:
        """Predict, score and learn. `given` replaces the forecast that is scored."""
        answer = self._parts().learn(examples, given, self.target_range)
        self.order.add(examples.targets)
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
        """Return the summary with `columns`, `horizons`, `learner` and `first_skipped`."""
        return {
            **self.summary(),
            **self.skips.facts(),
            "columns": self.model.columns() if self.started else {},
            "horizons": self.model.horizons() if self.started else [],
            "learner": shown_facts(self.model.describe()) if self.started else {},
        }

    def save(self, writer: ModelWriter, position: Position | None = None) -> SnapshotInfo:
        """Commit the whole run in one transaction, at `position` if the source has moved."""
        self.position = position or self.position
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
            "first_rows": self.first_rows and self.first_rows.state(),
            "metrics": self.metrics.state() if self.started else None,
            "history": self.history.state() if self.started else None,
            "model": prepared.state,
        }
        journal_position = (self.position or {}).get("journal")
        # With a journal, a model that has learned nothing may still hold acknowledged rows.
        empty = not self.n_rows and journal_position is None
        recent = self.history.recent_metrics() if self.started else {}
        self.snapshot = writer.save(
            prepared.estimator,
            state,
            rows=self.n_rows,
            kind=prepared.kind,
            summary=self.summary() | {"empty": empty, "recent_metrics": recent},
            journal_position=journal_position,
            keys=self._forgotten_keys or prepared.keys,
        )
        self._forgotten_keys, self._stored_options = {}, self.options
        return self.snapshot

    def close(self) -> None:
        if self.started:
            self.model.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _plan_of_estimator(stored: Snapshot, store: ModelReader) -> Plan:
    """Make the plan that an estimator saved from Python lacks."""
    if stored.estimator is None:
        raise StoreError(f"{store} holds no estimator")
    model = SingleModel(learner_from_state(stored.estimator))
    forecast = model.predict(Table(1), None).forecast
    labels = forecast.labels if isinstance(forecast, ClassForecast) else ()
    return Plan(None, model.task, labels=label_kind(labels))
