"""Where other threads meet a run that is training: they read what it publishes, and ask of it."""

import itertools
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import pyarrow as pa

from tnkf_stream.errors import StoreError, TNKFError
from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.sockets.inbox import InboxClosed, PendingBatch
from tnkf_stream.store.outages import NO_ANSWER, PATIENCE_SECONDS
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.training.live.source import JournalledSource
from tnkf_stream.training.loop.history import History
from tnkf_stream.training.loop.learning import View
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.skips import MAX_EXAMPLES, SkippedRow
from tnkf_stream.training.loop.target_range import ANY_TARGET, TargetRange
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.plan.roles import Plan

# A snapshot trims the journal, so one is taken after this much, whatever the schedule says.
MAX_JOURNAL_BYTES = 256 << 20
ROOM_SECONDS = RECEIPT_SECONDS = PATIENCE_SECONDS
LEARNED_SECONDS = 10.0
REPORT_SECONDS = 10.0
# Training spends at most this share of its time on copies that nobody has asked for.
_COPY_SHARE = 0.025


@dataclass(frozen=True)
class Published:
    """A run between two batches. Any thread may use it. `view` is None until a row is learned."""

    status: dict[str, Any]
    plan: Plan | None
    view: View | None
    history: History | None
    totals: dict[str, float]
    options: ReadOptions = field(default_factory=ReadOptions)
    has_rare_features: bool = False
    target_range: TargetRange = ANY_TARGET

    @classmethod
    def of(cls, run: Run) -> Self:
        status = run.status() | {"skipped_by_reason": run.skips.by_cause()}
        rules = run.live_options, run.has_rare_features, run.target_range
        if not run.started:
            return cls(status, None, None, None, {}, *rules)
        view = run.view() if run.n_rows else None
        return cls(status, run.plan, view, run.history, run.metrics.totals(), *rules)

    @cached_property
    def names(self) -> set[str]:
        """The columns that the model has met, or has given a role."""
        return {*self.status["columns"], *(self.plan.known_names() if self.plan else ())}

    @cached_property
    def conventions(self) -> Conventions:
        """How the cells of a request are read."""
        if self.plan is None:
            return self.options.applied_to(Conventions())
        return self.plan.known_live(self.status["columns"], self.options)

    def warm_up(self) -> None:
        """Load the compiled code of a prediction, which would hold up the first queries."""
        if self.view is not None:
            self.view.predict(pa.record_batch({self.view.plan.target or "": [None]}))


class StillQueued(InboxClosed):
    """The rows were taken, and wait for a store that does not answer."""


class Delivery:
    """A request's rows on their way. The `receipt` is done once they are durable."""

    receipt: Future[int]

    def __init__(self, await_entry: Callable[[int], None]) -> None:
        self.skipped: dict[int, str] = {}
        self._await_entry = await_entry

    def wait(self) -> dict[int, str]:
        """Return once the rows are durable and, unless training is far behind, published.

        The result has the reason for each row, counted over all parcels, that the loop skipped.
        """
        if not wait([self.receipt], RECEIPT_SECONDS).done:
            raise StillQueued(f"{NO_ANSWER}: the rows are queued; try again")
        self._await_entry(self.receipt.result())
        return dict(self.skipped)


class LiveRun:
    """Does, between batches, what other threads need of the trainer.

    With `publishing`, `published` follows the run to within a batch or two.
    """

    def __init__(self, trainer: Trainer, source: JournalledSource, *, publishing: bool) -> None:
        self._trainer, self._run, self.source = trainer, trainer.run, source
        self._publishing = publishing
        self._changed = threading.Condition()
        self._snapshot_requests: deque[tuple[int, Future[SnapshotInfo]]] = deque()
        self._awaited = self._published_entry = 0
        self._published_rows_read, self._publish_after = -1, 0.0
        self._snapshot_seen, self._bytes_at_snapshot = self._run.snapshot, 0
        self._skips_reported, self._report_after = self._run.skips.count, 0.0
        self._closed = False
        self.published = Published({}, None, None, None, {})
        self.snapshots: list[SnapshotInfo] = []
        self._list_snapshots()
        self._request_numbers = itertools.count(1)
        self._deliveries = weakref.WeakValueDictionary[str, Delivery]()  # By the request's name.
        trainer.policy.listeners.append(self._note_skipped)
        self._publish()
        source.before_read = self._between_batches

    def offer(self, parcels: Sequence[PendingBatch]) -> Delivery:
        """Queue a request's rows, or raise InboxClosed and take none."""
        name = f"request {next(self._request_numbers)}"
        delivery = self._deliveries[name] = Delivery(self._await_entry)
        delivery.receipt = self.source.inbox.offer_whole(_with_places(parcels, name), ROOM_SECONDS)
        return delivery

    def _note_skipped(self, rows: list[SkippedRow]) -> None:
        for row in rows:
            name, _, place = row.where.rpartition(" row ")
            if (delivery := self._deliveries.get(name)) is not None:
                delivery.skipped[int(place)] = row.reason

    def _await_entry(self, entry: int) -> None:
        with self._changed:
            self._awaited = max(self._awaited, entry)
            self.source.inbox.wake()
            self._changed.wait_for(
                lambda: self._published_entry >= entry or self._closed, LEARNED_SECONDS
            )

    def snapshot(self) -> SnapshotInfo:
        """Have a snapshot taken that holds every row accepted so far, and wait for it."""
        taken: Future[SnapshotInfo] = Future()
        with self._changed:
            if self._closed:
                raise InboxClosed("the server is stopping")
            self._snapshot_requests.append((self.source.inbox.sequence, taken))
        self.source.inbox.wake()
        while not wait([taken], PATIENCE_SECONDS / 3).done:
            if self._trainer.writer.failure is not None:
                raise InboxClosed(f"{NO_ANSWER}: the snapshot will be taken once it does")
        return taken.result()

    def close(self) -> None:
        """Release the threads that still wait."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            while self._snapshot_requests:
                self._snapshot_requests.pop()[1].set_exception(InboxClosed("training has ended"))

    def _between_batches(self) -> None:
        awaited = self._published_entry < min(self._awaited, self.source.learned)
        stale = self._published_rows_read != self._run.rows_read
        if awaited or (stale and time.monotonic() >= self._publish_after):
            self._publish()
        self._take_snapshots()
        self._report_skips()
        self._trainer.writer.note_stall()

    def _publish(self) -> None:
        if not self._publishing:
            return
        started = time.thread_time()
        published = Published.of(self._run)
        pause = min((time.thread_time() - started) / _COPY_SHARE, 2.0)
        if self.published.view is None:
            published.warm_up()
        self._publish_after = time.monotonic() + pause
        self._published_rows_read = self._run.rows_read
        with self._changed:
            self.published, self._published_entry = published, self.source.learned
            self._changed.notify_all()

    def _note_new_snapshot(self) -> None:
        if self._run.snapshot is not self._snapshot_seen:
            self._snapshot_seen = self._run.snapshot
            self._bytes_at_snapshot = self.source.bytes_read
            self._list_snapshots()

    def _take_snapshots(self) -> None:
        self._note_new_snapshot()
        due = []
        while self._snapshot_requests and self._snapshot_requests[0][0] <= self.source.learned:
            due.append(self._snapshot_requests.popleft()[1])
        if not due and self.source.bytes_read - self._bytes_at_snapshot < MAX_JOURNAL_BYTES:
            return
        try:
            taken = self._trainer.snapshot()
        except TNKFError as error:
            for request in due:
                request.set_exception(error)
            raise
        self._publish()
        self._note_new_snapshot()  # Now, or the next batch would count as part of it.
        for request in due:
            request.set_result(taken)

    def _list_snapshots(self) -> None:
        newest = self._run.snapshot
        if self._publishing and newest is not None and [newest] != self.snapshots[-1:]:
            try:
                self.snapshots = self._trainer.writer.snapshots()
            except StoreError:  # The next list drops those that are gone.
                self.snapshots = [*self.snapshots, newest]

    def _report_skips(self) -> None:
        """The loop names the first few. A live run may have no end at which to count the rest."""
        skips = self._run.skips
        unreported = skips.fresh > MAX_EXAMPLES and skips.count > self._skips_reported
        if unreported and not self.source.has_file and time.monotonic() >= self._report_after:
            logger.warning("Skipped %s rows so far.", f"{skips.count:,}")
            self._skips_reported = skips.count
            self._report_after = time.monotonic() + REPORT_SECONDS


def _with_places(parcels: Sequence[PendingBatch], name: str) -> list[PendingBatch]:
    """Name each row, as in "request 7 row 0", so that a skipped one can be traced."""
    numbers = itertools.count()
    placed = []
    for parcel in parcels:
        places = pa.array([f"{name} row {next(numbers)}" for _ in range(parcel.n_rows)])
        placed.append(replace(parcel, batch=replace(parcel.batch, places=places)))
    return placed
