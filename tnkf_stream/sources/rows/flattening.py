"""From any Arrow batch to flat columns of plain types."""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import MAX_NESTING
from tnkf_stream.notices import first_line, quoted
from tnkf_stream.sources.rows.limits import MAX_COLUMNS, check_width
from tnkf_stream.sources.rows.reading import Reading, distinct_names, record_batch

# Set in the metadata of a field that pandas wrote as its index.
PANDAS_INDEX = b"pandas_index"

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Python's calendar, less a day at each end for time zones.
_FIRST_SECOND, _LAST_SECOND = -62_135_510_400, 253_402_214_399


def flatten(
    rows: pa.RecordBatch, reading: Reading | None = None, ragged: Collection[str] = ()
) -> pa.RecordBatch:
    """Spread structs and lists over columns, named as the parts of a dict's values are.

    The lists named in `ragged`, and types that mean nothing to a model, are left out.

    >>> flatten(pa.record_batch({"at": [{"x": 1, "y": [2, 3]}]})).to_pylist()
    [{'at.x': 1, 'at.y[0]': 2, 'at.y[1]': 3}]
    """
    reading = reading or Reading("the input")
    check_width(rows.num_columns, reading.name)
    names, columns = [], []
    for field, column in zip(rows.schema, rows.columns, strict=True):
        column = _period_starts(field, column, reading)
        for name, leaf in _leaves(field.name, column, reading, ragged, depth=0):
            names.append(name)
            columns.append(leaf)
            check_width(len(names), reading.name)
    flat = dict(zip(distinct_names(names, reading), columns, strict=True))
    return _mark_index(record_batch(flat, rows.num_rows), _pandas_index(rows.schema))


def ragged_lists(rows: pa.RecordBatch) -> list[str]:
    """Name the lists whose length varies among these rows."""

    def search(name: str, column: pa.Array, depth: int) -> Iterator[str]:
        if depth >= MAX_NESTING:
            return
        column = _unwrap(column)
        if pa.types.is_struct(column.type):
            for field, part in zip(column.type, column.flatten(), strict=True):
                yield from search(f"{name}.{field.name}", part, depth + 1)
        elif _is_list(column.type):
            lengths = pc.list_value_length(column)
            varies = len(set(pc.unique(lengths).to_pylist()) - {None, 0}) > 1
            if varies or any(search(name, pc.list_flatten(column), depth + 1)):
                yield name

    tops = zip(rows.schema.names, rows.columns, strict=True)
    return [name for top, column in tops for name in search(top, column, 0)]


def _period_starts(field: pa.Field, column: pa.Array, reading: Reading) -> pa.Array:
    """pandas stores periods as counts. A model that learned those counts goes on getting them."""
    notes = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        about = field.type.__arrow_ext_serialize__()
    elif notes.get(b"ARROW:extension:name") == b"pandas.period":
        about = notes.get(b"ARROW:extension:metadata", b"")
    else:
        return column
    if (known := reading.options.known) and known.style_of(field.name).kind == "number":
        return column
    try:
        import pandas as pd

        counts = _unwrap(column).fill_null(pd.NaT.value).to_numpy()
        periods = pd.arrays.PeriodArray(counts, dtype=pd.PeriodDtype(json.loads(about)["freq"]))
        return pa.array(periods.to_timestamp())
    except (ImportError, ValueError, KeyError, TypeError) as error:
        why = f"its periods cannot be made dates: {first_line(error)}"
        reading.notice(("periods", field.name), f"column {quoted(field.name)} is numbers, as {why}")
        return column


def _leaves(
    name: str, column: pa.Array, reading: Reading, ragged: Collection[str], depth: int
) -> Iterator[tuple[str, pa.Array]]:
    def leave_out(reason: str) -> None:
        reading.notice(("left out", name), f"left out column {quoted(name)}: {reason}")

    column = _unwrap(column)
    kind = column.type
    if name in ragged:
        leave_out("its lists vary in length")
    elif pa.types.is_struct(kind) or _is_list(kind):
        if depth >= MAX_NESTING:
            raise InputError(
                f"{reading.name}: column {quoted(name)} is nested more than {MAX_NESTING} "
                "levels deep, which is the limit"
            )
        if _is_list(kind) and _longest(column) > MAX_COLUMNS:
            leave_out(f"its lists hold more than {MAX_COLUMNS:,} values")
            return
        for suffix, part in _parts(column):
            yield from _leaves(name + suffix, part, reading, ragged, depth + 1)
    elif pa.types.is_nested(kind) or pa.types.is_interval(kind):
        leave_out(f"a model cannot use its type, {kind!s:.60}")
    elif pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        yield name, _within_calendar(name, column, reading)
    else:
        yield name, _plain(column)


def _parts(column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    if pa.types.is_struct(column.type):
        for field, part in zip(column.type, column.flatten(), strict=True):
            yield f".{field.name}", part
        return
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    starts = np.cumsum(lengths) - lengths
    values = _unwrap(pc.list_flatten(column))
    for index in range(_longest(column)):
        yield f"[{index}]", values.take(pa.array(starts + index, mask=lengths <= index))


def _longest(lists: pa.Array) -> int:
    return int(pc.max(pc.list_value_length(lists)).as_py() or 0)


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(
        kind,
        pa.ListType
        | pa.LargeListType
        | pa.FixedSizeListType
        | pa.ListViewType
        | pa.LargeListViewType,
    ) and not pa.types.is_map(kind)


def _unwrap(column: pa.Array) -> pa.Array:
    """Undo the encodings, which change how values are held but not what they are."""
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.uuid":
            return pa.array([each and str(each) for each in column.to_pylist()], pa.string())
        return _unwrap(column.storage)
    if pa.types.is_dictionary(kind):
        return _unwrap(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return _unwrap(pc.run_end_decode(column))
    if pa.types.is_string_view(kind):
        return column.cast(pa.string())
    return column.cast(pa.binary()) if pa.types.is_binary_view(kind) else column


def _plain(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_float16(kind) or pa.types.is_float32(kind):
        # NumPy warns when it widens a signalling NaN.
        column = column.cast(pa.float32())
        return pc.if_else(pc.is_nan(column), pa.scalar(None, pa.float32()), column)
    if pa.types.is_decimal(kind):
        # Through text, because Arrow's direct cast does not round to the nearest float.
        digits = column.cast(pa.string())
        if kind.scale == 0:  # Databases write ids this way, and a float would blur long ones.
            with suppress(pa.ArrowInvalid):
                return digits.cast(pa.int64())
            return digits
        return digits.cast(pa.float64())
    if pa.types.is_large_string(kind):
        column = column.cast(pa.string())
    if pa.types.is_string(column.type):
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:  # Some writers call any bytes text.
            return column.cast(pa.binary())
    return column


def _within_calendar(name: str, column: pa.Array, reading: Reading) -> pa.Array:
    if pa.types.is_date32(column.type):
        seconds = column.view(pa.int32()).fill_null(0).to_numpy() * 86_400.0
    else:
        ticks = _TICKS_PER_SECOND[getattr(column.type, "unit", "ms")]
        seconds = column.view(pa.int64()).fill_null(0).to_numpy() / ticks
    outside = (seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)
    if not outside.any():
        return column
    reading.notice(
        ("calendar", name),
        f"column {quoted(name)} has dates outside the years 1 to 9999, which count as missing",
    )
    return pc.if_else(outside, pa.scalar(None, column.type), column)


def _pandas_index(schema: pa.Schema) -> set[str]:
    try:
        return {name for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)}
    except (TypeError, KeyError, ValueError):
        return set()


def _mark_index(rows: pa.RecordBatch, index: set[str]) -> pa.RecordBatch:
    if not index & set(rows.schema.names):
        return rows
    fields = [
        field.with_metadata({PANDAS_INDEX: b""}) if field.name in index else field
        for field in rows.schema
    ]
    return pa.RecordBatch.from_arrays(rows.columns, schema=pa.schema(fields))
