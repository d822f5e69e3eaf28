"""Moves columns between types without changing what any cell means."""

import math
import re
from collections.abc import Container, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.sources.rows.reading import record_batch

# Set in the metadata of a field that the first row did not have. Its value is `INNER` if it came
# before a field that was there already, and so only stands last for having been met last.
LATE, INNER = b"late", b"inner"

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def cast_or_fail_early(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Try the first cells first, because Arrow builds an error for each that it cannot cast."""
    if len(text) > 32:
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
    # Arrow's own zones need the system's files, and end in 2037.
    if pa.types.is_floating(column.type) or "/" in (getattr(kind, "tz", None) or ""):
        return pa.array(map(spell, column.to_pylist()), pa.string())
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(map(spell, column.to_pylist()), pa.string())


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Join batches whose columns may differ. A column that one lacks is null there."""
    if all(batch.schema == batches[0].schema for batch in batches):
        return pa.concat_batches(batches)
    fields: dict[str, pa.Field] = {}
    for batch in batches:
        late = late_marks(batch.schema.names, fields) if fields else {}
        for field in batch.schema:
            if field.name not in fields:
                is_marked = field.name not in late or (field.metadata or {}).get(LATE) == INNER
                fields[field.name] = field if is_marked else field.with_metadata(late[field.name])
    parts = [dict(zip(batch.schema.names, batch.columns, strict=True)) for batch in batches]
    gaps = [pa.nulls(batch.num_rows) for batch in batches]
    columns = {}
    for name in fields:
        pieces = [part.get(name, gap) for part, gap in zip(parts, gaps, strict=True)]
        kind = common_type(pieces)
        columns[name] = pa.concat_arrays([convert(piece, kind) for piece in pieces])
    if not columns:
        return record_batch({}, sum(batch.num_rows for batch in batches))
    schema = pa.schema(fields[name].with_type(column.type) for name, column in columns.items())
    return pa.RecordBatch.from_arrays(list(columns.values()), schema=schema)


def late_marks(names: Sequence[str], earlier: Container[str]) -> dict[str, dict[bytes, bytes]]:
    """Return the metadata for each of the names that are not among the `earlier` ones."""
    last = max((index for index, name in enumerate(names) if name in earlier), default=0)
    return {
        name: {LATE: INNER if index < last else b""}
        for index, name in enumerate(names)
        if name not in earlier
    }


def spell(value: object) -> str | None:
    """Write a value as text that is read as the same value.

    >>> [spell(value) for value in (True, 1.0, 1.125, math.inf)]
    ['true', '1', '1.1250', None]
    """
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):  # As the label 1.0 is the label 1.
        is_whole = value.is_integer() and abs(value) < 2**53
        return str(int(value)) if is_whole else unmistakable(str(value))
    text = str(value)
    # JSON can spell half a surrogate pair, which UTF-8 cannot hold.
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def unmistakable(number: str) -> str:
    """Pad a plain number whose point could be taken to mark thousands."""
    return number + "0" if _LIKE_THOUSANDS.fullmatch(number) else number
