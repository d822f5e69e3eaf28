"""Rewrites a column of text in the plain spellings that a model reads.

A cell's meaning depends on its column's style alone, never on the cells beside it. Only the Arrow
type does: a column that is not all numbers stays text, in which numbers are still numbers.
"""

import math
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.features.values import to_number
from tnkf_stream.notices import quoted
from tnkf_stream.sources.rows.column_types import cast_or_fail_early, exact_integers
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.cell_styles import BOOLEANS, GAPS, PADDING, Style, ambiguous, tidy
from tnkf_stream.sources.spelling.date_spellings import parse_date, parse_time
from tnkf_stream.sources.spelling.number_spellings import parse_number

_NO_TEXT = pa.scalar(None, pa.string())


def read_column(
    name: str, column: pa.Array, style: Style, places: pa.Array, reading: Reading
) -> pa.Array:
    if style.kind == "verbatim":
        column = pc.utf8_trim(column, PADDING)
        return exact_integers(pc.if_else(pc.equal(column, ""), _NO_TEXT, column))
    if style.kind == "number" and style.convention != "," and reading.options.nulls is None:
        with suppress(pa.ArrowInvalid):  # The common case, kept quick.
            return _as_numbers(column, style)
    column = tidy(column, reading)
    if style.kind == "text":
        return column
    if style.kind in ("number", "unknown"):
        with suppress(pa.ArrowInvalid):
            return _as_numbers(_with_points(column) if style.convention == "," else column, style)
    respelled = _Respelling(name, column, style, places, reading).column()
    if style.kind == "boolean" and set(pc.unique(respelled).to_pylist()) <= {*BOOLEANS, None}:
        return pc.equal(respelled, "true")
    with suppress(pa.ArrowInvalid):
        if style.kind == "number":
            return _as_numbers(respelled, style)
    return respelled


class _Respelling:
    """Reads each distinct cell once."""

    def __init__(
        self, name: str, column: pa.Array, style: Style, places: pa.Array, reading: Reading
    ) -> None:
        self._name, self._column, self._style = name, column, style
        self._places, self._reading = places, reading
        self._has_stray = False

    def column(self) -> pa.Array:
        coded = self._column.dictionary_encode()
        cells = coded.dictionary.to_pylist()
        if self._style.kind == "time":
            times = [parse_time(cell) or self._stray(cell, "a time", None) for cell in cells]
            return pa.array(times, pa.time32("s")).take(coded.indices)
        return pa.array(map(self._respell, cells), pa.string()).take(coded.indices)

    def _respell(self, cell: str) -> str | None:
        kind = self._style.kind
        if kind == "boolean" and to_number(cell) in (0, 1):
            return cell.lower()
        if kind in ("number", "unknown"):
            number = parse_number(cell)
            if number and number.unit in ("", self._style.unit):
                return self._choose(cell, number.readings, self._reading.options.decimal)
            if not math.isnan(to_number(cell)) or cell.lower().lstrip("+-") in ("inf", "infinity"):
                return cell
        if kind in ("date", "unknown") and (readings := parse_date(cell)):
            return self._choose(cell, readings, self._reading.options.date_order)
        if kind == "unknown":
            return cell
        return self._stray(cell, f"a {kind}", cell)

    def _choose(self, cell: str, readings: dict[str, str], given: str | None) -> str | None:
        is_date = "dmy" in readings or "mdy" in readings
        if (convention := given or self._style.convention) in readings:
            return readings[convention or ""]
        if len(set(readings.values())) > 1:
            if not is_date and "," not in cell:
                return readings["."]
            raise ambiguous("date" if is_date else "number", self._name, cell, self._where(cell))
        if given or (is_date and convention):
            return self._stray(cell, f"written like the rest ({convention})", None)
        return next(iter(readings.values()))

    def _stray(self, cell: str, expected: str, value: str | None) -> str | None:
        if cell.lower() in GAPS:
            return None
        if not self._has_stray:
            self._has_stray = True
            self._reading.notices.once(
                ("stray", self._name),
                f"{self._where(cell)}: {quoted(cell)} in column {quoted(self._name)} is not "
                f"{expected}; such cells count as {'missing' if value is None else 'categories'}"
                " (--null marks a text as missing)",
            )
        return value

    def _where(self, cell: str) -> str:
        return str(self._places[pc.index(self._column, cell).as_py()].as_py())


def _as_numbers(column: pa.Array, style: Style) -> pa.Array:
    floats = cast_or_fail_early(column, pa.float64())  # First, as integers would take 0x1F too.
    with suppress(pa.ArrowInvalid):
        return floats if style.has_fractions else cast_or_fail_early(column, pa.int64())
    return floats


def _with_points(column: pa.Array) -> pa.Array:
    if pc.any(pc.match_substring(column, ".")).as_py():
        raise pa.ArrowInvalid("points between thousands take the slow way")
    return pc.replace_substring(column, ",", ".")
