"""Reads cells by a table's conventions, into the plain spellings that a model takes.

A cell's meaning depends on the conventions alone, never on the cells beside it. Only the Arrow
type does: a column that is not all numbers stays text, in which numbers are still numbers.
Reading rows that were read before changes nothing.
"""

import math
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.features.dates import parse_time
from tnkf_stream.features.values import to_number
from tnkf_stream.notices import quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import as_text, cast_or_fail_early, spell, unmistakable
from tnkf_stream.sources.rows.conventions import NOMINAL, SCALED, Conventions, Kind, Style
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.spelling.date_cells import NO_ZONE, OWN_ZONE, WHICH_ORDER, Read, read_date
from tnkf_stream.sources.spelling.joining import join, parts_among, with_joined
from tnkf_stream.sources.spelling.levels import known_level
from tnkf_stream.sources.spelling.markers import (
    BOOLEANS,
    FLAGS,
    GAPS,
    PADDING,
    null_markers,
    null_numbers,
    tidy,
)
from tnkf_stream.sources.spelling.number_spellings import Number, parse_number, parse_scaled

WHICH_MARK = "could be a decimal or thousands: name the mark with --decimal . or --decimal ,"

_NUMERIC = ("number", "boolean")
_NO_MARKERS = Conventions(nulls=())


class Complaint(NamedTuple):
    """A cell that goes against the conventions, and the rows of the batch that hold it."""

    column: str
    cell: str
    why: str
    rows: list[int]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the cell has two readings, and was therefore made missing."""
        return self.why in (WHICH_MARK, WHICH_ORDER)

    def skips_the_row(self, target: str | None) -> bool:
        """Whether the cell is an unreadable target, of which the skipped row's notice tells."""
        is_target = target is not None and loose(self.column) == loose(target)
        return is_target and self.why.startswith("is not a ")

    @property
    def topic(self) -> tuple[str, str]:
        """What complaints share that need be said only once."""
        return self.column, self.why[:20]

    def __str__(self) -> str:
        return f"{quoted(self.cell)} in column {quoted(self.column)} {self.why}"


def read_batch(batch: Batch, conventions: Conventions) -> tuple[Batch, list[Complaint]]:
    """Return the rows as a model takes them, and what was odd about them. This never raises.

    >>> german = Conventions({"area": Style("number", ",")})
    >>> batch, odd = read_batch(Batch(pa.record_batch({"area": ["1.250", "NA", "big"]})), german)
    >>> batch.rows["area"].to_pylist(), odd[0].rows
    (['1250', None, 'big'], [2])
    """
    rows, fields, columns = batch.rows, [], []
    complaints: list[Complaint] = []
    for field, raw in zip(rows.schema, rows.columns, strict=True):
        column = _read_column(field.name, raw, conventions, complaints)
        fields.append(field if column is raw else field.with_type(column.type))
        columns.append(column)
    if columns:
        rows = pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields))
    rows = with_joined(rows, batch.rows, conventions)
    return replace(batch, rows=rows, conventions=conventions), complaints


def read_dict(
    row: Mapping[str, Any], conventions: Conventions
) -> tuple[dict[str, Any], list[Complaint]]:
    """Do the same for one flat row of JSON values, in a fraction of the time."""
    values, complaints = dict(row), []
    for name, value in row.items():
        style = conventions.style_of(name)
        if style.kind == "verbatim" or value is None:
            continue
        if not isinstance(value, str) and style.kind not in ("date", "time"):
            if not isinstance(value, bool) and value in _null_numbers(style, conventions):
                values[name] = None
            continue
        cell = unicodedata.normalize("NFC", (spell(value) or "").strip(PADDING))
        values[name], why = _read_cell(cell, style, conventions)
        if why:
            complaints.append(Complaint(name, cell, why, [0]))
    split = conventions.split_time
    if split and values.get(split.name) is None and (parts := parts_among([*row], conventions)):
        cells = {part: (row if part == "clock" else values)[name] for part, name in parts.items()}
        values[split.name] = join(cells)
    return values, complaints


def kind_of(kind: pa.DataType) -> Kind:
    """Say what a column of this Arrow type holds."""
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_duration(kind):
        return "number"
    if pa.types.is_temporal(kind):
        return "time" if pa.types.is_time(kind) else "date"
    if pa.types.is_boolean(kind):
        return "boolean"
    return "unknown" if pa.types.is_null(kind) else "text"


def _read_column(
    name: str, column: pa.Array, conventions: Conventions, complaints: list[Complaint]
) -> pa.Array:
    style = conventions.style_of(name)
    if style.kind == "verbatim" or column.null_count == len(column):
        return column
    if column.type != pa.string():
        held = kind_of(column.type)
        if style.kind == "date" and held in ("date", "time"):
            return _in_zone(name, column, style.zone, complaints)
        if style.kind in (held, "text", "unknown") or (held in _NUMERIC and style.kind in _NUMERIC):
            return _without_null_numbers(column, style, conventions)
        column = as_text(column)
    if style.kind in _NUMERIC and _mark(style, conventions) != ",":
        with suppress(pa.ArrowInvalid):  # The common case, kept quick.
            return _without_null_numbers(_as_numbers(column), style, conventions)
    column = tidy(column, _markers_for(style, conventions))
    if style.kind == "text" and not style.levels:
        return column
    if style.kind in (*_NUMERIC, "unknown"):
        with suppress(pa.ArrowInvalid):
            plain = _with_points(column) if _mark(style, conventions) == "," else column
            return _without_null_numbers(_as_numbers(plain), style, conventions)
    coded = column.dictionary_encode()
    cells = coded.dictionary.to_pylist()
    readings = [_read_cell(cell, style, conventions) for cell in cells]
    odd: dict[int, Complaint] = {
        code: Complaint(name, cells[code], why, []) for code, (_, why) in enumerate(readings) if why
    }
    for row, code in enumerate(coded.indices.to_pylist() if odd else ()):
        if code in odd:
            odd[code].rows.append(row)
    complaints.extend(odd.values())
    return _typed([value for value, _ in readings], style).take(coded.indices)


def _typed(values: list[Any], style: Style) -> pa.Array:
    if style.kind == "time":
        return pa.array(values, pa.time32("s"))
    if style.kind == "date" and style.zone and not style.zone_is_guessed:
        return pa.array(values, pa.timestamp("us", style.zone))
    text = pa.array(values, pa.string())
    if style.kind == "boolean" and set(values) <= {*BOOLEANS, None}:
        return pc.equal(text, "true")
    with suppress(pa.ArrowInvalid):
        return _as_numbers(text) if style.kind in _NUMERIC else text
    return text


def _read_cell(cell: str, style: Style, conventions: Conventions) -> Read:
    kind, word = style.kind, cell.lower()
    if cell in null_markers(_markers_for(style, conventions).nulls):
        return None, None
    if kind == "text":
        level = known_level(cell, style.levels) if style.levels else cell
        return level, None if level == cell else f"is read as the known value {quoted(level)}"
    if kind == "time" and (time := parse_time(cell)) is not None:
        return time, None
    if kind == "boolean" and (word in FLAGS or word in BOOLEANS):
        return FLAGS.get(word, word), None
    if kind in (*_NUMERIC, "unknown"):
        number = parse_scaled(cell) if style.form == SCALED else parse_number(cell)
        if number and (kind != "unknown" or not number.unit):
            return _read_number(cell, number, style, conventions)
        if not math.isnan(to_number(cell)) or word.lstrip("+-") in ("inf", "infinity"):
            return cell, None
    if kind in ("date", "unknown") and (moment := read_date(cell, style, conventions)):
        return moment
    if kind == "unknown" or word in GAPS:
        return (cell if kind == "unknown" else None), None
    value = None if kind == "time" or style.zone else cell
    outcome = "missing" if value is None else "categories (--null marks a text as missing)"
    return value, f"is not a {kind}; in a feature, such cells count as {outcome}"


def _read_number(cell: str, number: Number, style: Style, conventions: Conventions) -> Read:
    mark, why = _mark(style, conventions), None
    if number.unit and style.unit and number.unit != style.unit:
        return None, f"is not in {quoted(style.unit)}; such cells count as missing"
    if mark is None and number.is_ambiguous and "," in cell:
        return None, WHICH_MARK
    if mark and mark not in number.readings:
        why = f"does not have {quoted(mark)} as its decimal mark; --decimal names another"
    elif number.unit and style.unit == "":
        why = f"has a unit, unlike the numbers before it, and is read without {quoted(number.unit)}"
    plain = number.readings.get(mark or ".") or next(iter(number.readings.values()))
    return None if float(plain) in _null_numbers(style, conventions) else unmistakable(plain), why


def _in_zone(
    name: str, column: pa.Array, zone: str | None, complaints: list[Complaint]
) -> pa.Array:
    """Show the same instants on the clock of the known zone."""
    if zone is None or not pa.types.is_timestamp(column.type):
        return column
    if zone and column.type.tz:
        return column.view(pa.timestamp(column.type.unit, zone))
    if zone or column.type.tz:
        rows = pc.indices_nonzero(column.is_valid()).to_pylist()
        cell = column.view(pa.timestamp(column.type.unit))[rows[0]].cast(pa.string()).as_py()
        complaints.append(Complaint(name, cell, NO_ZONE.format(zone) if zone else OWN_ZONE, rows))
    return column


def _markers_for(style: Style, conventions: Conventions) -> Conventions:
    """A level that the header lists, such as NA, is missing only if the user says so."""
    is_listed = style.form == NOMINAL and style.kind == "text" and conventions.nulls is None
    return _NO_MARKERS if is_listed else conventions


def _mark(style: Style, conventions: Conventions) -> str | None:
    return (style.convention if style.kind in _NUMERIC else None) or conventions.decimal


def _null_numbers(style: Style, conventions: Conventions) -> tuple[float, ...]:
    return null_numbers(conventions.nulls, _mark(style, conventions)) if conventions.nulls else ()


def _without_null_numbers(column: pa.Array, style: Style, conventions: Conventions) -> pa.Array:
    markers = _null_numbers(style, conventions)
    if markers and (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        kind = column.type if pa.types.is_floating(column.type) else pa.float64()
        is_null = pc.is_in(column.cast(kind, safe=False), pa.array(markers, kind))
        return pc.if_else(is_null, pa.scalar(None, column.type), column)
    return column


def _as_numbers(column: pa.Array) -> pa.Array:
    floats = cast_or_fail_early(column, pa.float64())  # First, as integers would take 0x1F too.
    with suppress(pa.ArrowInvalid):
        return cast_or_fail_early(column, pa.int64())
    return floats


def _with_points(column: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring(column, ".")).as_py():
        raise pa.ArrowInvalid("points between thousands take the slow way")
    return pc.replace_substring(column, ",", ".")
