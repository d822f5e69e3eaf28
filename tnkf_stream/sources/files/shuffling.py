"""Gives a source's rows in a random order, or oldest first, in bounded memory.

Each row's key is a hash of the seed and the row's number, or its time, and the rows come in the
order of their keys. So the order depends on neither batch sizes nor memory, and is part of the
stored format.
"""

import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import pairwise
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.notices import first_line
from tnkf_stream.sources.files.fingerprints import changed
from tnkf_stream.sources.files.prefetching import Pieces, PrefetchingSource
from tnkf_stream.sources.rows.batch import Batch, Position, Rejected, Source
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.names import loose

MEMORY_BYTES = 8 * 2**20
_BITS_PER_PASS = 6
_READ_ROWS = 4096
# Columns that travel with the rows. No file's column starts with NUL.
_KEY, _PLACE, _FAULT = "\0key", "\0place", "\0fault"
# A key of time holds the second, as wide as Python's calendar, and then the row's number.
_SECOND_BITS, _ROW_BITS = 39, 25

# Gives the keys of some rows, of which the first has this number.
_Keys = Callable[[pa.RecordBatch, int], NDArray[np.uint64]]


def shuffled(source: Source, seed: int, position: Position | None = None) -> Source:
    """Take over `source`, which is read to its end before the first row comes out.

    Going on from a `position` reads it again, and passes over the rows that came out before.
    """
    order = {"kind": "shuffle", "seed": seed}
    return _reordered(source, order, lambda rows, first: keys_of(seed, first, len(rows)), position)


def oldest_first(source: Source, time: str, position: Position | None = None) -> Source:
    """Do the same in the order of the column `time`. Rows of one second come last to first."""

    def keys(rows: pa.RecordBatch, first: int) -> NDArray[np.uint64]:
        half = 2 ** (_SECOND_BITS - 1)
        seconds = np.nan_to_num(times_of(rows, time), nan=-half).clip(-half, half - 1)
        last_first = ~np.arange(first, first + len(rows)) % 2**_ROW_BITS
        high = (np.floor(seconds) + half).astype(np.uint64) << np.uint64(_ROW_BITS)
        return np.asarray(high | last_first.astype(np.uint64), np.uint64)

    return _reordered(source, {"kind": "oldest first", "time": time}, keys, position)


def times_of(rows: pa.RecordBatch, time: str) -> Floats:
    """Return a column's seconds since 1970, or else its numbers, with NaN where it has neither."""
    names = rows.schema.names
    own = time if time in names else next((n for n in names if loose(n) == loose(time)), None)
    table = Table(len(rows)) if own is None else Table.from_arrow(rows.select([own]))
    return (table.numbers | table.instants).get(str(own), np.full(len(rows), np.nan))


def _reordered(source: Source, order: Position, keys: _Keys, position: Position | None) -> Source:
    start = order | {"version": 1, "source": source.position()}
    total_rows: int | None = None

    def produce(stop: threading.Event) -> Pieces:
        nonlocal total_rows
        with closing(source):
            keyed = _Keyed(source, keys, stop)
            done, wanted = 0, 0 if position is None else position["row"]
            for rows in _guarded(_in_key_order(keyed, 64, stop)):
                total_rows, end = keyed.n_rows, _identity(source.position(), keyed.n_rows)
                if position is not None and position.get("end", end) != end:
                    raise changed(source.name, "its rows would come in another order")
                first, done = max(done, wanted), done + rows.num_rows
                if done > first:
                    batch = _unpack(rows.slice(rows.num_rows - (done - first)))
                    batch = replace(batch, conventions=keyed.conventions)
                    yield batch, start | {"row": first, "end": end}

    return PrefetchingSource(
        source.name,
        produce,
        position or start | {"row": 0},
        count=lambda: source.total_rows if total_rows is None else total_rows,
        rereadable=source.rereadable,
        slow=True,
    )


def keys_of(seed: int, first: int, count: int) -> NDArray[np.uint64]:
    """Return SplitMix64's outputs for these rows. No two rows share one.

    >>> hex(keys_of(0, 0, 1)[0])
    '0xe220a8397b1dcdaf'
    """
    keys = np.arange(first + 1, first + count + 1, dtype=np.uint64)
    keys = keys * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed % 2**64)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


class _Keyed:
    """The source's batches, with each row's key, place and fault as further columns."""

    def __init__(self, source: Source, keys: _Keys, stop: threading.Event) -> None:
        self._source, self._keys, self._stop = source, keys, stop
        self.n_rows = 0
        self.conventions: Conventions | None = None

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        while not self._stop.is_set() and (batch := self._source.read(_READ_ROWS)) is not None:
            if not (count := batch.rows.num_rows):
                continue
            faults: list[str | None] = [None] * count
            for rejected in batch.rejected:
                faults[rejected.index] = rejected.reason
            places = pa.nulls(count, pa.string()) if batch.places is None else batch.places
            keys = pa.array(self._keys(batch.rows, self.n_rows))
            self.n_rows, self.conventions = self.n_rows + count, batch.conventions
            rows = batch.rows.append_column(_KEY, keys).append_column(_PLACE, places)
            yield rows.append_column(_FAULT, pa.array(faults, pa.string()))


def _in_key_order(
    batches: Iterable[pa.RecordBatch], n_bits: int, stop: threading.Event
) -> Iterator[pa.RecordBatch]:
    """Sort rows whose keys differ only in their last `n_bits`.

    What does not fit in memory is dealt into files by the first of those bits, and each file is
    sorted in the same way.
    """
    n_bits -= _BITS_PER_PASS
    with ExitStack() as stack:
        files: list[IO[bytes]] = []
        held, n_bytes, n_rows = [], 0, 0
        for rows in batches:
            held.append(rows)
            n_bytes, n_rows = n_bytes + rows.nbytes, n_rows + rows.num_rows
            if n_bytes > MEMORY_BYTES and n_rows > 1 and n_bits >= 0:
                files = files or [
                    stack.enter_context(tempfile.TemporaryFile(prefix="tnkf-shuffle-"))
                    for _ in range(2**_BITS_PER_PASS)
                ]
                _deal(_sorted(held), files, n_bits)
                held, n_bytes, n_rows = [], 0, 0
            if stop.is_set():
                return
        if held and not files and not stop.is_set():
            yield _sorted(held)
        elif held:
            _deal(_sorted(held), files, n_bits)
        del held
        for file in files:
            if not stop.is_set():
                yield from _in_key_order(_read_back(file), n_bits, stop)
            file.close()


def _sorted(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    rows = concatenate(batches)
    return rows.take(np.argsort(rows.column(_KEY).to_numpy(), kind="stable"))


def _deal(rows: pa.RecordBatch, files: list[IO[bytes]], shift: int) -> None:
    piles = (rows.column(_KEY).to_numpy() >> np.uint64(shift)) % len(files)
    edges = np.searchsorted(piles, np.arange(len(files) + 1))
    for file, (start, stop) in zip(files, pairwise(edges.tolist()), strict=True):
        if stop > start:
            with pa.ipc.new_stream(file, rows.schema) as writer:
                writer.write_batch(rows.slice(start, stop - start))


def _read_back(file: IO[bytes]) -> Iterator[pa.RecordBatch]:
    size = file.tell()
    file.seek(0)
    while file.tell() < size:
        yield from pa.ipc.open_stream(file)


def _guarded(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    try:
        yield from batches
    except OSError as error:
        raise InputError(
            "--shuffle, and a file that is newest first, need room for a copy of the data in the "
            f"folder that TMPDIR names: {first_line(error)}"
        ) from None


def _unpack(rows: pa.RecordBatch) -> Batch:
    places, faults = rows.column(_PLACE), rows.column(_FAULT)
    rejected = tuple(
        Rejected(row, places[row].as_py(), faults[row].as_py())
        for row in np.flatnonzero(faults.is_valid().to_numpy(zero_copy_only=False)).tolist()
    )
    rows = rows.drop_columns([_KEY, _PLACE, _FAULT])
    return Batch(rows, rejected, None if places.null_count else places)


def _identity(end: Position, n_rows: int) -> list[object]:
    """Say which files were shuffled, in what a copy of them would share."""
    return [n_rows, end.get("before"), end.get("file"), end.get("fingerprint", {}).get("sha256")]
