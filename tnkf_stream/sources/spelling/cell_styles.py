"""Decides from the first rows of a text file how each column spells its values."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.errors import InputError
from tnkf_stream.notices import quoted
from tnkf_stream.sources.rows.column_types import cast_or_fail_early
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.date_spellings import (
    SERIAL_DATES,
    has_order,
    parse_date,
    parse_time,
)
from tnkf_stream.sources.spelling.number_spellings import parse_number

Kind = Literal["number", "date", "time", "boolean", "text", "verbatim", "unknown"]

PADDING = " \t\r\n\0\x1a\u00a0\u200b\u202f\u3000\ufeff"
NULLS = (
    *("", "?", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
# Among words these may be real categories. Among numbers or dates they mean nothing is there.
GAPS = (
    "na",
    "n.a.",
    "n/a",
    "nan",
    "none",
    "null",
    "nil",
    "missing",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
)
BOOLEANS = ("true", "false")

_MOST_JUDGED = 2000
_RECENT_SERIALS = (40_179, 49_310)  # The years 2010 to 2034.


@dataclass
class Style:
    """`convention` is the decimal mark of numbers or the order of dates, where it is known."""

    kind: Kind
    convention: str | None = None
    unit: str = ""
    has_fractions: bool = False
    # How many cells allow only one convention, and a cell that reads differently under each.
    votes: Counter[str] = field(default_factory=Counter)
    doubt: str | None = None


def tidy(column: pa.Array, reading: Reading) -> pa.Array:
    """Trim the cells, compose their accents, and make the markers of missing values null."""
    column = pc.utf8_trim(column, PADDING)
    if pc.all(pc.string_is_ascii(column)).as_py() is False:
        cells = column.to_pylist()
        column = pa.array([cell and unicodedata.normalize("NFC", cell) for cell in cells], "string")
    is_null = pc.is_in(column, pa.array(null_markers(reading), pa.string()))
    return pc.if_else(is_null, pa.scalar(None, pa.string()), column)


def null_markers(reading: Reading) -> tuple[str, ...]:
    return NULLS if reading.options.nulls is None else ("", *reading.options.nulls)


def is_typed(text: str) -> bool:
    """Say whether a cell is a number, a date, a time or a boolean, rather than a word."""
    return bool(
        parse_number(text)
        or parse_date(text)
        or parse_time(text) is not None
        or text.lower() in BOOLEANS
    )


def find_styles(
    sample: Mapping[str, pa.Array], reading: Reading, delimiter: str
) -> dict[str, Style]:
    """Raise InputError where neither the sample nor an option settles a column's convention."""
    styles = {name: default_style(name, reading) for name in sample}
    for name, column in sample.items():
        if styles[name].kind != "verbatim":
            styles[name] = _judge(name, column, reading)
    votes = Counter(convention for style in styles.values() for convention in style.votes)
    for name, style in styles.items():
        if style.kind == "number":
            style.convention = reading.options.decimal or _winner(style.votes, votes, ".,")
            if style.convention is None and style.doubt:
                style.convention = _usual_mark(name, style.doubt, reading, delimiter)
            if style.unit:
                reading.notice(
                    ("unit", name),
                    f"column {quoted(name)} is read as numbers, without its {quoted(style.unit)}",
                )
        elif style.kind == "date":
            style.convention = reading.options.date_order or _date_order(
                name, style, votes, reading
            )
    return styles


def default_style(name: str, reading: Reading) -> Style:
    """Return the style of a column of which the sample shows nothing."""
    if any(loose(name) == loose(kept) for kept in reading.options.verbatim):
        return Style("verbatim")
    return Style("unknown")


def ambiguous(kind: Kind, name: str, cell: str, where: str) -> InputError:
    if kind == "date":
        choice = "day first or month first: give --date-order dmy or --date-order mdy"
    else:
        choice = "a decimal or thousands: name the decimal mark with --decimal . or --decimal ,"
    return InputError(f"{where}: {quoted(cell)} in column {quoted(name)} could be {choice}")


def _judge(name: str, column: pa.Array, reading: Reading) -> Style:
    if column.null_count < len(column):
        with suppress(pa.ArrowInvalid):  # The common case, kept quick.
            return _plain_numbers(name, column.drop_null(), reading)
    column = tidy(column, reading).drop_null()
    if not len(column):
        return Style("unknown")
    with suppress(pa.ArrowInvalid):
        return _plain_numbers(name, column, reading)
    counted = pc.value_counts(column)
    counted = counted[:: len(counted) // _MOST_JUDGED + 1]
    pairs = zip(counted.field(0).to_pylist(), counted.field(1).to_pylist(), strict=True)
    cells = {cell: count for cell, count in pairs if cell.lower() not in GAPS}
    if not cells:
        return Style("text")
    if all(cell.lower() in BOOLEANS for cell in cells):
        return Style("boolean")
    if all(parse_time(cell) is not None for cell in cells):
        return Style("time")
    return _numbers(cells) or _dates(cells) or Style("text")


def _plain_numbers(name: str, column: pa.Array, reading: Reading) -> Style:
    """Do quickly what `_numbers` would, for a column that Arrow can cast."""
    numbers = cast_or_fail_early(column, pa.float64()).to_numpy()
    is_named = loose(name).endswith(("date", "day", "datetime", "timestamp"))
    first, last = SERIAL_DATES if is_named else _RECENT_SERIALS
    if (is_named or len(numbers) >= 10) and first <= numbers.min() <= numbers.max() <= last:
        reading.notice(
            ("serial", name),
            f"column {quoted(name)} is read as numbers; if they are a spreadsheet's serial dates, "
            "format them as dates and save again",
        )
    pointed = column.filter(pc.match_substring(column, "."))
    if not len(pointed):
        return Style("number")
    if len(pointed[0].as_py().partition(".")[2]) != 3:  # Then no point marks thousands.
        return Style("number", has_fractions=True, votes=Counter({".": len(pointed)}))
    grouped = pointed.filter(pc.match_substring_regex(pointed, r"^[+-]?[1-9]\d{0,2}\.\d{3}$"))
    doubt = grouped[0].as_py() if len(grouped) else None
    votes = +Counter({".": len(pointed) - len(grouped)})
    return Style("number", has_fractions=True, votes=votes, doubt=doubt)


def _numbers(cells: dict[str, int]) -> Style | None:
    style, units = Style("number"), Counter[str]()
    for cell, count in cells.items():
        if number := parse_number(cell):
            units[number.unit] += count
            if len(number.readings) == 1:
                style.votes.update(dict.fromkeys(number.readings, count))
            elif number.is_ambiguous:
                style.doubt = style.doubt or cell
    written = [unit for unit in units if unit]
    # With several units, such as kg and lb, the bare numbers could not be compared.
    if len(written) == 1:
        # A few values that recur, such as "36 months" and "60 months", are categories.
        is_measured = len(cells) >= 10 or 1 < len(cells) == sum(cells.values())
        if not written[0].isalpha() or (is_measured and units[written[0]] >= units[""]):
            style.unit = written[0]
    n_numbers = sum(units[unit] for unit in {"", style.unit})
    return style if 2 * n_numbers >= sum(cells.values()) else None


def _dates(cells: dict[str, int]) -> Style | None:
    style, n_dates = Style("date"), 0
    for cell, count in cells.items():
        readings = parse_date(cell)
        n_dates += count * bool(readings)
        if len(readings) == 1:
            style.votes.update(dict.fromkeys(readings, count))
        elif readings and has_order(cell):
            style.doubt = style.doubt or cell
    return style if 2 * n_dates > sum(cells.values()) else None


def _winner(
    own: Counter[str], whole_file: Counter[str], choices: tuple[str, ...] | str
) -> str | None:
    """Go by the column's own cells, or else by the other columns where those all agree."""
    if own:
        return own.most_common(1)[0][0]
    found = [choice for choice in choices if whole_file[choice]]
    return found[0] if len(found) == 1 else None


def _usual_mark(name: str, cell: str, reading: Reading, delimiter: str) -> str:
    """Those who write decimal commas separate their cells with semicolons."""
    if delimiter == ";" or ("," in cell and delimiter != ","):
        raise ambiguous("number", name, cell, reading.name)
    if "," in cell:
        reading.notice(
            "thousands",
            f"the comma in {quoted(cell)} (column {quoted(name)}) is read as marking thousands; "
            "--decimal , says otherwise",
        )
    return "."


def _date_order(name: str, style: Style, votes: Counter[str], reading: Reading) -> str | None:
    order = None if len(style.votes) > 1 else _winner(style.votes, votes, ("dmy", "mdy"))
    if order is None and style.doubt:
        raise ambiguous("date", name, style.doubt, reading.name)
    return order
