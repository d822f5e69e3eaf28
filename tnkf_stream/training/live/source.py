"""The source that makes rows durable before they are learned, and replays them after a crash."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from tnkf_stream.notices import logger
from tnkf_stream.sources.feeds.feed import moved
from tnkf_stream.sources.rows.batch import Batch, Position, Source, join
from tnkf_stream.sources.sockets.inbox import (
    POLL_SECONDS,
    Bookmarks,
    Inbox,
    PendingBatch,
    no_rows,
)
from tnkf_stream.store.journal import Journal
from tnkf_stream.training.live.entries import from_entry, to_batch, to_entry
from tnkf_stream.training.live.expecting import expected_by
from tnkf_stream.training.loop.run import Run

# What `/learn` calls the target of a model that nothing else has named one for.
DEFAULT_TARGET = "target"


class JournalledSource:
    """Gives the journal's tail, then what arrives in `inbox`, and otherwise the rows of `file`.

    Its position is the file's, or `origin`, with `journal` (the last entry wholly learned) and
    `journal_rows` (the rows learned of the next). `before_read` runs between batches.

    Once a model has had a feed, the position also has `bookmarks`. They cover all that is in the
    journal, learned or not, and an origin's are laid over the stored ones.
    """

    rereadable = False

    def __init__(self, run: Run, journal: Journal, origin: Source | Position, name: str) -> None:
        self.name = name
        self.before_read: Callable[[], object] = lambda: None
        # Why a broker or a file holds the run up just now. Any thread may ask.
        self.hindrance: Callable[[], str | None] = lambda: None
        self._run, self._journal, self._origin = run, journal, origin
        self._file = None if isinstance(origin, dict) else origin
        stored, end = run.position or {}, journal.end()
        # A model saved from Python has no position, and takes nothing over from the journal.
        self.learned: int = stored.get("journal", 0 if run.position else end)
        self._offset: int = stored.get("journal_rows", 0)
        self._tail: Iterator[PendingBatch] | None = (
            self._replay(end) if self.learned < end else None
        )
        self._replay_end = end
        self.bookmarks = self._recall_bookmarks(stored)
        self._parcel: PendingBatch | None = None
        self._deadline = float("inf")
        self.bytes_read = 0
        self.inbox = Inbox(self._keep, lambda producer: journal.rows_received(producer) or 0, end)
        self.inbox.expected = lambda: expected_by(run)
        self._tell_target()

    @property
    def total_rows(self) -> int | None:
        return None if isinstance(self._origin, dict) else self._origin.total_rows

    @property
    def has_file(self) -> bool:
        return not isinstance(self._origin, dict)

    @property
    def is_replaying(self) -> bool:
        return self.learned < self._replay_end

    def position(self) -> Position:
        origin = self._origin if isinstance(self._origin, dict) else self._origin.position()
        position = {**origin, "journal": self.learned, "journal_rows": self._offset}
        return position if self.bookmarks is None else position | {"bookmarks": self.bookmarks}

    def read(self, max_rows: int) -> Batch | None:
        self._tell_target()
        self.before_read()
        try:
            parcel = self._peek(0 if self._file else POLL_SECONDS)
        except EOFError:
            parcel = None
            if self._file is None:
                return None
        if time.monotonic() > self._deadline:
            return None
        if parcel is not None:
            return self._read_parcels(parcel, max_rows)
        if self._file is not None:
            if (batch := self._file.read(max_rows)) is not None:
                return batch
            self.finish()
        return no_rows()

    def finish(self, seconds: float = float("inf")) -> None:
        """Take no more rows, and end once those already taken are read, or the time is up."""
        self._file, self._deadline = None, time.monotonic() + seconds
        self.inbox.close()

    def close(self) -> None:
        self.inbox.close()

    def _tell_target(self) -> None:
        run = self._run
        self.inbox.target = run.plan.target if run.started else run.settings.target

    def _keep(self, parcels: Sequence[PendingBatch]) -> None:
        self._journal.append([to_entry(parcel) for parcel in parcels])
        for parcel in parcels:
            if parcel.bookmarks:
                self.bookmarks = moved(self.bookmarks or {}, parcel.bookmarks)

    def _recall_bookmarks(self, stored: Position) -> Bookmarks | None:
        given = self._origin.get("bookmarks") if isinstance(self._origin, dict) else None
        if "bookmarks" not in stored:
            return given
        changes: dict[str, object] = {}
        for _, entry in self._journal.replay(self.learned, quiet_gaps=True):
            changes |= (entry.extra or {}).get("bookmarks", {})
        return moved(stored["bookmarks"], changes | (given or {}))

    def _replay(self, end: int) -> Iterator[PendingBatch]:
        count = end - self.learned
        logger.info("Replaying %s batch%s from the journal", f"{count:,}", "es" * (count > 1))
        entries = self._journal.replay(self.learned)
        # Later entries come through the inbox.
        for position, entry in itertools.takewhile(lambda found: found[0] <= end, entries):
            if position != self.learned + 1:  # The entry that was begun is lost.
                self.learned, self._offset = position - 1, 0
            yield from_entry(position, entry)
        self.learned, self._offset = end, 0

    def _peek(self, timeout: float) -> PendingBatch | None:
        if self._parcel is None and self._tail is not None:
            self._parcel = next(self._tail, None)
            if self._parcel is None:
                self._tail = None
        if self._parcel is None:
            self._parcel = self.inbox.take(timeout)
        return self._parcel

    def _read_parcels(self, first: PendingBatch, max_rows: int) -> Batch:
        batches = [self._advance(first, max_rows)]
        room = max_rows - batches[0].rows.num_rows
        # The first batch names the target, by which labelled parcels are then read.
        while room and self._run.started and "given" not in first.notes:
            try:
                parcel = self._peek(0)
            except Exception:  # The inbox says the same at the next read, after these are learned.
                if self._tail is not None:
                    raise
                break
            if parcel is None or not _alike(first, parcel):
                break
            batches.append(self._advance(parcel, room))
            room -= batches[-1].rows.num_rows
        return join(batches)

    def _advance(self, parcel: PendingBatch, max_rows: int) -> Batch:
        target = self.inbox.target or DEFAULT_TARGET
        if parcel.notes.get("labelled"):
            self._run.fix_target(target)
        batch = to_batch(parcel, self._offset, max_rows, target)
        self._offset += batch.rows.num_rows
        if self._offset >= parcel.n_rows:
            self.learned, self._offset, self._parcel = parcel.sequence, 0, None
            self.bytes_read += parcel.n_bytes
        return batch


def _alike(first: PendingBatch, other: PendingBatch) -> bool:
    schema: pa.Schema = first.batch.rows.schema
    # Joined to rows from the journal, which have no places, a request's rows would lose theirs.
    placed_alike = (first.batch.places is None) == (other.batch.places is None)
    read_alike = (first.batch.conventions is None) == (other.batch.conventions is None)
    return (
        placed_alike
        and read_alike
        and bool(first.notes == other.notes and schema.equals(other.batch.rows.schema))
    )
