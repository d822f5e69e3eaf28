"""Writes batches to a file, whole or not at all, or to stdout."""

import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast, get_args

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.notices import first_line, quoted
from tnkf_stream.outputs.encoders import FormatEncoder, encoder_for, read_back
from tnkf_stream.sources.formats.detect import COMPRESSIONS, format_by_name
from tnkf_stream.sources.rows.column_types import common_type, convert
from tnkf_stream.sources.rows.options import OutputFormat


class Writer:
    """Takes batches that have the same column names. Their types may differ."""

    def __init__(
        self, file: BinaryIO, path: Path | None, format: OutputFormat, *, own: bool
    ) -> None:
        self._file, self._format, self._own = file, format, own
        suffix = "" if path is None else path.suffix.lower()
        self._codec = COMPRESSIONS.get(suffix)
        self._as_stream = suffix == ".arrows" or not own
        self._name = "the output" if path is None else str(path)
        self._encoder: FormatEncoder | None = None

    def write(self, rows: pa.RecordBatch) -> None:
        with _writing(self._name):
            if self._format in ("parquet", "arrow"):
                rows = self._conformed(rows)
            if self._encoder is None:
                self._encoder = self._start(rows.schema)
            self._encoder.write(rows)
            if not self._own:
                self._file.flush()

    def finish(self) -> None:
        (self._encoder or self._start(pa.schema([]))).close()
        self._file.flush()

    def abandon(self) -> None:
        if self._encoder is not None:
            self._encoder.abandon()

    def _start(self, schema: pa.Schema) -> FormatEncoder:
        return encoder_for(self._format, self._file, schema, self._codec, self._as_stream)

    def _conformed(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Give the rows the file's types, after widening those if an id or a label outgrew them."""
        if self._encoder is None:
            return rows
        schema = self._encoder.schema
        if rows.schema == schema:
            return rows
        wider = pa.schema(
            field.with_type(_holding(field.type, column))
            for field, column in zip(schema, rows.columns, strict=True)
        )
        if wider != schema:
            self._rewrite(wider)
        return _cast(rows, wider)

    def _rewrite(self, schema: pa.Schema) -> None:
        assert self._encoder is not None
        if not self._own:
            old = self._encoder.schema
            name = next(new.name for new, was in zip(schema, old, strict=True) if new != was)
            raise InputError(
                f"column {quoted(name)} changes its type part-way, which {self._format} in a "
                "pipe cannot follow: write to a file, or as CSV or JSON Lines"
            )
        self._encoder.close()
        with tempfile.TemporaryFile(dir=Path(self._file.name).parent) as copy:
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy)
            self._file.seek(0)
            self._file.truncate()
            self._encoder = self._start(schema)
            for rows in read_back(copy, self._format, self._as_stream):
                self._encoder.write(_cast(rows, schema))


@contextmanager
def open_writer(
    path: str | os.PathLike[str] | None, format: OutputFormat | None = None
) -> Iterator[Writer]:
    """Write to `path` in the format of its suffix, or to stdout (as CSV) for None or "-".

    The file appears only when the block ends well. Until then an older one stays as it is.
    """
    target = None if path is None or os.fspath(path) == "-" else Path(path)
    name = "the output" if target is None else str(target)
    with ExitStack() as stack:
        with _writing(name):
            own = target is not None and _is_ordinary(target)
            format = _choose_format(target, format, own)
            if target is None:
                sys.stdout.flush()
                file: BinaryIO = sys.stdout.buffer
            else:
                file = stack.enter_context(
                    _replacing(target) if own else _closing(target.open("wb"))
                )
        writer = Writer(file, target, format, own=own)
        try:
            yield writer
            with _writing(name):
                writer.finish()
                stack.close()
        except BaseException:
            writer.abandon()
            raise


def _choose_format(target: Path | None, given: OutputFormat | None, own: bool) -> OutputFormat:
    formats, name = get_args(OutputFormat), "" if target is None else target.name.lower()
    if given not in (None, *formats):
        raise InputError(f"the output's format must be one of {', '.join(formats)}, not {given!r}")
    named = format_by_name(name)
    is_writable = named in formats and not name.endswith(".zip")
    format = given or (cast(OutputFormat, named) if is_writable else None)
    if format is None and own:
        raise InputError(
            f"the name {target} gives no format: end it in .parquet, .arrow, .csv, .tsv or .jsonl"
        )
    if format in ("parquet", "arrow"):
        if target is None and sys.stdout.isatty():
            raise InputError(f"{format} is binary: write it to a file or a pipe, not a terminal")
        if target is not None and target.suffix.lower() in COMPRESSIONS:
            raise InputError(f"only text formats are compressed by name: drop {target.suffix}")
    return format or "csv"


def _is_ordinary(path: Path) -> bool:
    """Renaming over a device or a FIFO would destroy it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file to write")
    if str(path) == "/dev/stdout" or str(path).startswith("/dev/fd/"):
        return False
    return not path.exists() or stat.S_ISREG(path.stat().st_mode)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} cannot be written: it is read-only")
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
    file = draft.open("x+b")
    try:
        with _closing(file):
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _closing(file: BinaryIO) -> Iterator[BinaryIO]:
    """Close a file that was flushed, or whose failed write would only be tried again."""
    try:
        yield file
    finally:
        with suppress(OSError):
            file.close()


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # The reader has had enough, as `head` does, which is no fault to report.
    except OSError as error:
        raise InputError(f"{name} cannot be written: {first_line(error)}") from None


def _holding(kind: pa.DataType, column: pa.Array) -> pa.DataType:
    """Return a type for both `column` and all that was written as `kind`."""
    if pa.types.is_null(kind):
        return column.type
    if column.type == kind or column.null_count == len(column):
        return kind
    if pa.types.is_floating(kind) and pa.types.is_integer(column.type):
        return common_type([pa.array([0.5]), column])
    return pa.string()


def _cast(rows: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    columns = map(convert, rows.columns, schema.types)
    return pa.RecordBatch.from_arrays(list(columns), schema=schema)
