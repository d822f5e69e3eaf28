"""One file or many as a single source, whose position finds them again."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.notices import Notices, first_line
from tnkf_stream.sources.files.fingerprints import changed, check_unchanged, fingerprint
from tnkf_stream.sources.files.listing import (
    Listing,
    list_files,
    locate,
    partition_values,
    printable,
)
from tnkf_stream.sources.files.prefetching import Pieces, PrefetchingSource
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.detect import count_rows, read_chunks
from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.sources.rows.column_types import exact_integers
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.rows.reading import Reading

# Counting opens every file, which is not worth a progress bar beyond this many.
_MOST_FILES_COUNTED = 1000


def open_files(location: str, options: ReadOptions) -> Source:
    notices = Notices()
    with _readable(location):
        root, pattern = locate(location)
        listing = list_files(root, pattern, any_name=bool(options.format), notices=notices)
        files = _Files(listing, options, notices)
        start = files.start_of(0)
    if len(listing.names) == 1 and start["fingerprint"]["size"] == 0:
        raise InputError(f"{files.reading(0).name} is empty")
    return files.source(printable(location), start)


def reopen_files(position: Position, options: ReadOptions, *, may_grow: bool) -> Source:
    """Go on from `position`. Files added after it are read too, and rows added if it `may_grow`."""
    root, notices = Path(position["root"]), Notices()
    name = printable(str(root / position["pattern"]))
    with _readable(name):
        if not (path := root / position["file"]).exists():
            raise InputError(
                f"{printable(str(path))} is gone: put it back, or name new data after `resume`"
            )
        listing = list_files(
            root, position["pattern"], any_name=bool(options.format), notices=notices
        )
        files = _Files(listing, options, notices)
        if position["file"] not in listing.names:
            raise changed(name, "it holds other files")
        index = listing.names.index(position["file"])
        now = files.start_of(index)
        as_was, old_size = now["fingerprint"], position["fingerprint"]["size"]
        if may_grow and as_was["size"] > old_size:
            with path.open("rb") as file:
                as_was = fingerprint(file, old_size)
    if now["before"] != position["before"]:
        raise changed(name, "files that were already read are new, gone or of another size")
    check_unchanged(position["fingerprint"], as_was, files.reading(index))
    return files.source(name, now | {"mark": position["mark"], "skip": position["skip"]})


class _Files:
    def __init__(self, listing: Listing, options: ReadOptions, notices: Notices) -> None:
        self._listing = listing
        self._options = options
        self._notices = notices
        self._paths = [listing.root / name for name in listing.names]
        # For each file, a digest of the names and sizes of all before it.
        entries = (
            b"%b\0%d" % (os.fsencode(name), path.stat().st_size)
            for name, path in zip(listing.names, self._paths, strict=True)
        )
        self._before = list(
            accumulate(entries, lambda last, new: hashlib.sha256(last + new).digest(), initial=b"")
        )

    def source(self, name: str, start: Position) -> Source:
        return PrefetchingSource(
            name, lambda _: self._pieces(start), start, count=cache(self._count), rereadable=True
        )

    def reading(self, index: int) -> Reading:
        return Reading(printable(self._listing.names[index]), self._options, self._notices)

    def start_of(self, index: int) -> Position:
        with self._paths[index].open("rb") as file:
            return {
                "kind": "files",
                "version": 1,
                "root": str(self._listing.root),
                "pattern": self._listing.pattern,
                "options": self._options.state(),
                "before": self._before[index].hex(),
                "file": self._listing.names[index],
                "fingerprint": fingerprint(file),
                "mark": {},
            }

    def _pieces(self, start: Position) -> Pieces:
        first = self._listing.names.index(start["file"])
        conventions = None
        for index in range(first, len(self._paths)):
            if conventions is not None:  # Each file is read like those before it.
                self._options = replace(self._options, known=conventions)
            reading = self.reading(index)
            partition = partition_values(self._listing.names[index])
            with _readable(reading.name):
                position = start if index == first else self.start_of(index)
                with self._paths[index].open("rb") as file:
                    size = position["fingerprint"]["size"]
                    for chunk in read_chunks(ByteStream.of_file(file), reading, position["mark"]):
                        _check_not_cut(file, size, reading)
                        batch = with_partition(chunk.batch, partition)
                        conventions = batch.conventions
                        yield batch, position | {"mark": chunk.mark}
                    _check_not_cut(file, size, reading)

    def _count(self) -> int | None:
        if len(self._paths) > _MOST_FILES_COUNTED:
            return None
        total = 0
        for path in self._paths:
            if (count := count_rows(path)) is None:
                return None
            total += count
        return total


def _check_not_cut(file: BinaryIO, size: int, reading: Reading) -> None:
    if os.fstat(file.fileno()).st_size < size:
        raise InputError(f"{reading.name} was cut short while it was being read")


def with_partition(batch: Batch, partition: dict[str, str | None]) -> Batch:
    """Put the folders' columns first, so that the file's last column stays the last."""
    rows = batch.rows
    for name, value in reversed(partition.items()):
        if name not in rows.schema.names:
            column = pa.repeat(pa.scalar(value, pa.string()), rows.num_rows)
            rows = rows.add_column(0, printable(name), exact_integers(column))
    return replace(batch, rows=rows)


@contextmanager
def _readable(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        culprit = printable(str(error.filename or name))
        raise InputError(f"{culprit} cannot be read: {first_line(error)}") from None
