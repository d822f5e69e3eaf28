"""The one loop: read a batch, predict it, learn it, and take a snapshot when one is due."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.forecast import ClassForecast, Forecast
from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.sources.rows.options import STDIN
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.intake import Intake
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.schedule import SnapshotSchedule as SnapshotSchedule
from tnkf_stream.training.loop.schedule import SnapshotTimer
from tnkf_stream.training.loop.skips import SkipPolicy, skipped_rows
from tnkf_stream.training.models.answers import take_forecast
from tnkf_stream.training.plan.choosing import SAMPLE_ROWS
from tnkf_stream.training.plan.roles import Examples


@dataclass(frozen=True, kw_only=True)
class PreparedBatch(Batch):
    """A batch of which the source knows more than its cells.

    The dual solver's rows come as ready-made `examples`. Rows whose labels came late bring the
    forecast that was `given`, which is scored in place of a fresh one.
    """

    examples: Examples | None = None
    given: Forecast | None = None


class Trainer:
    """Feeds a source to a run. All methods belong to one thread; any thread may set `stop`.

    The source's `read` may call `snapshot`. An exception leaves the last snapshot as the newest.
    """

    def __init__(
        self,
        run: Run,
        writer: ModelWriter,
        schedule: SnapshotSchedule | None = None,
        policy: SkipPolicy | None = None,
    ) -> None:
        self.run = run
        self.writer = writer
        self.stop = threading.Event()
        self._schedule = schedule or SnapshotSchedule()
        self.policy = policy or SkipPolicy()
        # If set, it learns each admitted batch and passes the answers on. It returns the skips.
        self.answering: Callable[[Batch, Examples, Forecast | None], dict[int, str]] | None = None
        self._source: Source | None = None
        self._intake: Intake | None = None
        self._before_batch: Position | None = None
        self._unsaved = False
        self._timer = SnapshotTimer(self._schedule, run.n_rows)

    def attach(self, source: Source) -> None:
        """Read from this source from now on. The caller closes it."""
        self._source = source
        self._unsaved |= source.position() != self.run.position or self.run.has_new_limits
        self._intake = Intake(
            self.run, source.name, lambda: self.run.save(self.writer, self._before_batch)
        )
        self._intake.catch_up()

    def mark_changed(self) -> None:
        """Note that the run differs from the newest snapshot, though it has learned nothing."""
        self._unsaved = True

    def save_changes(self) -> None:
        if self._unsaved or self.run.snapshot is None:
            self.snapshot()

    def snapshot(self) -> SnapshotInfo:
        position = None if self._source is None else self._source.position()
        with self._timer.saving(self.run.n_rows):
            saved = self.run.save(self.writer, position)
        self._unsaved = False
        return saved

    def train(self, limit: int | None = None, on_batch: Callable[[], None] = lambda: None) -> None:
        """Go on until the source ends, `limit` rows were read or `stop` is set; then snapshot."""
        assert self._source is not None
        assert self._intake is not None
        run = self.run
        end = None if limit is None else run.rows_read + limit
        while not self.stop.is_set() and run.rows_read != end:
            self._before_batch = self._source.position()
            batch = self._source.read(self._batch_rows(end))
            if batch is None:
                if not run.n_rows and self._source.position().get("live") in (None, STDIN):
                    raise run.skips.nothing_usable(self._source.name, run.rows_read)
                break
            started = run.started
            if batch.rows.num_rows:
                with self._timer.learning():
                    self._learn(batch, self._intake, self._source.name)
            due = self._timer.is_due(run.n_rows, journalled="journal" in self._before_batch)
            if self._unsaved and (due or run.started != started):
                self.snapshot()
            on_batch()
        self.save_changes()

    def _batch_rows(self, end: int | None) -> int:
        run, every = self.run, self._schedule.rows
        rows = run.model.batch_rows if run.started else SAMPLE_ROWS
        if run.started and every is not None:
            rows = min(rows, every - run.n_rows % every)
        return rows if end is None else min(rows, end - run.rows_read)

    def _learn(self, batch: Batch, intake: Intake, source_name: str) -> None:
        run = self.run
        self._unsaved = True
        examples, given = (
            (batch.examples, batch.given) if isinstance(batch, PreparedBatch) else (None, None)
        )
        try:
            batch = batch if examples else intake.admit(batch)
        except InputError as error:
            # Files were checked beforehand. A journalled batch that raised would wedge `resume`.
            unusable = dict.fromkeys(range(batch.rows.num_rows), str(error))
            unusable |= {row.index: row.reason for row in batch.rejected}
        else:
            examples = examples or run.examples(batch)
            unusable = examples.unusable
            if isinstance(given, ClassForecast) != (run.plan.task == "classification"):
                given = None  # It was made before the first rows had settled the task.
            if self.answering is not None:
                unusable = self.answering(batch, examples, given)
            elif len(examples.places):
                answer = run.learn(examples, given and take_forecast(given, examples.places))
                unusable |= {int(examples.places[row]): why for row, why in answer.refused.items()}
        plan = run.plan if run.started else None
        run.skips.add(skipped_rows(batch, unusable, plan, source_name, run.rows_read), self.policy)
        run.count_read(batch.rows.num_rows)
