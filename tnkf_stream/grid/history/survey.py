"""Finds in the latest rows the columns that name a series, its step and its periods."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.history.timeline import DAY, HOUR, WEEK, YEAR, Timeline

LONGEST_RING = 1 << 15
# Columns name the series if they leave this share of the rows that do not move their clock on, of
# at least so many. The first few candidates are also tried in pairs.
_DISORDER_LEFT, _LEAST_DISORDER, _MOST_CANDIDATES, _MOST_IN_PAIRS = 0.1, 4, 32, 6
# A series comes again: this share of the rows are not their series' first.
_RECURRING = 0.2
# The commonest step between two rows is the series' step, if this share of them are alike.
_REGULAR = 0.25
# A cycle shows as a peak of the autocorrelation that is this high, and stands out by as much.
_PEAK, _LEAST_CYCLES, _MOST_PERIODS = 0.35, 4, 3
# Two periods are the same within this share.
_ALIKE = 0.12
# Without a time, rows are in order where successive targets have this correlation.
_ORDERED, LEAST_UNTIMED_ROWS = 0.3, 32
# A cycle's multiples are about as high as it is, so the first peak with this share of the top wins.
_NEARLY_TOP = 0.8
# Steps count in months if they are this long, and their days of the month differ by so few days.
_LEAST_MONTH, _MONTH_SLACK = 27 * DAY, 4
# A period is longer than the first number of steps, and a ring holds the second number of them.
_SHORTEST_PERIOD, _CYCLES_HELD = 1.5, 3
# Targets beyond these quantiles are wild.
_USUAL_LEVELS = (0.01, 0.5, 0.99)


class Sequences(NamedTuple):
    """Rows series by series, each in its order. `follows` (rows − 1,) marks pairs within one."""

    order: Ints
    follows: np.ndarray[tuple[int], np.dtype[np.bool_]]

    @classmethod
    def by(cls, names: Floats) -> "Sequences":
        """Group the rows by `names` (rows, columns)."""
        names = np.nan_to_num(names, nan=np.pi)
        order = np.lexsort(names.T) if names.size else np.arange(len(names))
        return cls(order, (names[order[1:]] == names[order[:-1]]).all(axis=1))

    def steps(self, times: Floats) -> Floats:
        return np.asarray(np.diff(times[self.order])[self.follows])

    def count_disorder(self, ranks: Ints) -> int:
        """Count the rows that come no later than an earlier row of their series."""
        lifted = ranks[self.order] + len(ranks) * np.append(0, np.cumsum(~self.follows))
        return int(np.sum(lifted[1:] <= np.maximum.accumulate(lifted)[:-1]))

    def longest(self, count: int) -> list[Ints]:
        return sorted(np.split(self.order, np.flatnonzero(~self.follows) + 1), key=len)[-count:]


def find_series(inputs: Floats, times: Floats, holds_words: list[bool]) -> list[int]:
    """Return the columns of the fewest series in each of which the time moves on, if any."""
    ranks = np.unique(times, return_inverse=True)[1]
    disorder = Sequences.by(inputs[:, :0]).count_disorder(ranks)
    if disorder < _LEAST_DISORDER:
        return []
    whole = (inputs == np.rint(inputs)).mean(axis=0) > 1 - _DISORDER_LEFT
    candidates = sorted(np.flatnonzero(whole).tolist(), key=lambda j: not holds_words[j])
    singles = [(j,) for j in candidates[:_MOST_CANDIDATES]]
    for choices in (singles, list(combinations(candidates[:_MOST_IN_PAIRS], 2))):
        fitting = []
        for columns in choices:
            sequences = Sequences.by(inputs[:, columns])
            n_pairs = int(sequences.follows.sum())
            is_orderly = sequences.count_disorder(ranks) <= _DISORDER_LEFT * min(disorder, n_pairs)
            if is_orderly and n_pairs >= _RECURRING * len(times):
                fitting.append((not holds_words[columns[0]], -n_pairs, columns))
        if fitting:
            return list(min(fitting)[2])
    return []


def find_step(times: Floats, steps: Floats, *, is_moment: bool) -> Timeline:
    """Return the timeline of these local `times`, as yet without periods.

    >>> ends = np.array(["2024-03-31", "2024-06-30", "2024-09-30"], "M8[s]").astype(float)
    >>> find_step(ends, np.diff(ends), is_moment=True)[:3]
    (3.0, 650.0, True)
    """
    forward = np.sort(steps[steps > 0])
    sizes, counts = np.unique(forward, return_counts=True)
    is_regular = counts.max() >= _REGULAR * len(forward)
    step = float(sizes[counts.argmax()] if is_regular else forward[len(forward) // 2])
    none = np.empty(0), np.empty(0, np.int64)
    if is_moment and step >= _LEAST_MONTH:
        moments = times.astype(np.int64).astype("M8[s]")
        months = moments.astype("M8[M]")
        day = np.timedelta64(1, "D")
        # A month's last week may also count from the next one's start.
        starts = months, (moments + 7 * day).astype("M8[M]")
        if any(np.ptp((moments - each) / day) <= _MONTH_SLACK for each in starts):
            n_months = float(round(12 * step / YEAR))
            return Timeline(n_months, float(months[0].astype(int)), True, *none)
    return Timeline(step, float(times[0]), False, *none)


def natural_periods(timeline: Timeline) -> list[float]:
    """Return the periods that the clock and the calendar give a series of moments."""
    if timeline.in_months:
        return [12 / timeline.step] * (timeline.step <= 6)
    cycles = (DAY, WEEK) if timeline.step < WEEK / _SHORTEST_PERIOD else (YEAR,)

    def fitting(*cycles: float) -> list[float]:
        periods = (cycle / timeline.step for cycle in cycles)
        return [each for each in periods if _SHORTEST_PERIOD < each < LONGEST_RING / _CYCLES_HELD]

    return fitting(*cycles) or fitting(HOUR)


def calendar_periods(timeline: Timeline) -> Ints:
    """Return the months after which a date comes again, where a ring can hold two of those."""
    fits = [
        not timeline.in_months
        and timeline.step <= DAY
        and months * YEAR / 12 < timeline.step * LONGEST_RING / 2
        for months in (1, 12)
    ]
    return np.array([1, 12])[fits]


def with_peak(periods: list[float], series: list[Floats], dates: list[float]) -> list[float]:
    """Return the periods with the strongest other cycle of these evenly spaced series, if any.

    The calendar's periods, which last about `dates` steps, are no others.
    """
    n_lags = max(map(len, series)) // _LEAST_CYCLES
    if len(periods) >= _MOST_PERIODS or n_lags < 3:
        return periods
    best, found = _PEAK, 0
    for prepare in (_detrended, np.diff):
        correlations = _autocorrelation(
            [prepare(each) for each in series if len(each) > n_lags + 2], n_lags + 2
        )
        middle, troughs = correlations[2:-1], np.minimum.accumulate(correlations)[2:-1]
        is_peak = (middle > correlations[1:-2]) & (middle >= correlations[3:])
        heights = is_peak * np.minimum(middle, middle - troughs) - 2 / np.sqrt(
            sum(map(len, series))
        )
        if (top := heights.max()) > best:
            best, found = top, 2 + int(np.argmax(heights > _NEARLY_TOP * top))
    cycles = [found / period for period in periods + dates]
    if not found or any(each > 0.5 and abs(each - round(each)) < _ALIKE for each in cycles):
        return periods
    return sorted([*periods, float(found)])


def is_ordered(series: list[Floats]) -> bool:
    """Say whether each target is like the one before."""
    count = sum(map(len, series))
    usable = [each - each.mean() for each in series if len(each) > 2]
    return (
        count >= LEAST_UNTIMED_ROWS
        and bool(usable)
        and _autocorrelation(usable, 2)[1] > _ORDERED + 2 / np.sqrt(count)
    )


def inputs_tell_order(inputs: Floats, periods: list[float]) -> bool:
    """Say whether some input is like its value a row or a period before, as in a sorted table.

    >>> inputs_tell_order(np.arange(100.0)[:, None] % 7, [7.0])
    True
    """
    known = np.nan_to_num(inputs, nan=-np.inf)
    middle = np.quantile(known, 0.5, axis=0, method="lower")
    sides = 1.0 * (known > middle) - (known < middle)
    sides -= sides.mean(axis=0)
    least = (_ORDERED + 2 / np.sqrt(len(inputs))) * (sides**2).mean(axis=0)
    lags = [round(lag) for lag in (1.0, *periods) if round(lag) < len(inputs)]
    return any(((sides[lag:] * sides[:-lag]).mean(axis=0) > least).any() for lag in lags)


def evenly_spaced(steps: Floats, targets: Floats) -> Floats:
    """Return a series' targets at each of its latest `steps`, without wild values or units."""
    known, first = np.unique(np.rint(steps), return_index=True)
    # A quarter of each target keeps their differences from overflowing.
    low, middle, high = np.quantile(targets / 4, _USUAL_LEVELS, method="nearest")
    values = ((targets[first] / 4).clip(low, high) - middle) / (high - low or 1.0)
    every = np.arange(max(known[0], known[-1] - 2 * len(known)), known[-1] + 1)
    return np.asarray(np.interp(every, known, values))


def _detrended(values: Floats) -> Floats:
    along = np.arange(len(values)) - (len(values) - 1) / 2
    return np.asarray(values - values.mean() - along * np.sum(along * values) / np.sum(along**2))


def _autocorrelation(series: list[Floats], n_lags: int) -> Floats:
    total = np.zeros(n_lags)
    for values in series:
        power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
        products = np.fft.irfft(power)[:n_lags]
        total += products / (products[0] + 1e-12) / len(series)
    return total
