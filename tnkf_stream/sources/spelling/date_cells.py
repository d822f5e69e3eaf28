"""Reads one cell of a column of dates, by the column's order, form and zone."""

import datetime as dt
from typing import Any

from tnkf_stream.features.dates import parse_date
from tnkf_stream.features.moments import zone_named
from tnkf_stream.features.values import to_number
from tnkf_stream.sources.rows.conventions import UNIX, Conventions, Style
from tnkf_stream.sources.spelling.stamps import from_serial, likely_stamps, read_stamp

WHICH_ORDER = "could be day first or month first: give --date-order dmy, mdy or ymd"
NO_ZONE = "has no zone, so it is taken for the time in {}"
OWN_ZONE = "has a zone, unlike the data before it, so it is read on its own clock"

_SUMMER_TIME = dt.timedelta(hours=1)

# A cell's value, and what is odd about it.
Read = tuple[Any, str | None]


def read_date(cell: str, style: Style, conventions: Conventions) -> Read | None:
    """Return ISO text, or a `datetime` in the column's own zone. None is for what is no date."""
    if style.form and (moment := read_stamp(cell, style.form)):
        return _in_zone(moment, style, None)
    if readings := parse_date(cell):
        return _in_order(readings, style, style.convention or conventions.date_order)
    if style.kind == "date" and (moment := from_serial(to_number(cell))):
        return _in_zone(moment, style, None)[0], "is read as a spreadsheet's count of days"
    if style.kind == "date" and style.zone and (moments := likely_stamps([cell], UNIX)):
        return _in_zone(moments[0], style, "is read as Unix time")
    return None


def year_last(readings: dict[str, str]) -> dict[str, str]:
    """Leave out the reading with the year first, unless it is the only one."""
    return {order: text for order, text in readings.items() if order != "ymd"} or readings


def _in_order(readings: dict[str, str], style: Style, order: str | None) -> Read:
    why = None
    if order not in readings:
        readings = year_last(readings)
        if len(set(readings.values())) > 1:
            return None, WHICH_ORDER
        if order and len(readings) == 1:
            why = f"is not in the order {order}; --date-order names another"
    text = readings.get(order or "") or next(iter(readings.values()))
    return _in_zone(dt.datetime.fromisoformat(text), style, why)


def _in_zone(moment: dt.datetime, style: Style, why: str | None) -> Read:
    if style.zone is None:
        return moment.isoformat(), why
    if not style.zone:
        return moment.replace(tzinfo=None).isoformat(), OWN_ZONE if moment.tzinfo else why
    if moment.tzinfo is None:
        moment, why = moment.replace(tzinfo=zone_named(style.zone)), NO_ZONE.format(style.zone)
    if not 1 < moment.year < 9999:  # Another zone could take it off Python's calendar.
        return None, None
    moved = moment.astimezone(zone_named(style.zone))
    if not style.zone_is_guessed:
        return moved, why
    # The first rows cannot show when the place's summer time will start and end. UTC is no place.
    own, guessed = moment.utcoffset(), moved.utcoffset() or dt.timedelta()
    return (moment if own and abs(own - guessed) <= _SUMMER_TIME else moved).isoformat(), why
