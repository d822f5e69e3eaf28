"""A source that reads its next chunks on another thread while the last ones are learned."""

import queue
import threading
import time
import weakref
from collections.abc import Callable, Generator
from contextlib import closing, suppress

import pyarrow as pa

from tnkf_stream.sources.rows.batch import Batch, Position, join
from tnkf_stream.sources.rows.reading import CHUNK_BYTES

# Each batch comes with the position of its first row.
Pieces = Generator[tuple[Batch, Position], None, None]

_WAIT_SECONDS = 0.1
# Whoever asks for this many rows, as a model of many keys does, pays dearly for each batch. Chunks
# are then joined, for as long as a slow source keeps them coming within this time.
_JOINED_ROWS, _JOINING_SECONDS = 16_384, 1.0


class PrefetchingSource:
    """Cuts the batches that `produce` yields to the size that is asked for.

    Its position is that of the current batch, with `skip` for the rows already handed out, so it
    holds whatever size a later release gives its batches. `produce` gets an event that is set on
    closing. A source that is `slow` gives an empty batch rather than keep its reader waiting.
    """

    def __init__(
        self,
        name: str,
        produce: Callable[[threading.Event], Pieces],
        start: Position,
        *,
        count: Callable[[], int | None] = lambda: None,
        rereadable: bool,
        slow: bool = False,
    ) -> None:
        self.name = name
        self.rereadable = rereadable
        self._count = count
        self._slow = slow
        self._position = start
        self._skip: int = start.get("skip", 0)
        self._batch = Batch(pa.record_batch({}))
        self._failure: BaseException | None = None
        self._ended = False
        self._queue: queue.Queue[tuple[Batch, Position] | BaseException | None] = queue.Queue(1)
        stop = threading.Event()
        self._thread = threading.Thread(
            target=_fill, args=(produce(stop), self._queue, stop), name="tnkf-read", daemon=True
        )
        # Also at exit, because Arrow aborts if Python ends while a thread is inside it.
        self._finish = weakref.finalize(self, _halt, self._thread, stop)

    @property
    def total_rows(self) -> int | None:
        return self._count()

    def read(self, max_rows: int) -> Batch | None:
        if self._thread.ident is None and not self._ended:
            self._thread.start()
        if not self._await_rows(_WAIT_SECONDS):
            if self._failure is not None:
                raise self._failure
            return None if self._ended else self._batch.slice(0, 0)
        parts = [self._cut(max_rows)]
        room, n_bytes = max_rows - parts[0].rows.num_rows, parts[0].rows.nbytes
        deadline = time.monotonic() + _JOINING_SECONDS
        while max_rows >= _JOINED_ROWS and room and n_bytes < CHUNK_BYTES:
            has_rows = self._await_rows(max(deadline - time.monotonic(), 0.0))
            if not (has_rows and _are_alike(parts[0], self._batch)):
                break
            parts.append(self._cut(room))
            room, n_bytes = room - parts[-1].rows.num_rows, n_bytes + parts[-1].rows.nbytes
        return join(parts)

    def position(self) -> Position:
        return {**self._position, "skip": self._skip}

    def close(self) -> None:
        self._ended = True
        self._finish()

    def _await_rows(self, patience: float) -> bool:
        """Say whether the current batch has rows left, after waiting for the next if need be."""
        while self._skip >= self._batch.rows.num_rows:
            if self._ended or self._failure is not None:
                return False
            try:
                self._take(self._queue.get(timeout=patience if self._slow else None))
            except queue.Empty:
                return False
        return True

    def _cut(self, max_rows: int) -> Batch:
        start, self._skip = self._skip, min(self._skip + max_rows, self._batch.rows.num_rows)
        return self._batch.slice(start, self._skip)

    def _take(self, item: tuple[Batch, Position] | BaseException | None) -> None:
        if item is None:
            self._ended = True
        elif isinstance(item, BaseException):
            self._failure = item
        else:
            self._skip -= self._batch.rows.num_rows
            self._batch, self._position = item


def _are_alike(first: Batch, other: Batch) -> bool:
    has_same_columns = first.rows.schema.equals(other.rows.schema, check_metadata=True)
    return bool(has_same_columns) and first.conventions == other.conventions


def _fill(
    pieces: Pieces,
    out: "queue.Queue[tuple[Batch, Position] | BaseException | None]",
    stop: threading.Event,
) -> None:
    def hand_over(item: tuple[Batch, Position] | BaseException | None) -> bool:
        while not stop.is_set():
            with suppress(queue.Full):
                out.put(item, timeout=_WAIT_SECONDS / 5)
                return True
        return False

    try:
        with closing(pieces):
            if all(map(hand_over, pieces)):
                hand_over(None)
    except BaseException as error:  # The reader's thread raises it, after the rows before it.
        hand_over(error)


def _halt(thread: threading.Thread, stop: threading.Event) -> None:
    stop.set()
    if thread.is_alive() and thread is not threading.current_thread():
        thread.join(timeout=10)
