"""Scoring and predicting a source with a stored model, which stays as it is."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.features.keys import key_text
from tnkf_stream.features.table import ASSUMED_AHEAD, ROWS_AHEAD, Table
from tnkf_stream.notices import logger, quoted
from tnkf_stream.sources.rows.batch import Batch, Source
from tnkf_stream.sources.rows.names import find_column
from tnkf_stream.training.loop.asking import Wanted
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.loop.new_data import (
    find_target,
    known_labels,
    matcher_for,
    warn_of_new_labels,
)
from tnkf_stream.training.loop.outputs import output_columns
from tnkf_stream.training.loop.ranking import RankedScores
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.skips import SkipPolicy, Skips, skipped_rows
from tnkf_stream.training.models.answers import (
    NO_MODEL,
    Answer,
    is_blank,
    join_forecasts,
    take_forecast,
)
from tnkf_stream.training.plan.choosing import named_columns
from tnkf_stream.training.plan.roles import Plan, column_named, take_targets

BATCH_ROWS = 8192


class Evaluation:
    """One pass of a model over a source. `target` is its name there, if not the model's.

    Rows lie `ahead` of those learned. Without it, their time says how far, or else they are far.
    """

    def __init__(
        self,
        run: Run,
        source: Source,
        *,
        target: str | None = None,
        limit: int | None = None,
        ahead: float | None = None,
        policy: SkipPolicy | None = None,
    ) -> None:
        run.require_rows()
        columns = run.model.columns()
        self.rows_read = 0
        self.skips = Skips()
        self.metrics = Metrics(run.plan.task)
        self.run, self._source = run, source
        self._target, self._limit, self._policy = target, limit, policy or SkipPolicy()
        self._features = list(columns)
        # Not narrowed to `columns`, which need not list a model's rare features.
        self._plan: Plan = run.plan
        self._matcher = matcher_for(run, source.name)
        self._labels, self._ahead = known_labels(run), ahead
        self._ranked = RankedScores() if len(self._labels) == 2 else None
        self._naive = None
        if (facts := run.model.describe()).get("step") and facts["time"]:
            from tnkf_stream.training.loop.forecasting import NaiveScore, series_of

            self._naive = NaiveScore(series_of(run.model.learner()))

    def values(self) -> dict[str, float | None]:
        """Return the metrics so far, with `auc` for two classes, and a series' naive errors."""
        naive = self._naive.values() if self._naive else {}
        return self.metrics.values() | naive | ({"auc": self._ranked.auc()} if self._ranked else {})

    @property
    def total_rows(self) -> int | None:
        ends = (self._source.total_rows, self._limit)
        return min((end for end in ends if end is not None), default=None)

    def score(self, on_batch: Callable[[], None] = lambda: None) -> None:
        """Fill in `metrics` and `skips`, or raise InputError if no row can be scored."""
        checked = False
        for batch in self._batches():
            if not checked and (checked := _shows_columns(batch)):
                self._check_key(batch)
                self._plan = find_target(self._plan, batch.rows, self._features, self._target)
                warn_of_new_labels(self._labels, self._plan.targets(batch.rows))
                self._check_weight(batch)
            forecast = self._answer(batch, labelled=True).forecast
            if len(scored := np.flatnonzero(~is_blank(forecast))):
                targets = take_targets(self._plan.targets(batch.rows), scored)
                forecast, weights = take_forecast(forecast, scored), self._plan.weights(batch.rows)
                weights = None if weights is None else weights[scored]
                self.metrics.update(forecast, targets, weights=weights)
                if self._naive and isinstance(targets, np.ndarray):
                    self._naive.add(self._plan.table(batch.rows).take(scored), targets, weights)
                if self._ranked and isinstance(forecast, ClassForecast):
                    self._ranked.add(forecast, targets, weights)
            on_batch()
        if not self.metrics.rows and self._limit != 0:
            raise self.skips.nothing_usable(self._source.name, self.rows_read)

    def predict(self, wanted: Wanted, ids: Sequence[str] = ()) -> Iterator[pa.RecordBatch]:
        """Yield one row for each row read: the `ids`, the key, and then the model's answer."""
        passed: list[str] = []
        labelled = False
        for batch in self._batches():
            rows = batch.rows
            if not self.rows_read:
                shown = _shows_columns(batch)
                passed = named_columns(ids, rows.schema.names, "--id", optional=not shown)
                unlearned = [name for name in passed if name not in self._features]
                self._plan = replace(self._plan, ignored=[*self._plan.ignored, *unlearned])
                passed += [key] if (key := self._plan.key) and key not in passed else []
                labelled = self._target is not None or self._plan.target in rows.schema.names
                if shown:
                    self._check_key(batch)
                if shown and labelled:
                    self._plan = find_target(self._plan, rows, self._features, self._target)
                elif self._target is not None:
                    self._plan = replace(self._plan, target=self._target)
            targets = self._plan.targets(rows) if labelled else None
            columns = output_columns(self._answer(batch, labelled=False), wanted, targets)
            if clash := next((name for name in passed if name in columns), None):
                raise InputError(f"--id {quoted(clash)} has the name of an output column")
            yield pa.record_batch({name: column_named(rows, name) for name in passed} | columns)
        if not self.rows_read:  # A reader of the output still needs its columns.
            nothing = self._answer(Batch(pa.record_batch({})), labelled=False)
            yield pa.record_batch(output_columns(nothing, wanted))

    def features(self, key: str | None) -> Table:
        """Return the features of all the rows that can be read, or of those of one `key`."""
        tables = []
        for batch in self._batches():
            examples = self._plan.examples(batch, labelled=False)
            skipped = skipped_rows(
                batch, examples.unusable, None, self._source.name, self.rows_read
            )
            self.skips.add(skipped, self._policy)
            self.rows_read += batch.rows.num_rows
            table = examples.table
            if examples.keys is not None:
                is_own = [key_text(each) == key_text(key) for each in examples.keys.to_pylist()]
                table = table.take(np.flatnonzero(is_own))
            tables.append(table)
        return Table.stack(tables)

    def _batches(self) -> Iterator[Batch]:
        while self.rows_read != self._limit:
            room = BATCH_ROWS if self._limit is None else self._limit - self.rows_read
            if (batch := self._source.read(min(room, BATCH_ROWS))) is None:
                return
            if batch.rows.num_rows:
                yield self._matcher.match(batch)

    def _check_key(self, batch: Batch) -> None:
        if self._plan.key is not None:
            find_column(self._plan.key, batch.rows.schema.names, "the key")

    def _check_weight(self, batch: Batch) -> None:
        if (name := self._plan.weight) is not None and name not in batch.rows.schema.names:
            logger.warning("There is no weight %s, so all rows count alike.", quoted(name))
            self._plan = replace(self._plan, weight=None, ignored=[*self._plan.ignored, name])

    def _answer(self, batch: Batch, *, labelled: bool) -> Answer:
        """Answer every row of the batch, with blanks for those that are counted as skipped."""
        n_rows, plan = batch.rows.num_rows, self._plan
        examples = plan.examples(batch, labelled=labelled)
        target_range = self.run.target_range
        examples = target_range.narrow(examples) if labelled else examples
        places, unusable, parts = examples.places, examples.unusable, []
        rows = np.zeros(n_rows, dtype=np.int64)
        known = None if plan.key is None else np.zeros(n_rows, dtype=np.bool_)
        if len(places):
            table = examples.table.with_extra(ASSUMED_AHEAD, math.inf)
            answer = self.run.model.predict(
                table.with_extra(ROWS_AHEAD, self._ahead), examples.keys
            )
            parts, rows[places] = [(places, answer.forecast)], answer.rows
            if known is not None and answer.known is not None:
                known[places] = answer.known
                unusable |= dict.fromkeys(places[~answer.known].tolist(), NO_MODEL)
            unusable |= {int(places[row]): why for row, why in answer.refused.items()}
        skipped = skipped_rows(
            batch, unusable, plan if labelled else None, self._source.name, self.rows_read
        )
        self.skips.add(skipped, self._policy)
        self.rows_read += n_rows
        forecast = join_forecasts(plan.task, n_rows, parts, self._labels)
        return target_range.bound(Answer(forecast, rows, known))


def _shows_columns(batch: Batch) -> bool:
    """A pipe's first batch may be one bad line, which says nothing of the columns."""
    return bool(batch.rows.num_rows > len(batch.rejected))
