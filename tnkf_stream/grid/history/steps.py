"""Between a series' steps and the times and names that people know them by."""

import math

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.history.rings import at, slot_of
from tnkf_stream.grid.history.rows import Past
from tnkf_stream.grid.history.timeline import DAY, WEEK, key_of, local_time, step_at

# A time of the week that has had no row in this many weeks, such as a Sunday, will have none.
_CLOSED_WEEKS = 3


@compiled
def locate(past: Past, rows: Floats) -> tuple[Ints, Ints, Floats]:
    """Return each timed row's slot or −1, its step, and the seasonal naive forecast of it or NaN.

    That is the latest value that lies a whole number of the longest periods before.
    """
    slots, steps = np.full(len(rows), -1), np.zeros(len(rows), np.int64)
    naive = np.full(len(rows), np.nan)
    for i in range(len(rows)):
        time = local_time(past.sources, rows[i])
        slot = slot_of(past.rings, key_of(past.sources, rows[i]), False)
        if slot >= 0 and past.timeline.step and math.isfinite(time):
            series, step = past.rings.series[slot], step_at(past.timeline, time)
            slots[i], steps[i], last = slot, step, int(series.last)
            period = 1
            for each in past.timeline.periods:
                period = int(each + 0.5) if each <= last - series.first + 1 else period
            before = step - period * max(1, -((last - step) // period))
            if before >= series.first:
                naive[i] = at(past.rings.values[slot], before)
    return slots, steps, naive


def next_steps(past: Past, slots: Ints, count: int, *, is_moment: bool) -> Ints:
    """Return how far each series' next rows lie past its last one, with shape (slots, count)."""
    ahead = np.tile(np.arange(1, count + 1), (len(slots), 1))
    week = WEEK / past.timeline.step if is_moment and not past.timeline.in_months else 0.0
    if not (week > 1 and week.is_integer()):
        return ahead
    counts, lags = past.rings.counts, np.arange(int(week) * 2 * _CLOSED_WEEKS)
    for own, slot in zip(ahead, slots.tolist(), strict=True):
        first, last = (int(past.rings.series[name][slot]) for name in ("first", "last"))
        if (n_weeks := min((last - first + 1) // int(week), 2 * _CLOSED_WEEKS)) >= _CLOSED_WEEKS:
            steps = (last - lags[: n_weeks * int(week)]) % counts.shape[1]
            is_open = counts[slot, steps].reshape(n_weeks, -1).any(axis=0)[::-1]
            weeks, places = np.divmod(np.arange(count), is_open.sum())
            own[:] = 1 + np.flatnonzero(is_open)[places] + weeks * int(week)
    return ahead


def moved_on(past: Past, last: Floats, ahead: Ints) -> Floats:
    """Return the times that lie `ahead` (series, steps) of the `last` (series,), on their clock.

    A month's end is followed by months' ends.
    """
    if not past.timeline.in_months:
        return np.asarray(last[:, None] + ahead * past.timeline.step)
    days, clock = np.divmod(last[:, None], DAY)
    dates = days.astype(np.int64).astype("M8[D]")
    month = dates.astype("M8[M]")
    months = month + ahead * int(past.timeline.step)
    ends = (months + 1).astype("M8[D]") - 1
    is_end = (dates + 1).astype("M8[M]") != month
    found = np.where(is_end, ends, np.minimum(months.astype("M8[D]") + (dates - month), ends))
    return np.asarray(found.astype(np.int64) * DAY + clock)
