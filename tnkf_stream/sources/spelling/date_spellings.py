"""Dates and times as people write them: 31/01/2024, Jan 31, 2024 and 1:45 PM."""

import datetime as dt
import re
from contextlib import suppress

# 1 January 1970 and a day in 2064, as a spreadsheet counts days.
SERIAL_DATES = (25_569, 60_000)

# Not the calendar module's names, which follow the machine's locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)?"
)
# The zone is passed over, since features come from the clock as it is written.
_TAIL = rf"(?:(?:t|:|,? +){_CLOCK} ?(?:z|utc|gmt|[a-z]{{1,3}}t)? ?(?:[+-]\d\d(?::?\d\d)?)?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(_WEEKDAY + form + _TAIL, re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<gap>[-/])(?P<next>\d\d?)(?P=gap){_YEAR}",
        # With points the day is first everywhere. 1.2.10 is a version, not a date.
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"{_DAY}\.?[-/ ]?(?P<month>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}",
        rf"(?P<month>[a-z]{{3,9}})\.?[-/ ]{_DAY},?[-/ ]{_YEAR}",
    )
]
_TIME = re.compile(_CLOCK, re.ASCII)
_LONGEST = 60


def parse_date(text: str) -> dict[str, str]:
    """Return the ISO spelling for each order, "dmy" or "mdy", under which `text` is a date.

    >>> parse_date("31/1/2024 1:05 PM")
    {'dmy': '2024-01-31T13:05:00'}
    >>> parse_date("01/02/24")
    {'dmy': '2024-02-01T00:00:00', 'mdy': '2024-01-02T00:00:00'}
    """
    if len(text) > _LONGEST:
        return {}
    text = " ".join(text.lower().split())
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return {}
    parts = match.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # As POSIX has it.
    if "first" in parts:
        orders = {"dmy": (parts["first"], parts["next"]), "mdy": (parts["next"], parts["first"])}
    else:
        orders = dict.fromkeys(("dmy", "mdy"), (parts["day"], parts["month"]))
    readings = {}
    for order, (day, month) in orders.items():
        with suppress(ValueError):
            date = dt.date(year, _MONTHS.get(month) or int(month), int(day))
            readings[order] = dt.datetime.combine(date, _clock(match)).isoformat()
    return readings


def has_order(text: str) -> bool:
    """Say whether a date is written in a form whose order differs between countries."""
    return re.match(r"\D*\d\d?[-/]\d", text) is not None


def parse_time(text: str) -> dt.time | None:
    """Return the time of day that `text` spells.

    >>> parse_time("12:30 AM")
    datetime.time(0, 30)
    """
    if len(text) <= _LONGEST and (match := _TIME.fullmatch(text.lower())):
        with suppress(ValueError):
            return _clock(match)
    return None


def _clock(match: re.Match[str]) -> dt.time:
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return dt.time(hour, int(match["minute"] or 0), int(match["second"] or 0))
