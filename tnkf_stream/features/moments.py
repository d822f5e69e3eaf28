"""Moments in time: the instant that each one is, and what the clock and calendar showed then."""

import datetime as dt
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from tnkf_stream.arrays import Floats

# The numbers that a moment gives, as suffixes of the column's name.
YEARDAY = "@yearday"
TIME_PARTS = ("@hour", "@weekday", YEARDAY)
# Stands for the zone of a moment that has none, or only an offset: it is read on its own clock.
OWN_CLOCK = ""

_DAY = 86_400
_EPOCH = dt.datetime(1970, 1, 1)


def hour_of(clock: dt.time | dt.datetime) -> float:
    return (clock.hour * 3600 + clock.minute * 60 + clock.second) / 3600


def calendar_parts(moment: dt.date) -> tuple[float, float, float]:
    """Return the hour, the weekday and the day of the year, on the moment's own clock."""
    hour = hour_of(moment) if isinstance(moment, dt.datetime) else 0.0
    yearday = moment.toordinal() - dt.date(moment.year, 1, 1).toordinal() + 1
    return hour, float(moment.weekday()), float(yearday)


def calendar_columns(seconds: Floats) -> tuple[Floats, Floats, Floats]:
    """Do what `calendar_parts` does for (rows,) seconds since 1970 on the local clock.

    >>> [part.tolist() for part in calendar_columns(np.array([86_400 * 32.5, np.nan]))]
    [[12.0, nan], [0.0, nan], [33.0, nan]]
    """
    days, rest = np.divmod(np.floor(seconds), _DAY)
    new_year = np.nan_to_num(days).astype("datetime64[D]").astype("datetime64[Y]")
    return rest / 3600, (days + 3) % 7, days - new_year.astype("datetime64[D]").astype(float) + 1


def instant_of(moment: dt.date) -> float:
    """Return the seconds since 1970. A moment without a zone is taken as UTC.

    >>> instant_of(dt.datetime.fromisoformat("1970-01-01T02:00+01:00"))
    3600.0
    """
    if not isinstance(moment, dt.datetime):
        return float(_DAY * (moment.toordinal() - _EPOCH.toordinal()))
    plain = dt.datetime.combine(moment.date(), moment.time())
    return (plain - _EPOCH - (moment.utcoffset() or dt.timedelta())) / dt.timedelta(seconds=1)


def zone_of(moment: dt.date) -> str | None:
    """Return the name of the moment's zone, `OWN_CLOCK` for a bare offset, or None for neither."""
    zone = getattr(moment, "tzinfo", None)
    if zone is None:
        return None
    return named_zone(getattr(zone, "key", None) or getattr(zone, "zone", None) or str(zone))


@lru_cache(256)
def named_zone(name: str) -> str:
    """Return `name` if it names a zone, and otherwise `OWN_CLOCK`."""
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return OWN_CLOCK


def on_clock_of(zone: str, instant: float) -> dt.datetime:
    """Return the instant as the people of that zone would tell it."""
    bounded = max(-62e9, min(instant, 253e9))  # Python's years run from 1 to 9999.
    utc = _EPOCH.replace(tzinfo=dt.UTC) + dt.timedelta(seconds=bounded)
    return utc.astimezone(ZoneInfo(zone))
