"""Times that do not look like dates: Unix stamps, runs of digits, and a format of the user's."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress

from tnkf_stream.features.values import to_number
from tnkf_stream.sources.rows.conventions import DIGITS, UNIX

# 1 January 1970 and a day in 2064, as a spreadsheet counts days.
SERIAL_DATES = (25_569, 60_000)

_EPOCH = dt.datetime(1970, 1, 1)
# Seconds, milli-, micro- and nanoseconds are told apart by size: each gets the years to 5138.
_MOST_SECONDS = 1e11
_LIKELY_YEARS = {UNIX: range(1990, 2100), DIGITS: range(1900, 2100)}
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)?(\d\d)?(\d\d)?(\d\d)?", re.ASCII)


def read_stamp(cell: str, form: str) -> dt.datetime | None:
    """Return the moment that `cell` spells in this form, which may be a `strptime` format.

    >>> [str(read_stamp(*each)) for each in (("1678665600000", UNIX), ("2023031314", DIGITS))]
    ['2023-03-13 00:00:00+00:00', '2023-03-13 14:00:00']
    """
    with suppress(ValueError, OverflowError):
        if form == UNIX:
            return _from_unix(to_number(cell)) if cell[:1] in "0123456789-" else None
        if form != DIGITS:
            return dt.datetime.strptime(cell, form)
        if match := _DIGITS.fullmatch(cell):
            year, month, day, hour, minute, second = (int(part) for part in match.groups("0"))
            return dt.datetime(year, month, day if match[3] else 1, hour, minute, second)
    return None


def likely_stamps(cells: Sequence[str], form: str) -> list[dt.datetime]:
    """Read every cell in this form, or none if one gives no moment of our times."""
    moments = []
    for cell in cells:
        if (moment := read_stamp(cell, form)) is None or moment.year not in _LIKELY_YEARS[form]:
            return []
        moments.append(moment)
    return moments


def from_serial(days: float) -> dt.datetime | None:
    """Return the moment of a spreadsheet's count of days, if it is a likely one.

    >>> str(from_serial(45293.5)), from_serial(7)
    ('2024-01-02 12:00:00', None)
    """
    if not SERIAL_DATES[0] <= days <= SERIAL_DATES[1]:
        return None
    return _EPOCH + dt.timedelta(seconds=round((days - SERIAL_DATES[0]) * 86_400))


def _from_unix(ticks: float) -> dt.datetime | None:
    for per_second in (1, 1e3, 1e6, 1e9):
        if abs(ticks) < _MOST_SECONDS * per_second:
            return _EPOCH.replace(tzinfo=dt.UTC) + dt.timedelta(seconds=ticks / per_second)
    return None
