"""Moves columns between types without changing what any cell means."""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.sources.rows.reading import record_batch


def cast_or_fail_early(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Try the first cells first, because Arrow builds an error for each that it cannot cast."""
    if len(text) > 1000:
        text.slice(0, 8).cast(kind)
    return text.cast(kind)


def exact_integers(text: pa.Array) -> pa.Array:
    """Return integers if they spell the very same text, so that "007" stays as it is."""
    with suppress(pa.ArrowInvalid):
        integers = cast_or_fail_early(text, pa.int64())
        if integers.cast(pa.string()).equals(text):
            return integers
    return text


def common_type(columns: Sequence[pa.Array]) -> pa.DataType:
    """Return a type that holds every cell. Text holds anything, and is read as what it spells."""
    filled = [column for column in columns if column.null_count < len(column)]
    kinds = {column.type for column in filled or columns[:1]}
    if len(kinds) == 1:
        return kinds.pop()
    if all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        wide = pa.int64() if all(map(pa.types.is_integer, kinds)) else pa.float64()
        with suppress(pa.ArrowInvalid):
            for column in filled:
                column.cast(wide)
            return wide
    return pa.string()


def convert(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast to a type that `common_type` gave."""
    if column.type == kind:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), kind)
    return as_text(column) if kind == pa.string() else column.cast(kind)


def as_text(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_float32(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_duration(kind):
        ticks = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        column = pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(map(_spell, column.to_pylist()), pa.string())


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Join batches whose columns may differ. A column that one lacks is null there."""
    if all(batch.schema == batches[0].schema for batch in batches):
        return pa.concat_batches(batches)
    fields = {field.name: field for batch in batches for field in batch.schema}
    parts = [dict(zip(batch.schema.names, batch.columns, strict=True)) for batch in batches]
    columns = {}
    for name in fields:
        pieces = [
            part[name] if name in part else pa.nulls(batch.num_rows)
            for part, batch in zip(parts, batches, strict=True)
        ]
        kind = common_type(pieces)
        columns[name] = pa.concat_arrays([convert(piece, kind) for piece in pieces])
    if not columns:
        return record_batch({}, sum(batch.num_rows for batch in batches))
    schema = pa.schema(fields[name].with_type(column.type) for name, column in columns.items())
    return pa.RecordBatch.from_arrays(list(columns.values()), schema=schema)


def _spell(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if value is None else str(value)
