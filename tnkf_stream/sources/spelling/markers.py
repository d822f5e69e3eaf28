"""The words that stand for a missing value or a truth value."""

import unicodedata
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.features.dates import parse_date, parse_time
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.spelling.number_spellings import parse_number

PADDING = " \t\r\n\0\x1a\u00a0\u200b\u202f\u3000\ufeff"
NULLS = (
    *("", "?", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
# Among words these may be real categories. Among numbers or dates they mean nothing is there.
GAPS = {
    *("na", "n.a.", "n/a", "nan", "none", "null", "nil", "missing"),
    *("-", "--", "–", "—", ".", ".."),
    *("#spill!", "#calc!", "#field!", "#blocked!", "#getting_data"),
}
BOOLEANS = {"true", "false"}
# A model reads these as 1 and 0 by itself, and as a target they are labels in their own right.
ANSWERS = {"yes", "no"}
FLAGS = {"t": "true", "y": "true", "on": "true", "f": "false", "n": "false", "off": "false"}


def null_markers(nulls: tuple[str, ...] | None) -> tuple[str, ...]:
    return NULLS if nulls is None else ("", *nulls)


def tidy(column: pa.Array, conventions: Conventions) -> pa.Array:
    """Trim the cells, compose their accents, and make the markers of missing values null."""
    column = pc.utf8_trim(column, PADDING)
    if pc.all(pc.string_is_ascii(column)).as_py() is False:
        cells = column.to_pylist()
        column = pa.array([cell and unicodedata.normalize("NFC", cell) for cell in cells], "string")
    is_null = pc.is_in(column, pa.array(null_markers(conventions.nulls), pa.string()))
    return pc.if_else(is_null, pa.scalar(None, pa.string()), column)


@lru_cache
def null_numbers(nulls: tuple[str, ...] | None, decimal: str | None) -> tuple[float, ...]:
    """Return the markers that are numbers, so that -200 also stands for -200.0.

    >>> null_numbers(("-200", "none", "9,5"), ",")
    (-200.0, 9.5)
    """
    numbers = (number for number in map(parse_number, nulls or ()) if number and not number.unit)
    return tuple(float(text) for each in numbers if (text := each.readings.get(decimal or ".")))


def is_typed(text: str) -> bool:
    """Say whether a cell is a number, a date, a time or a boolean, rather than a word."""
    return bool(
        parse_number(text)
        or parse_date(text)
        or parse_time(text) is not None
        or text.lower() in BOOLEANS
    )
