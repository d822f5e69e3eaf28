"""Reads on in one file that may still be being written."""

import codecs
import hashlib
import json
import os
import time
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path, PurePath
from typing import BinaryIO, TypedDict

from tnkf_stream.errors import InputError
from tnkf_stream.sources.formats.byte_streams import PIECE_BYTES, ByteStream
from tnkf_stream.sources.formats.csv_records import OPEN_QUOTE
from tnkf_stream.sources.formats.detect import COMPRESSIONS, format_by_name, read_chunks
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.reading import Chunk, Mark, Reading

# A file that has not changed for this long is not in the middle of a write.
QUIET_SECONDS = 5.0

_DIGEST_BYTES = 4096  # From each end. It is part of the stored format.
_MOST_LINES_IN_A_CELL = 100
_WIDE_ENCODINGS = {  # The longer first: UTF-32's mark starts with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Place(TypedDict):
    """A file's bookmark. `skip` rows were taken after the reader's `mark`.

    `digest` knows the file's first `size` bytes again, under any name.
    """

    size: int
    digest: str
    inode: int
    mark: Mark
    skip: int


def place_in(path: Path, size: int, mark: Mark, skip: int) -> Place:
    with path.open("rb", 0) as file:
        return _place(file, size, mark, skip)


def continues(path: Path, place: Place) -> bool:
    """Say whether the file is the one that the place was taken in, or has only grown since."""
    try:
        with path.open("rb", 0) as file:
            return _digest(file, place["size"]) == place["digest"]
    except (FileNotFoundError, IsADirectoryError):
        return False


def is_quiet(path: Path) -> bool:
    return abs(time.time() - path.stat().st_mtime) > QUIET_SECONDS


def read_on(
    path: Path, place: Place | None, reading: Reading, *, finished: bool
) -> Generator[tuple[Batch, Place], None, None]:
    """Yield the rows after `place`, each batch with the place after it.

    Unless the file is `finished`, a last row that may be half written is left, with an InputError.
    """
    with path.open("rb") as file, path.open("rb", 0) as checked:
        if place is not None and _digest(checked, place["size"]) != place["digest"]:
            return
        status = os.fstat(file.fileno())
        whole = finished or _is_packed(reading)
        end = status.st_size if whole else _end_of_lines(checked, status.st_size)
        digest = _digest(checked, end)
        stream = ByteStream(lambda: file.read(max(0, min(PIECE_BYTES, end - file.tell()))), file)
        mark, skip = ({}, 0) if place is None else (place["mark"], place["skip"])
        with closing(read_chunks(stream, reading, mark)) as chunks:
            for chunk, n_rows in _whole_rows(chunks, whole or is_quiet(path)):
                after = _place(checked, end, chunk.mark, n_rows)
                if after["digest"] != digest:  # It was cut while it was being read.
                    return
                if n_rows > skip:
                    yield chunk.batch.slice(skip, n_rows), after
                skip = max(0, skip - n_rows)
                if n_rows < chunk.batch.rows.num_rows:
                    raise OpenQuote(f"{chunk.batch.where(n_rows)} has an open quote")
    if end < status.st_size:
        raise InputError(f"the last line of {reading.name} has no line end")


class OpenQuote(InputError):
    """The last row may have more lines to come. Once the file is quiet, it is taken as it is."""


def _whole_rows(chunks: Iterator[Chunk], is_at_rest: bool) -> Iterator[tuple[Chunk, int]]:
    """Give each chunk with its number of rows, less those from a quote that is open at the end."""
    while (chunk := next(chunks, None)) is not None:
        n_rows = chunk.batch.rows.num_rows
        opened = [
            row.index
            for row in chunk.batch.rejected
            if row.reason == OPEN_QUOTE and n_rows - row.index <= _MOST_LINES_IN_A_CELL
        ]
        if opened and not is_at_rest:
            if (following := next(chunks, None)) is None:
                n_rows = opened[0]
            else:
                chunks = chain([following], chunks)
        yield chunk, n_rows


def _is_packed(reading: Reading) -> bool:
    """Such a file has no lines, and its reader refuses one that is cut short."""
    format = reading.options.format or format_by_name(reading.name)
    suffix = PurePath(reading.name).suffix.lower()
    return format in ("parquet", "arrow", "excel") or suffix in (*COMPRESSIONS, ".zip")


def _end_of_lines(file: BinaryIO, size: int) -> int:
    """Return where the last line end is, or the size if the rest is a whole JSON value."""
    encoding = _encoding(_read(file, 0, 4))
    ends, width = [each.encode(encoding) for each in "\n\r"], len("\n".encode(encoding))
    stop = size - size % width
    while stop > 0:
        start = max(0, stop - PIECE_BYTES)
        piece = _read(file, start, stop - start)
        for at in range(len(piece) - width, -1, -width):
            if piece[at : at + width] in ends:
                end = start + at + width
                return size if _is_complete(_read(file, end, size - end), encoding) else end
        stop = start
    return size if _is_complete(_read(file, 0, size), encoding) else 0


def _encoding(head: bytes) -> str:
    for mark, encoding in _WIDE_ENCODINGS.items():
        if head.startswith(mark):
            return encoding
    return "utf-16-le" if head[1:2] == b"\0" else "utf-16-be" if head[:1] == b"\0" else "utf-8"


def _is_complete(rest: bytes, encoding: str) -> bool:
    with suppress(ValueError, RecursionError):
        text = rest.decode(encoding).strip("\ufeff \t")
        return text == "]" or isinstance(json.loads(text), dict | list)
    return False


def _place(file: BinaryIO, size: int, mark: Mark, skip: int) -> Place:
    # The first rows may be few, so the spellings are judged anew as more come.
    mark = {name: at for name, at in mark.items() if name != "conventions"}
    inode = os.fstat(file.fileno()).st_ino
    return Place(size=size, digest=_digest(file, size), inode=inode, mark=mark, skip=skip)


def _digest(file: BinaryIO, size: int) -> str:
    length = min(size, _DIGEST_BYTES)
    ends = _read(file, 0, length) + _read(file, size - length, length)
    return hashlib.sha256(ends).hexdigest()[:32]


def _read(file: BinaryIO, start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)
