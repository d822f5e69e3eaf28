"""Dates and times as people write them: 31/01/2024, Jan 31, 2024, 2024Q1 and 1:45 PM.

A period, and a range of times, stands for its first instant.
"""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress

# Not the calendar module's names, which follow the machine's locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = (
    r"(?P<hour>\d\d?)(?::|\.(?=\d\d\.))(?P<minute>\d\d)"
    r"(?:(?::|(?<=\.\d\d)\.)(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)?"
)
_COMPACT_DAY = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_COMPACT_CLOCK = r"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,]\d+)?)?"
# A name such as CST stands for several zones, so only UTC and offsets count.
_ZONE = r" ?(?:(?P<utc>z|utc|gmt)|[a-z]{1,3}t)? ?(?P<offset>[+-]\d\d(?::?[0-5]\d)?)?"
_TAIL = rf"(?:(?:t|:|,? +){_CLOCK}{_ZONE})?"
_WEEKDAYS = "mon|tue|wed|thu|fri|sat|sun"
_WEEKDAY = rf"(?:(?:{_WEEKDAYS})[a-z]*,? )?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_MONTH_NAME, _NEAR_YEAR = r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>(?:1[89]|20)\d\d)"
_NEAR = r"(?=19|20)"


def _compiled(*forms: str) -> list[re.Pattern[str]]:
    return [re.compile(form, re.ASCII) for form in forms]


_WITH_ONE_READING = _compiled(
    *(
        _WEEKDAY + form + _TAIL
        for form in (
            r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
            # With points the day comes before the month everywhere.
            r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
            rf"{_DAY}\.?[-/ ]?{_MONTH_NAME},?[-/ ]?{_YEAR}",
            rf"{_MONTH_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
            rf"{_NEAR_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",
        )
    ),
    rf"{_COMPACT_DAY}(?:t|(?<=(?:19|20)\d{{6}})[-_: ]){_COMPACT_CLOCK}{_ZONE}",
    rf"{_NEAR}{_COMPACT_DAY}[t_ ]{_CLOCK}{_ZONE}",
    rf"{_NEAR_YEAR}(?:[-/]|[- ]?m)(?P<month>\d\d)",
    rf"(?P<month>\d\d)/{_NEAR_YEAR}",
    rf"{_MONTH_NAME}[- ]{_NEAR_YEAR}",
    rf"{_MONTH_NAME}(?:-| ?')(?P<year>\d\d)",
    rf"{_NEAR_YEAR}[- ]{_MONTH_NAME}",
    rf"{_NEAR_YEAR}[-/ ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[-/ ]?{_NEAR_YEAR}",
    rf"{_NEAR_YEAR}-?w(?P<week>\d\d)",
)
_WITH_ANY_ORDER = _compiled(
    rf"{_WEEKDAY}(?P<first>\d\d?)(?P<gap>[-/])(?P<next>\d\d?)(?P=gap)(?P<last>\d{{4}}|\d\d){_TAIL}",
    # 1.2.10 is a version, not a date.
    rf"{_WEEKDAY}(?P<first>\d\d)(?P<gap>\.)(?P<next>\d\d)\.(?P<last>\d\d){_TAIL}",
)
_TIME = re.compile(_CLOCK, re.ASCII)
_RANGE = re.compile(r"(.+?)(?: (?:-|to) | ?[–—] ?|(?<=\d\d)/(?=\d{4}-))(.+?)(?: \([a-z/]+\))?")
# Most text is no date, and most dates are in this form, so both are seen at a glance.
_MAY_BE_TIME = re.compile(rf"\s*(?:\d|q\d|{'|'.join([*MONTHS, _WEEKDAYS])})", re.IGNORECASE)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
_LONGEST = 80


def parse_date(text: str) -> dict[str, str]:
    """Return the ISO spelling for each order, "dmy" or "mdy", under which `text` is a date.

    Three pairs of digits may have a reading "ymd" too.

    >>> parse_date("31/1/2024 1:05 PM")
    {'dmy': '2024-01-31T13:05:00'}
    >>> parse_date("23/03/14")
    {'dmy': '2014-03-23T00:00:00', 'ymd': '2023-03-14T00:00:00'}
    """
    if _PLAIN_ISO.fullmatch(text):
        with suppress(ValueError):
            return dict.fromkeys(("dmy", "mdy"), dt.datetime.fromisoformat(text).isoformat())
    if not (text := _start(text)):
        return {}
    if moment := _with_one_reading(text):
        return dict.fromkeys(("dmy", "mdy"), moment.isoformat())
    if not (parts := _parts(text, _WITH_ANY_ORDER)):
        return {}
    first, second, last = parts["first"], parts["next"], parts["last"]
    orders = {"dmy": (last, second, first), "mdy": (last, first, second)}
    if parts["gap"] == ".":
        orders["mdy"] = orders["dmy"]
    if len(first) == len(second) == len(last):
        orders["ymd"] = (first, second, last)
    moments = {
        order: _moment(parts | {"year": year, "month": month, "day": day})
        for order, (year, month, day) in orders.items()
    }
    return {order: moment.isoformat() for order, moment in moments.items() if moment}


def plain_date(text: str) -> dt.datetime | None:
    """Return the moment that `text` spells, if its form leaves no doubt about the order.

    >>> plain_date("2024Q3"), plain_date("02/02/2024")
    (datetime.datetime(2024, 7, 1, 0, 0), None)
    """
    return _with_one_reading(text) if (text := _start(text)) else None


def parse_time(text: str) -> dt.time | None:
    """Return the time of day that `text` spells.

    >>> parse_time("12:30 AM"), parse_time("13:00 - 14:00")
    (datetime.time(0, 30), datetime.time(13, 0))
    """
    since_midnight = parse_clock(text)
    return None if since_midnight is None else (dt.datetime.min + since_midnight).time()


def parse_clock(text: str) -> dt.timedelta | None:
    """Do the same, as the time since midnight, in which 24:00 is not 00:00."""
    if match := _TIME.fullmatch(_start(text)):
        with suppress(ValueError):
            return _since_midnight(match.groupdict())
    return None


def _start(text: str) -> str:
    """Tidy the text, and cut off the end of a range. What cannot be a time gives ""."""
    if len(text) > _LONGEST or not _MAY_BE_TIME.match(text):
        return ""
    text = " ".join(text.lower().split())
    ends = _RANGE.fullmatch(text)
    is_range = ends and (
        _TIME.fullmatch(ends[2]) or _with_one_reading(ends[2]) or _parts(ends[2], _WITH_ANY_ORDER)
    )
    return ends[1] if ends and is_range else text


def _parts(text: str, forms: Sequence[re.Pattern[str]]) -> dict[str, str]:
    match = next(filter(None, (form.fullmatch(text) for form in forms)), None)
    return match.groupdict() if match else {}


def _with_one_reading(text: str) -> dt.datetime | None:
    parts = _parts(text, _WITH_ONE_READING)
    return _moment(parts) if parts else None


def _moment(parts: dict[str, str]) -> dt.datetime | None:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # As POSIX has it.
    try:
        if "week" in parts:
            return dt.datetime.fromisocalendar(year, int(parts["week"]), 1)
        if "quarter" in parts:
            return dt.datetime(year, 3 * int(parts["quarter"]) - 2, 1)
        month, day = MONTHS.get(parts["month"]) or int(parts["month"]), int(parts.get("day", 1))
        return dt.datetime(year, month, day, tzinfo=_offset(parts)) + _since_midnight(parts)
    except (ValueError, OverflowError):
        return None


def _since_midnight(parts: dict[str, str]) -> dt.timedelta:
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        hour = hour % 12 + (12 if half == "pm" else 0)
    if max(minute, second) > 59 or (hour, minute, second) > (24, 0, 0):
        raise ValueError("no clock shows this")
    return dt.timedelta(0, 3600 * hour + 60 * minute + second)


def _offset(parts: dict[str, str]) -> dt.timezone | None:
    if offset := parts.get("offset"):
        minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
        return dt.timezone(dt.timedelta(minutes=-minutes if offset[0] == "-" else minutes))
    return dt.UTC if parts.get("utc") else None
