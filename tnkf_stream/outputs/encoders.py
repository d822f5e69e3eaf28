"""Turns batches into the bytes of each output format."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.sources.rows.column_types import as_text
from tnkf_stream.sources.rows.options import OutputFormat

_ROW_GROUP_BYTES = 4 * 2**20
# What a spreadsheet would run as a formula, and the numbers that merely start like one.
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


class FormatEncoder(Protocol):
    schema: pa.Schema

    def write(self, rows: pa.RecordBatch) -> None: ...

    def close(self) -> None:
        """Write what ends the format. The file stays open."""

    def abandon(self) -> None:
        """Write no more, so that a reader of a pipe does not take the output for whole."""


def encoder_for(
    format: OutputFormat, file: IO[bytes], schema: pa.Schema, codec: str | None, as_stream: bool
) -> FormatEncoder:
    if format == "parquet":
        return _Parquet(_Outlet(file), schema)
    if format == "arrow":
        return _Arrow(_Outlet(file), schema, as_stream)
    return _Text(_Outlet(file), schema, format, codec)


def read_back(file: IO[bytes], format: OutputFormat, as_stream: bool) -> Iterator[pa.RecordBatch]:
    """Yield the batches of a Parquet or Arrow file that an encoder wrote."""
    file.seek(0)
    if format == "parquet":
        import pyarrow.parquet as pq

        yield from pq.ParquetFile(file, pre_buffer=False).iter_batches(use_threads=False)
    elif as_stream:
        yield from pa.ipc.open_stream(file)
    else:
        reader = pa.ipc.open_file(file)
        yield from map(reader.get_batch, range(reader.num_record_batches))


class _Outlet:
    """The file as Arrow sees it: one that it cannot close, and that can be cut off."""

    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self.file: IO[bytes] | None = file

    def write(self, data: bytes) -> None:
        if self.file is not None:
            self.file.write(data)

    def flush(self) -> None:
        pass

    def close(self) -> None:
        pass


class _Encoder:
    def __init__(self, outlet: _Outlet, schema: pa.Schema, writer: Any) -> None:
        self.schema = schema
        self._outlet, self._writer = outlet, writer

    def close(self) -> None:
        self._writer.close()

    def abandon(self) -> None:
        self._outlet.file = None
        with suppress(OSError, pa.ArrowException):
            self._writer.close()


class _Arrow(_Encoder):
    def __init__(self, outlet: _Outlet, schema: pa.Schema, as_stream: bool) -> None:
        new = pa.ipc.new_stream if as_stream else pa.ipc.new_file
        super().__init__(outlet, schema, new(pa.PythonFile(outlet, "w"), schema))

    def write(self, rows: pa.RecordBatch) -> None:
        self._writer.write_batch(rows)


class _Parquet(_Encoder):
    def __init__(self, outlet: _Outlet, schema: pa.Schema) -> None:
        import pyarrow.parquet as pq

        super().__init__(outlet, schema, pq.ParquetWriter(pa.PythonFile(outlet, "w"), schema))
        self._waiting: list[pa.RecordBatch] = []
        self._waiting_bytes = 0

    def write(self, rows: pa.RecordBatch) -> None:
        self._waiting.append(rows)
        self._waiting_bytes += rows.get_total_buffer_size()
        if self._waiting_bytes >= _ROW_GROUP_BYTES:
            self._write_group()

    def close(self) -> None:
        self._write_group()
        super().close()

    def _write_group(self) -> None:
        if self._waiting:
            self._writer.write_table(pa.Table.from_batches(self._waiting, self.schema))
        self._waiting, self._waiting_bytes = [], 0


class _Text(_Encoder):
    def __init__(
        self, outlet: _Outlet, schema: pa.Schema, format: OutputFormat, codec: str | None
    ) -> None:
        sink = pa.PythonFile(outlet, "w")
        super().__init__(outlet, schema, pa.CompressedOutputStream(sink, codec) if codec else sink)
        self._delimiter = {"csv": ",", "tsv": "\t"}.get(format)
        if self._delimiter and schema.names:
            self._write_cells([pa.array([name]) for name in schema.names], self._delimiter)

    def write(self, rows: pa.RecordBatch) -> None:
        if self._delimiter:
            self._write_cells(rows.columns, self._delimiter)
            return
        names, columns = rows.schema.names, map(_json_values, rows.columns)
        encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
        lines = (encode(dict(zip(names, row, strict=True))) for row in zip(*columns, strict=True))
        self._writer.write("".join(f"{line}\n" for line in lines).encode())

    def _write_cells(self, columns: list[pa.Array], delimiter: str) -> None:
        lines = pc.binary_join_element_wise(*map(_csv_cells, columns), delimiter).to_pylist()
        # A blank line would not count as a row.
        self._writer.write("".join((line or '""') + "\n" for line in lines).encode())


def _csv_cells(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        return _finite(column).cast(pa.string()).fill_null("")
    text = as_text(column).fill_null("")
    if pa.types.is_integer(column.type):
        return text
    is_formula = pc.and_not(
        pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER)
    )
    text = pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
    # Semicolons too, since a spreadsheet in much of Europe splits at them.
    in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]|^ | $'), in_quotes, text)


def _json_values(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_floating(kind):
        column = _finite(column)
    elif not (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        column = as_text(column)
    return list(column.to_pylist())


def _finite(column: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_finite(column), column, pa.scalar(None, column.type))
