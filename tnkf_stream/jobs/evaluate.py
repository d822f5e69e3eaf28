"""Opening a stored model and a source, to score or to predict."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa

from tnkf_stream.estimators.levels import learned_levels
from tnkf_stream.jobs.requests import Request
from tnkf_stream.notices import Notices
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.training.loop.applying import Evaluation
from tnkf_stream.training.loop.asking import Wanted
from tnkf_stream.training.loop.rejects import open_rejects
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.skips import SkipPolicy
from tnkf_stream.training.plan.matching import matched, respell
from tnkf_stream.training.plan.unseen import UnseenLevels


@contextmanager
def open_evaluation(
    request: Request,
    *,
    snapshot: int | None = None,
    target: str | None = None,
    limit: int | None = None,
    ahead: float | None = None,
) -> Iterator[Evaluation]:
    """`target` is the target's name in the source, if it is not the model's."""
    assert request.source is not None
    with (
        ModelReader(request.db, request.model) as store,
        Run.load(store, snapshot, request.placement) as run,
        closing(open_source(request.source, run.read_options(request.reading))) as data,
        open_rejects(request.rejects, request.source, request.db) as listeners,
    ):
        policy = SkipPolicy(request.on_error or "skip", listeners)
        features = _Features(run, data, request.reading)
        yield _Evaluation(run, features, target=target, limit=limit, ahead=ahead, policy=policy)
        features.unseen.say()


class _Features:
    """A source in which the ids that are features too are read, and unseen levels are counted.

    `ids` has those columns of the latest batch as they were written.
    """

    def __init__(self, run: Run, source: Source, given: ReadOptions) -> None:
        self.name, self.rereadable = source.name, source.rereadable
        self.ids: dict[str, pa.Array] = {}
        self._source, self._notices = source, Notices()
        kinds = run.model.columns()
        known = replace(given, verbatim=()).applied_to(run.plan.known(kinds))
        parts = known.split_time.parts.values() if known.split_time else ()
        self._known, self._names = known, {*kinds, *parts}
        self._copied = self._names & set(respell(given.verbatim, self._names)) - {run.plan.key}
        if not self._copied.isdisjoint(parts):  # The whole needs its other parts too.
            self._copied |= set(parts)
        levels = {} if run.plan.key else learned_levels(run.model.learner())
        self.unseen = UnseenLevels(levels, run.settings.categorical or ())

    @property
    def total_rows(self) -> int | None:
        return self._source.total_rows

    def read(self, max_rows: int) -> Batch | None:
        if (batch := self._source.read(max_rows)) is None:
            return None
        rows = matched(batch.rows, self._names)
        self.ids = {name: rows[name] for name in rows.schema.names if name in self._copied}
        if names := list(self.ids):
            read, complaints = read_batch(Batch(rows.select(names)), self._known)
            for each in complaints:
                self._notices.once(each.topic, f"{batch.where(each.rows[0]) or self.name}: {each}")
            rows = _with_columns(rows, _by_name(read.rows))
            batch = replace(batch, rows=rows)
        self.unseen.add(rows)
        return batch

    def position(self) -> Position:
        return self._source.position()

    def close(self) -> None:
        self._source.close()


class _Evaluation(Evaluation):
    """Copies ids as they were written, also those that the model has read as features."""

    def __init__(self, run: Run, source: _Features, **options: Any) -> None:
        super().__init__(run, source, **options)
        self._written = source

    def predict(self, wanted: Wanted, ids: Sequence[str] = ()) -> Iterator[pa.RecordBatch]:
        for answers in super().predict(wanted, ids):
            copied = {
                n: cells for n, cells in self._written.ids.items() if n in answers.schema.names
            }
            yield _with_columns(answers, copied)


def _by_name(rows: pa.RecordBatch) -> dict[str, pa.Array]:
    return dict(zip(rows.schema.names, rows.columns, strict=True))


def _with_columns(rows: pa.RecordBatch, columns: dict[str, pa.Array]) -> pa.RecordBatch:
    return pa.record_batch(_by_name(rows) | columns) if columns else rows
