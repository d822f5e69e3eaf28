"""The bounded queue between producers and whoever learns their rows."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets.messages import Expected

# Producers wait while this much is unread. It is small, as a new row queues behind it.
MAX_WAITING_ROWS = 8192
MAX_WAITING_BYTES = 32 << 20
MAX_PRODUCERS = 10_000
# How long a live source waits for rows before it lets the loop see its signals and timers.
POLL_SECONDS = 0.05

# Plain JSON, by name: how far each partition or file that a model has fetched from was taken.
Bookmarks = Mapping[str, Any]


class InboxClosed(TNKFError):
    """The reader has stopped, or has no room. The same rows may be offered again later."""


@dataclass(frozen=True)
class PendingBatch:
    """Rows that become durable together.

    `through` is how many rows the named `producer` has sent, these included. `notes` is plain
    JSON for the reader. The inbox sets `sequence`, which counts parcels from 1. `bookmarks` are
    those that move with these rows, of which there may be none.
    """

    batch: Batch
    producer: str | None = None
    through: int = 0
    notes: Mapping[str, Any] = field(default_factory=dict)
    sequence: int = 0
    bookmarks: Bookmarks = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return int(self.batch.rows.num_rows)

    @property
    def n_bytes(self) -> int:
        return int(self.batch.rows.nbytes)


@dataclass
class Producer:
    """How many rows a named producer has offered, and its newest connection to ask for replies."""

    name: str
    offered: int
    connection: int = 0


class Inbox:
    """Orders parcels, drops rows that it already has, and hands them on once they are kept.

    `keep` makes parcels durable. It runs on a thread of its own, and gets all that arrived while
    its last call ran, so that many parcels share one write to disk. `recall` says how many of a
    producer's rows were kept before this inbox was made. The reader may set `target` and
    `expected`, to tell producers what it needs.
    """

    def __init__(
        self,
        keep: Callable[[Sequence[PendingBatch]], None] = lambda parcels: None,
        recall: Callable[[str], int] = lambda producer: 0,
        sequence: int = 0,
    ) -> None:
        self._keep, self._recall, self.sequence = keep, recall, sequence
        self.target: str | None = None
        self.expected: Callable[[], Expected | None] = lambda: None
        self._producers: OrderedDict[str, Producer] = OrderedDict()
        self._arrived: list[PendingBatch] = []
        self._receipt = _receipt()
        self._newest = _receipt()
        self._newest.set_result(sequence)
        self._ready: deque[PendingBatch] = deque()
        self._waiting_bytes = self.waiting_rows = 0
        self.closed = self._finished = self._woken = False
        self._error: Exception | None = None
        self._keeping_since = float("inf")
        lock = threading.RLock()
        self._room, self._work, self._news = (threading.Condition(lock) for _ in range(3))
        self._keeper = threading.Thread(target=self._keep_all, name="tnkf-journal", daemon=True)
        self._keeper.start()

    def claim(self, name: str, connection: int) -> int:
        """Shut out a producer's older connections, and return how many of its rows are durable.

        Otherwise rows still on their way from before its crash could take the numbers of new ones.
        """
        producer = self._producer(name)
        with self._room:
            producer.connection = max(producer.connection, connection)
            offered, receipt = producer.offered, self._newest
        receipt.result()
        return offered

    def offer(
        self, batch: Batch, name: str | None = None, first_row: int = 0, connection: int = 0
    ) -> Future[int]:
        """Queue rows, waiting for room. The future is done when they are durable."""
        producer = None if name is None else self._producer(name)
        with self._room:
            if batch.rows.num_rows:
                self._wait_for_room(1, None)
                if producer is None:
                    self._add(PendingBatch(batch))
                else:
                    self._add_new(batch, producer, first_row, connection)
            return self._newest

    def offer_fetched(self, batches: Sequence[Batch], bookmarks: Bookmarks) -> Future[int]:
        """Queue rows to be kept together with their bookmarks, waiting for room."""
        *first, last = batches or [no_rows()]
        with self._room:
            self._wait_for_room(1, None)
            for batch in first:
                self._add(PendingBatch(batch))
            self._add(PendingBatch(last, bookmarks=bookmarks))
            return self._newest

    def offer_whole(self, parcels: Sequence[PendingBatch], timeout: float) -> Future[int]:
        """Queue parcels to be kept, all or none. The future gives a sequence at or past them.

        They get room that `offer` cannot take, so that a fast producer does not starve them.
        """
        with self._room:
            if time.monotonic() - self._keeping_since > timeout:
                raise InboxClosed("the store does not answer: try again")
            self._wait_for_room(2, timeout)
            for parcel in parcels:
                self._add(parcel)
            return self._newest

    def take(self, timeout: float) -> PendingBatch | None:
        """Return the next durable parcel, or None if none comes in time or `wake` is called.

        Raises EOFError after the last parcel of a closed inbox, or the error that closed it.
        """
        with self._news:
            if timeout > 0:
                self._news.wait_for(lambda: self._ready or self._finished or self._woken, timeout)
                self._woken = False
            if self._ready:
                parcel = self._ready.popleft()
                self.waiting_rows -= parcel.n_rows
                self._waiting_bytes -= parcel.n_bytes
                self._room.notify_all()
                return parcel
            if self._finished:
                raise self._error or EOFError
            return None

    def wake(self) -> None:
        with self._news:
            self._woken = True
            self._news.notify_all()

    def close(self, error: Exception | None = None) -> None:
        """Take no more rows, and wait until those already taken are kept."""
        self._shut(error)
        self._keeper.join()

    def _shut(self, error: Exception | None) -> None:
        with self._room:
            self.closed, self._error = True, self._error or error
            self._room.notify_all()
            self._work.notify_all()

    def _wait_for_room(self, shares: int, timeout: float | None) -> None:
        def has_room() -> bool:
            return self.closed or (
                self.waiting_rows < shares * MAX_WAITING_ROWS
                and self._waiting_bytes < shares * MAX_WAITING_BYTES
            )

        if not self._room.wait_for(has_room, timeout):
            raise InboxClosed("rows arrive faster than they are learned: try again")
        if self.closed:
            raise InboxClosed("the server is stopping")

    def _producer(self, name: str) -> Producer:
        """Call this without the lock: `recall` may wait long for a store."""
        with self._room:
            if (known := self._producers.get(name)) is not None:
                self._producers.move_to_end(name)
                return known
        recalled = Producer(name, self._recall(name))
        with self._room:
            producer = self._producers.setdefault(name, recalled)
            if len(self._producers) > MAX_PRODUCERS:
                self._producers.popitem(last=False)
            return producer

    def _add_new(self, batch: Batch, producer: Producer, first_row: int, connection: int) -> None:
        if connection < producer.connection:
            raise InputError(f"a newer connection has taken over as producer {producer.name!r}")
        if first_row > producer.offered:
            raise InputError(
                f"producer {producer.name!r} goes on at row {first_row:,}, but this model has "
                f"only its first {producer.offered:,} rows"
            )
        if (through := first_row + batch.rows.num_rows) > producer.offered:
            fresh = batch.slice(producer.offered - first_row, batch.rows.num_rows)
            self._add(PendingBatch(fresh, producer.name, through))
            producer.offered = through

    def _add(self, parcel: PendingBatch) -> None:
        self.sequence += 1
        self._arrived.append(replace(parcel, sequence=self.sequence))
        self.waiting_rows += parcel.n_rows
        self._waiting_bytes += parcel.n_bytes
        self._newest = self._receipt
        self._work.notify()

    def _keep_all(self) -> None:
        while True:
            with self._work:
                self._work.wait_for(lambda: self._arrived or self.closed)
                parcels, self._arrived = self._arrived, []
                receipt, self._receipt = self._receipt, _receipt()
            if not parcels:
                break
            self._keeping_since = time.monotonic()
            try:
                self._keep(parcels)
            except Exception as error:
                self._shut(error)
                for unkept in (receipt, self._receipt):
                    unkept.set_exception(InboxClosed(f"the rows could not be stored: {error}"))
                break
            finally:
                self._keeping_since = float("inf")
            with self._news:
                self._ready.extend(parcels)
                self._news.notify_all()
            receipt.set_result(parcels[-1].sequence)
        with self._news:
            self._finished = True
            self._news.notify_all()


def no_rows() -> Batch:
    return Batch(pa.record_batch({}))


def _receipt() -> Future[int]:
    receipt: Future[int] = Future()
    receipt.set_running_or_notify_cancel()  # It is shared, so no one waiter may cancel it.
    return receipt
