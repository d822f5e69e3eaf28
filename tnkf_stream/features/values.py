"""What one cell means. Dicts, frames, files and requests all come through these rules."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.features.dates import plain_date
from tnkf_stream.features.moments import HOLIDAY, Written, calendar_parts, hour_of
from tnkf_stream.features.moments import TIME_PARTS as TIME_PARTS

MAX_NESTING = 16
_EXACT = 2**53

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d)", re.ASCII)
_SPELLED = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0} | dict.fromkeys(
    ("", "nan", "inf", "+inf", "-inf", "infinity", "-infinity"), math.nan
)

Numbers = dict[str, float]
Words = dict[str, str]


class Cells(NamedTuple):
    """What one row says, by feature. Each of the `moments` has its calendar among the numbers."""

    numbers: Numbers
    words: Words
    moments: dict[str, dt.date]

    def add_moment(self, name: str, moment: dt.date) -> None:
        self.moments[name] = moment
        parts = zip(TIME_PARTS, calendar_parts(moment), strict=True)
        self.numbers.update((name + part, number) for part, number in parts)

    def keep_as_written(self, names: Collection[str]) -> None:
        """Turn these features' `Written` moments back into words."""
        for name, moment in list(self.moments.items()):
            if name in names and isinstance(moment, Written):
                self.words[name] = moment.text
                del self.moments[name]
                for part in TIME_PARTS:
                    del self.numbers[name + part]


def with_dates_as_words(words: Mapping[str, Iterable[str]]) -> frozenset[str]:
    """Name the features among whose learned words are dates, so that they go on as categories.

    >>> with_dates_as_words({"month": ["2024-01"], "town": ["Ede"]})
    frozenset({'month'})
    """
    return frozenset(
        name
        for name, known in words.items()
        # Only a yearly period or a code leaves a word of digits.
        if any(word.isdigit() or isinstance(_read_text(word), dt.date) for word in known)
    )


def read_row(row: Mapping[Any, Any]) -> tuple[Numbers, Words]:
    """Split a row into finite numbers and words. Missing values are left out.

    >>> read_row({"size": "1.5", "town": " Ede ", "sold": True, "age": None, "at": [3, 4]})
    ({'size': 1.5, 'sold': 1.0, 'at[0]': 3.0, 'at[1]': 4.0}, {'town': 'Ede'})
    """
    return read_cells(row)[:2]


def read_cells(row: Mapping[Any, Any]) -> Cells:
    """Do what `read_row` does, and keep the row's moments too."""
    cells = Cells({}, {}, {})
    try:
        items = row.items()
    except AttributeError:
        raise InputError(f"a row must be a dict of features, not {type(row).__name__}") from None
    for name, value in items:
        if type(value) is float and value - value == 0:  # Finite: the common case, kept quick.
            cells.numbers[str(name)] = value
        elif type(value) is int and abs(value) < _EXACT:
            cells.numbers[str(name)] = float(value)
        elif type(value) is str and type(word := _read_text(value)) is str:
            cells.words[str(name)] = word
        else:
            _read_cell(str(name), value, cells, 0)
    return cells


def _read_cell(name: str, value: Any, cells: Cells, depth: int) -> None:
    """Add what `value` says to `cells`."""
    numbers, words, _ = cells
    if isinstance(value, str):
        value = _read_text(value)
        if isinstance(value, str):
            words[name] = value
            return
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if _is_missing(value):
        return
    if type(value).__name__ == "Period" and hasattr(value, "start_time"):
        value = _period_start(value)
    if isinstance(value, np.timedelta64):  # NumPy registers it as a Real, so it goes first.
        numbers[name] = float(value / np.timedelta64(1, "s"))
    elif isinstance(value, float | int | Real | Decimal | np.bool_):
        if math.isfinite(number := to_number(value)):
            numbers[name] = number
    elif isinstance(value, dt.date):
        cells.add_moment(name, value)
    elif isinstance(value, dt.time):
        numbers[name + TIME_PARTS[0]] = hour_of(value)
    elif isinstance(value, dt.timedelta):
        numbers[name] = value.total_seconds()
    elif isinstance(value, bytes):
        _read_cell(name, value.decode(errors="backslashreplace"), cells, depth)
    elif isinstance(value, Mapping | list | tuple | np.ndarray):
        _read_nested(name, value, cells, depth)
    elif isinstance(value, Hashable):
        words[name] = str(value)
    else:
        raise InputError(f"feature {name!r} holds a {type(value).__name__}, which cannot be used")


def to_number(value: Any) -> float:
    """Return the number that `value` is or spells, or NaN.

    >>> to_number(" 2e3 "), to_number(Decimal("0.5")), to_number("many")
    (2000.0, 0.5, nan)
    """
    if isinstance(value, str):
        value = _read_text(value)
    if not isinstance(value, float | int | Real | Decimal | np.bool_):
        return math.nan
    try:
        return float(value)
    except (OverflowError, TypeError, ValueError):
        return math.nan


def is_label(value: Any) -> bool:
    """Say whether `value` can name a class."""
    try:
        hash(value)
    except TypeError:
        return False
    return not _is_missing(value)


def column_of(feature: str) -> str:
    """Return the name of the column that a feature was read from.

    >>> column_of("sold@weekday"), column_of("price")
    ('sold', 'price')
    """
    return feature.rpartition("@")[0] if feature.endswith((*TIME_PARTS, HOLIDAY)) else feature


def _read_text(text: str) -> float | str | dt.datetime:
    return _read_short_text(text) if len(text) <= 64 else _parse_text(text)


def _parse_text(text: str) -> float | str | dt.datetime:
    text = unicodedata.normalize("NFC", text.strip())
    if _NUMBER.fullmatch(text):
        return float(text)
    if _ISO_DATE.match(text):
        try:
            return dt.datetime.fromisoformat(text)
        except ValueError:
            return text
    if moment := plain_date(text):
        return Written.of(moment, text)
    return _SPELLED.get(text.lower(), text)


# Categories repeat, and parsing one costs far more than looking it up.
_read_short_text = lru_cache(1 << 14)(_parse_text)


def _period_start(period: Any) -> Written | str:
    try:
        return Written.of(period.start_time.to_pydatetime(warn=False), str(period))
    except ValueError:  # pandas' timestamps span fewer years than its periods.
        return str(period)


def _is_missing(value: Any) -> bool:
    # pandas' markers are known by name, so that pandas need not be imported.
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    if isinstance(value, Decimal):
        return value.is_nan()
    return isinstance(value, float | np.floating) and math.isnan(value)


def _read_nested(name: str, value: Any, cells: Cells, depth: int) -> None:
    if depth >= MAX_NESTING:
        raise InputError(f"feature {name[:40]!r} is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, np.ndarray):
        _read_cell(name, value.tolist(), cells, depth + 1)
    elif isinstance(value, Mapping):
        for key, part in value.items():
            _read_cell(f"{name}.{key}", part, cells, depth + 1)
    else:
        for index, part in enumerate(value):
            _read_cell(f"{name}[{index}]", part, cells, depth + 1)
