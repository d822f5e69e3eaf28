"""A look at a source's first rows that leaves them to be read again."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger, quoted
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.files.shuffling import oldest_first, shuffled
from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.training.plan.choosing import SAMPLE_ROWS
from tnkf_stream.training.plan.ordering import backward_time

MAX_SAMPLE_CELLS = 5_000_000
_STEP_ROWS = 1000
_TRICKLE_ROWS = 100
# A pipe that still has to be waited for, this long after its first row, is a slow stream.
_PATIENCE_SECONDS = 1.0


@dataclass(frozen=True)
class Sampled:
    """`rows` are the first, in file order. read by `conventions`. `source` still has them.

    A pipe has nothing `later`. It is `slow` if it was not worth waiting for a whole sample.
    """

    source: Source
    rows: pa.RecordBatch
    later: Iterable[pa.RecordBatch]
    slow: bool
    conventions: Conventions | None


@contextmanager
def open_sampled(
    location: str, options: ReadOptions, shuffle_seed: int | None = None
) -> Iterator[Sampled]:
    """Open a file, a folder or a pipe, or raise InputError if it has no row that can be read.

    Unless it is to be shuffled, a file that is newest first comes oldest first.
    """
    with closing(open_source(location, options)) as scout:
        start = scout.position()
        batches, slow = first_batches(scout)
        if all(len(batch.rejected) == batch.rows.num_rows for batch in batches):
            if not batches:
                raise InputError(f"{scout.name} has no rows")
            raise InputError(f"{batches[0].rejected[0].where}: {batches[0].rejected[0].reason}")
        source: Source = _Rewound(scout, batches)
        later = rows_after(scout)
        if scout.rereadable:
            scout.close()  # It has read ahead, and would hold those rows for the whole run.
            source = reopen_source(start)
        rows, conventions = concatenate([batch.rows for batch in batches]), batches[-1].conventions
        if shuffle_seed is not None:
            source = shuffled(source, shuffle_seed)
        elif (clock := backward_time(rows, conventions, options)) is not None:
            source = _turned(source, scout.name, clock)
        with closing(source):
            yield Sampled(source, rows, later, slow, conventions)


def _turned(source: Source, name: str, clock: str) -> Source:
    fact = f"{name} is newest first by {quoted(clock)}"
    if source.rereadable:
        logger.warning("%s, so its rows are learned oldest first", fact)
        return oldest_first(source, clock)
    logger.warning(
        "Warning: %s, and a pipe is learned as it comes, so the model will end in the past: save "
        "the rows to a file and train on that, or sort them oldest first",
        fact,
    )
    return source


def first_batches(source: Source) -> tuple[list[Batch], bool]:
    """Read a sample, and say whether the source was too slow to wait for a whole one."""
    batches: list[Batch] = []
    names: set[str] = set()
    rows, wanted, deadline = 0, SAMPLE_ROWS, math.inf
    while rows < wanted and (batch := source.read(min(_STEP_ROWS, wanted - rows))) is not None:
        if batch.rows.num_rows:
            batches.append(batch)
            rows += batch.rows.num_rows
            names.update(batch.rows.schema.names)
            wanted = min(wanted, max(_STEP_ROWS, MAX_SAMPLE_CELLS // (len(names) + 1)))
        if batch.rows.num_rows > len(batch.rejected):
            deadline = min(deadline, time.monotonic() + _PATIENCE_SECONDS)
        trickles = not source.rereadable and batch.rows.num_rows < _TRICKLE_ROWS
        if trickles and time.monotonic() > deadline:
            return batches, True
    return batches, False


def rows_after(source: Source) -> Iterable[pa.RecordBatch]:
    """Return the rows that are still to come, where looking at them does not use them up."""
    return _RowsFrom(source.position()) if source.rereadable else ()


@dataclass(frozen=True)
class _RowsFrom:
    """The rest of a file, which can be gone through more than once."""

    position: Position

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        with closing(reopen_source(self.position)) as source:
            while (batch := source.read(SAMPLE_ROWS)) is not None:
                yield batch.rows


class _Rewound:
    """A pipe, with the batches that were taken from it put back."""

    rereadable = False
    total_rows = None

    def __init__(self, pipe: Source, batches: list[Batch]) -> None:
        self.name = pipe.name
        self._pipe, self._batches = pipe, deque(batches)

    def read(self, max_rows: int) -> Batch | None:
        if not self._batches:
            return self._pipe.read(max_rows)
        batch = self._batches.popleft()
        if batch.rows.num_rows <= max_rows:
            return batch
        self._batches.appendleft(batch.slice(max_rows, batch.rows.num_rows))
        return batch.slice(0, max_rows)

    def position(self) -> Position:
        return self._pipe.position()

    def close(self) -> None:
        self._pipe.close()
