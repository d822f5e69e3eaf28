"""Where a row lies: in which series, and at which of its steps."""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.features.moments import YEAR_SECONDS
from tnkf_stream.grid.settings import TIME

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0
YEAR = YEAR_SECONDS
# No step lies further from the origin, so that a float holds each one exactly.
_FURTHEST = 2.0**50
# So many of a month's last days are counted from its end.
_LAST_DAYS = 3


class Timeline(NamedTuple):
    """Step k lies at `origin` + k·`step`: in calendar months, or else in the time's own units.

    With a step of 0 there is no time, and each row is its series' next step. The `periods` are
    in steps and rise. The `calendar` holds further ones, in months, whose length in steps varies.
    """

    step: float
    origin: float
    in_months: bool
    periods: Floats
    calendar: Ints

    @property
    def length(self) -> float:
        """The mean length of a step, in the time's own units."""
        return self.step * (YEAR / 12 if self.in_months else 1.0)


class Sources(NamedTuple):
    """The columns that name the `series`, and those of the time's calendar, or −1.

    Where the `inputs_tell_order`, a query may lie anywhere along it, unless it says how far ahead.
    """

    series: Ints
    inputs_tell_order: bool
    hour: int
    weekday: int
    holiday: int


@inner
def key_of(sources: Sources, row: Floats) -> int:
    """Hash the values that name the row's series. A missing one is a name like any other."""
    key = 1
    for column in sources.series:
        fraction, exponent = math.frexp(row[column] if row[column] == row[column] else math.pi)
        key = (key * 1_000_003 + int(fraction * 2**53) + exponent) * 0x2545F4914F6CDD1D
        key ^= key >> 29
    return key & 0xFFFFFFFFFFFFF


@inner
def local_time(sources: Sources, row: Floats) -> float:
    """Return the time on the row's own clock, on which summer time moves no daily cycle."""
    if sources.hour < 0 or sources.weekday < 0:
        return float(row[TIME])
    shown = (row[sources.weekday] - 3) * DAY + row[sources.hour] * HOUR  # 1970 began on a Thursday.
    offset = (shown - np.floor(row[TIME]) + WEEK / 2) % WEEK - WEEK / 2
    return float(row[TIME] + np.rint(offset))


@compiled
def local_times(sources: Sources, rows: Floats) -> Floats:
    times = np.empty(len(rows))
    for at in range(len(rows)):
        times[at] = local_time(sources, rows[at])
    return times


@inner
def step_at(timeline: Timeline, time: float) -> int:
    """Return the step nearest to a finite local time."""
    if timeline.in_months:
        time = month_of(int(time // DAY))
    return int(
        max(-_FURTHEST, min(np.floor((time - timeline.origin) / timeline.step + 0.5), _FURTHEST))
    )


@inner
def first_day(month: int) -> int:
    """Return the day on which a month begins. Both count from January 1970."""
    year, since_march = divmod(month + 1970 * 12 - 2, 12)  # A leap day then ends its year.
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * since_march + 2) // 5
    return days - 719_468


@inner
def month_of(day: int) -> int:
    month = int(day * 12 // 365.2425) + 1
    while first_day(month) > day:
        month -= 1
    return month


@inner
def calendar_lag(timeline: Timeline, step: int, months: int) -> int:
    """Return how many steps back the same date lies, so many months before."""
    day = int((timeline.origin + step * timeline.step) // DAY)
    month = month_of(day)
    is_late = first_day(month + 1) - day <= _LAST_DAYS
    days = first_day(month + is_late) - first_day(month + is_late - months)
    return int(days * DAY / timeline.step + 0.5)
