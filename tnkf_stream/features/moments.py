"""Moments in time: the instant that each one is, and what the clock and calendar showed then."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from tnkf_stream.arrays import Floats

# The numbers that a moment gives, as suffixes of the column's name.
YEARDAY = "@yearday"
TIME_PARTS = ("@hour", "@weekday", YEARDAY)
# A model that knows a region's holidays adds this one.
HOLIDAY = "@holiday"
# Stands for the zone of a moment that has none, or only an offset: it is read on its own clock.
OWN_CLOCK = ""

_DAY = 86_400
# A few rows may be out of order, and a file may start over for each of its series.
_ONE_WAY_SHARE, _LEAST_STEPS = 0.8, 3
YEAR_SECONDS = 365.25 * 86_400
_EPOCH = dt.datetime(1970, 1, 1)


class Written(dt.datetime):
    """A moment that may be a category instead: it keeps the `text`, such as 2024Q1, that it had."""

    text: str

    @classmethod
    def of(cls, moment: dt.datetime, text: str) -> "Written":
        written = cls.combine(moment.date(), moment.timetz())
        written.text = text
        return written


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


def direction_of(times: Sequence[float] | Floats) -> int:
    """Return 1 if the times mostly run forward, -1 if backward, and otherwise 0.

    >>> direction_of([5, 5, 4, 3, 1]), direction_of([1, 3, 2, 4])
    (-1, 0)
    """
    known = np.asarray(times, np.float64)
    return direction_of_steps(np.diff(known[~np.isnan(known)]))


def direction_of_steps(steps: Floats, least: int = _LEAST_STEPS) -> int:
    """Do the same for the `steps` between times, of which at `least` so many must agree."""
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if max(forward, backward) < max(least, _ONE_WAY_SHARE * (forward + backward)):
        return 0
    return 1 if forward > backward else -1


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
    return utc.astimezone(zone_named(zone) or ZoneInfo(zone))


@lru_cache(256)
def zone_named(name: str) -> dt.tzinfo | None:
    """Return the zone that Arrow calls Europe/Oslo or +01:00, or None if there is none."""
    with suppress(ValueError, KeyError, OSError):
        if name.startswith(("+", "-")):
            return dt.datetime.strptime(name, "%z").tzinfo
        return dt.UTC if name == "UTC" else ZoneInfo(name)
    return None


def local_seconds(zone: str, instants: Floats) -> Floats:
    """Return (rows,) seconds since 1970 on the zone's clock.

    Arrow would need the system's zone files for this, and knows no summer time after 2037.

    >>> local_seconds("Europe/Oslo", np.array([0.0, np.nan])).tolist()
    [3600.0, nan]
    """

    def offsets(at: Floats) -> Floats:
        found = (on_clock_of(zone, each).utcoffset() or dt.timedelta() for each in at.tolist())
        return np.array([offset.total_seconds() for offset in found])

    known = np.nan_to_num(instants)
    days, day_of_row = np.unique(known // _DAY * _DAY, return_inverse=True)
    shift, by_nightfall = offsets(days)[day_of_row], offsets(days + _DAY)[day_of_row]
    changing = shift != by_nightfall
    shift[changing] = offsets(known[changing])
    return instants + shift
