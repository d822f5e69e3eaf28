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
    r"(?P<hour>\d\d?)(?::|\.(?=\d\d\.))(?P<minute>\d\d)"
    r"(?:(?::|(?<=\.\d\d)\.)(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)?"
)
# A name such as CST stands for several zones, so only UTC and offsets count.
_ZONE = r" ?(?:(?P<utc>z|utc|gmt)|[a-z]{1,3}t)? ?(?P<offset>[+-]\d\d(?::?[0-5]\d)?)?"
_TAIL = rf"(?:(?:t|:|,? +){_CLOCK}{_ZONE})?"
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
] + [
    re.compile(form, re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
        rf"t(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,]\d+)?)?{_ZONE}",
        r"(?P<year>(?:19|20)\d\d)[-/](?P<month>\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>(?:19|20)\d\d)",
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
        orders = dict.fromkeys(("dmy", "mdy"), (parts.get("day", "1"), parts["month"]))
    readings = {}
    for order, (day, month) in orders.items():
        with suppress(ValueError):
            date = dt.date(year, _MONTHS.get(month) or int(month), int(day))
            readings[order] = dt.datetime.combine(date, _clock(parts), _offset(parts)).isoformat()
    return readings


def from_serial(days: float) -> str | None:
    """Return the ISO spelling of a spreadsheet's count of days, if it is a likely one.

    >>> from_serial(45293.5), from_serial(7)
    ('2024-01-02T12:00:00', None)
    """
    if not SERIAL_DATES[0] <= days <= SERIAL_DATES[1]:
        return None
    seconds = round((days - SERIAL_DATES[0]) * 86_400)
    return (dt.datetime(1970, 1, 1) + dt.timedelta(seconds=seconds)).isoformat()


def parse_time(text: str) -> dt.time | None:
    """Return the time of day that `text` spells.

    >>> parse_time("12:30 AM")
    datetime.time(0, 30)
    """
    if len(text) <= _LONGEST and (match := _TIME.fullmatch(text.lower())):
        with suppress(ValueError):
            return _clock(match.groupdict())
    return None


def _clock(parts: dict[str, str]) -> dt.time:
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        hour = hour % 12 + (12 if half == "pm" else 0)
    return dt.time(hour, minute, second)


def _offset(parts: dict[str, str]) -> dt.timezone | None:
    if offset := parts.get("offset"):
        minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
        return dt.timezone(dt.timedelta(minutes=-minutes if offset[0] == "-" else minutes))
    return dt.UTC if parts.get("utc") else None
