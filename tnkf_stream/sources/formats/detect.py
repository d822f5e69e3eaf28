"""Tells a file's format from its first bytes, and hands it to the right reader."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import BinaryIO, cast

import pyarrow as pa

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.notices import first_line
from tnkf_stream.sources.formats import arrow_ipc
from tnkf_stream.sources.formats.byte_streams import PIECE_BYTES, ByteStream, decompressed
from tnkf_stream.sources.rows.options import Format
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading

SUFFIXES: dict[str, Format] = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".parq": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
COMPRESSIONS = {".gz": "gzip", ".zst": "zstd", ".zstd": "zstd", ".bz2": "bz2", ".lz4": "lz4"}

_PARQUET_MAGIC = b"PAR1"
_STREAM_MAGIC = b"\xff\xff\xff\xff"
_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]')
_MARKUP_START = re.compile(rb"\s*<(!doctype|html|\?xml)", re.IGNORECASE)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\xfd7zXZ": "compressed with xz: pipe it in through xzcat",
    b"FEA1": "in Feather's retired version 1: save it again as version 2",
    b"SQLite format 3": "a SQLite database, not a table of data",
    b"\x93NUMPY": "a NumPy array: save it as Parquet or CSV",
    b"\x89HDF": "an HDF5 file: save it as Parquet or CSV",
    b"\x80\x04\x95": "a pickle: save it as Parquet or CSV",
    b"\x80\x05\x95": "a pickle: save it as Parquet or CSV",
    b"%PDF-": "a PDF document, not a table of data",
    b"version https://git-lfs": "a Git LFS pointer: fetch the data with `git lfs pull`",
}


def format_by_name(name: str) -> Format | None:
    """Return the format that a file's name promises.

    >>> format_by_name("Sales.CSV.gz"), format_by_name("notes.txt")
    ('csv', None)
    """
    path = PurePath(name.lower())
    if path.suffix in COMPRESSIONS:
        path = path.with_suffix("")
    return SUFFIXES.get(path.suffix)


def read_chunks(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Yield the rows from `mark` on. Whatever goes wrong is an InputError that names the file."""
    try:
        yield from _dispatch(decompressed(stream), reading, mark)
    except TNKFError:
        raise
    except MemoryError:
        raise InputError(f"{reading.name} needs more memory than there is to read it") from None
    except (OSError, UnicodeError, pa.ArrowException) as error:
        fault = "cannot be read" if getattr(error, "errno", None) else "is damaged or cut short"
        raise InputError(f"{reading.name} {fault}: {first_line(error)}") from None


def count_rows(path: Path) -> int | None:
    """Return a file's number of rows, where the file lists it."""
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if head.startswith(_PARQUET_MAGIC):
            from tnkf_stream.sources.formats import parquet

            return parquet.count_rows(path)
        return arrow_ipc.count_rows(path) if head.startswith(arrow_ipc.FILE_MAGIC) else None
    except (OSError, ValueError, pa.ArrowException):
        return None  # Reading it will say what is wrong.


def _dispatch(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    head = stream.peek(32, lambda seen: b"\n" in seen)
    claimed = reading.options.format or format_by_name(reading.name)
    forced_text = reading.options.format in ("csv", "tsv", "jsonl")
    if not head:
        return
    if head.startswith(_PARQUET_MAGIC + b"\x15") or (
        head.startswith(_PARQUET_MAGIC) and claimed == "parquet"
    ):
        from tnkf_stream.sources.formats.parquet import read_parquet

        with _on_disk(stream) as file:
            yield from read_parquet(file, reading, mark)
    elif head.startswith(_STREAM_MAGIC) and stream.file is None:
        yield from arrow_ipc.read_stream(stream, reading, mark)
    elif head.startswith((arrow_ipc.FILE_MAGIC + b"\0", _STREAM_MAGIC)):
        with _on_disk(stream) as file:
            yield from arrow_ipc.read_mapped(file, reading, mark)
    else:
        for magic, what in _OTHER_FORMATS.items():
            if head.startswith(magic) and not forced_text:
                raise InputError(f"{reading.name} is {what}")
        if claimed in ("parquet", "arrow"):
            raise InputError(
                f"{reading.name} does not start as {claimed.title()} does: it is damaged, or it "
                "is text that needs --format"
            )
        yield from _read_text(stream, claimed, reading, mark)


def _read_text(stream: ByteStream, claimed: Format | None, reading: Reading, mark: Mark) -> Chunks:
    from tnkf_stream.sources.formats.csv_reader import read_csv
    from tnkf_stream.sources.formats.jsonl_reader import read_jsonl
    from tnkf_stream.sources.formats.text_blocks import as_utf8

    stream = as_utf8(stream, reading)
    head = stream.peek(1024, lambda seen: bool(seen.strip()))
    if claimed == "jsonl" or (not reading.options.format and _JSON_START.match(head)):
        yield from read_jsonl(stream, reading, mark)
    elif _MARKUP_START.match(head):
        raise InputError(f"{reading.name} is a web page or XML, not a table of data")
    else:
        yield from read_csv(stream, reading, mark, tabs=claimed == "tsv")


@contextmanager
def _on_disk(stream: ByteStream) -> Iterator[BinaryIO]:
    """Give a file that can seek, for the formats whose index is at their end."""
    if stream.file is not None:
        yield stream.file
        return
    with tempfile.TemporaryFile(prefix="tnkf-") as copy:
        while piece := stream.read(16 * PIECE_BYTES):
            copy.write(piece)
        copy.flush()
        yield cast(BinaryIO, copy)
