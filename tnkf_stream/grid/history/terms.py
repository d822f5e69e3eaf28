"""What a series' past, up to an origin, says of a later step.

Every term is a difference from the series' level, in units of its scale. So all series can share
their weights, and no term is clipped: a smooth series' cycle is hundreds of scales high.
"""

import math
from itertools import accumulate
from typing import NamedTuple

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.history.rings import Ring, at
from tnkf_stream.grid.history.timeline import WEEK, Timeline, calendar_lag
from tnkf_stream.grid.kernels.clamping import clamp

# The first terms: the stack's answer and the lasting model's; a holiday, as a step and as a share
# of the level; a date that has always stood out; and the long period's lead where it fits better.
BASELINE, LASTING, HOLIDAY, HOLIDAY_SHARE, EVENT, LONG_LEAD = range(6)
# Then come four means that end at the origin, two drifts, and five means of the lasting errors.
_MEANS, _DRIFTS, _ERROR_MEANS, _PERIODS = accumulate((LONG_LEAD + 1, 4, 2, 5))
# Each period gives these terms, averaged over its last so many cycles.
_AT_TARGET, _AT_ORIGIN, _BEFORE_ORIGIN, _GROWTH, _SWELL, _ERRORS = range(6)
_TERMS_A_DEPTH = _ERRORS + 2  # The errors at both phases.
_DEPTHS = (1, 3, 8)
_TERMS_A_PERIOD, _TERMS_A_DATE = _TERMS_A_DEPTH * len(_DEPTHS), 3
# The scale is taken over this many of the longest period, and at least so many steps.
_WIDE_PERIODS, _LEAST_WIDE = 4, 48
# The longest mean is wider by this many times the share of zeros, to hold enough of the others.
_SPARSE_WIDENING = 1.6
# A long mean is taken from evenly spaced steps, at most about this many.
_MOST_SAMPLES = 64
# A positive series' old cycles are rescaled to today's level, by up to this factor.
_MOST_SWELL = 3.0
# A date is an event if it has always stood out by this many scales, or by more if it came seldom.
_EVENT_SCALES, _CHANCE = 2.0, 8.0
# The scale starts from a share of the level. It is at least a share of the series' range, which is
# larger where most targets are 0, since a quiet spell then says little of the next spike.
_PRIOR_CHANGE, _LEAST_SCALE, _LEAST_SPARSE_SCALE = 0.1, 1e-3, 0.1
# Changes are taken over the short period once the series has this many. The volatility rests on at
# least the second number of steps, and the long mean and the drifts on the third.
_PERIODS_FOR_LAG, _LEAST_LATEST, _LEAST_LONG = 1.25, 6, 8
# "Lately" is the short period over this. The log of the periods' ratio of changes is bounded.
_LATELY_PARTS, _MOST_LOG_FIT = 4, 1.5


class Units(NamedTuple):
    """A series' `level` and `scale`, which rest on `n_changes`.

    `roughness` is its mean change in one step, and `volatility` its latest scale, over the scale.
    """

    level: float
    scale: float
    roughness: float
    volatility: float
    n_changes: float


def prior_weights(timeline: Timeline) -> list[float]:
    """Return the weights of a sensible forecast: three cycles, and half of the last deviation."""
    stop = _PERIODS + _TERMS_A_PERIOD * len(timeline.periods)
    weights, cycles = (
        [0.0] * (stop + _TERMS_A_DATE * len(timeline.calendar)),
        stop - _TERMS_A_PERIOD + _TERMS_A_DEPTH,
    )
    weights[EVENT] = weights[cycles + _AT_TARGET] = 1.0
    weights[_MEANS], weights[cycles + _AT_ORIGIN] = 0.5, -0.5
    return weights


@inner
def units_at(ring: Ring, timeline: Timeline, origin: int) -> Units:
    """The level is the last short period's mean, and the scale the mean change over one."""
    series, short = ring.series, int(timeline.periods[0] + 0.5)
    first, wide = int(series.first), max(_WIDE_PERIODS * int(timeline.periods[-1]), _LEAST_WIDE)
    level, span = _mean(ring.values, first, origin, short), series.highest - series.lowest
    lag = short if origin - first >= _PERIODS_FOR_LAG * short else max(1, (origin - first) // 2)
    total, count = _changes(ring, origin, wide, lag)
    least = _PRIOR_CHANGE * (abs(level) or span) / (1 + count) ** 2
    least += span * (_LEAST_SCALE + _LEAST_SPARSE_SCALE * series.zero_share**2)
    scale = total / max(count, 1) + least + 1e-300
    steps, n_steps = _changes(ring, origin, wide, 1)
    latest, n_latest = _changes(ring, origin, max(short, _LEAST_LATEST), lag)
    roughness = (steps + least) / max(n_steps, 1) / scale
    return Units(level, scale, roughness, (latest / scale + 1) / (n_latest + 1), count)


@inner
def fill_terms(
    ring: Ring, timeline: Timeline, units: Units, origin: int, target: int, terms: Floats
) -> None:
    """Fill `terms`, from `EVENT` on and in the target's units, for the step `target`."""
    first, level, horizon = int(ring.series.first), units.level, target - origin
    short, long = int(timeline.periods[0] + 0.5), int(timeline.periods[-1] + 0.5)
    wide = max(_WIDE_PERIODS * long, _LEAST_WIDE)
    widths = (
        1,
        _lately(short),
        max(long, 2 * short, _LEAST_LONG),
        int(wide * (1 + _SPARSE_WIDENING * ring.series.zero_share)),
    )
    for j in range(len(widths)):
        terms[_MEANS + j] = _mean(ring.values, first, origin, widths[j]) - level
        terms[_ERROR_MEANS + j] = _mean(ring.errors, first, origin, widths[j])
    terms[_ERROR_MEANS + len(widths)] = _mean(ring.errors, first, origin, origin - first + 1)
    known = origin - first - short + 1
    shortest = max(_LEAST_LONG, horizon)
    for j, reach in enumerate((max(2 * long, shortest), _DEPTHS[-1] * max(long, shortest))):
        back = min(known, reach)
        rise = level - _mean(ring.values, first, origin - back, short) if back > 0 else 0.0
        terms[_DRIFTS + j] = rise * min(horizon, known) / max(back, 2 * short)
    place = _PERIODS
    for period in timeline.periods:
        # A period that has not passed yet says what the shorter one does, or the last value.
        for j in range(place, place + _TERMS_A_PERIOD):
            is_value = (j - place) % _TERMS_A_DEPTH <= _AT_ORIGIN
            terms[j] = terms[j - _TERMS_A_PERIOD] if place > _PERIODS else terms[_MEANS] * is_value
        _fill_cycles(ring, period, short, level, origin, target, terms[place:])
        place += _TERMS_A_PERIOD
    total, count = _changes(ring, origin, _WIDE_PERIODS * long * (long > short), long)
    fit = clamp(math.log(total / count / units.scale + 1e-3), _MOST_LOG_FIT) if count else 0.0
    terms[LONG_LEAD] = fit * (
        terms[place - _TERMS_A_PERIOD + _TERMS_A_DEPTH] - terms[_PERIODS + _TERMS_A_DEPTH]
    )
    terms[EVENT] = 0.0
    for months in timeline.calendar:
        least = _fill_dates(ring, timeline, months, origin, target, terms[place:])
        terms[EVENT] = terms[place + 1] if least > _EVENT_SCALES * units.scale else terms[EVENT]
        place += _TERMS_A_DATE


@inner
def scale_terms(timeline: Timeline, scale: float, trust: float, terms: Floats) -> None:
    """Divide the terms by the scale, and weigh the lasting model's errors by its `trust`."""
    for j in range(len(terms)):
        terms[j] = clamp(terms[j] / scale, 1e9)
    for j in range(_ERROR_MEANS, _PERIODS):
        terms[j] *= trust
    for j in range(
        _PERIODS + _ERRORS, _PERIODS + _TERMS_A_PERIOD * len(timeline.periods), _TERMS_A_DEPTH
    ):
        terms[j] *= trust
        terms[j + 1] *= trust


@inner
def _fill_cycles(
    ring: Ring, period: float, short: int, level: float, origin: int, target: int, terms: Floats
) -> None:
    """Average over earlier cycles, each from its own level, the value at the target's phase.

    With it come the values at the origin's phase and just before, the level's growth since, what
    a cycle gains if it swells with the level, and the lasting model's errors at both phases.
    """
    first, nearest = int(ring.series.first), math.ceil((target - origin) / period)
    error_level = _mean(ring.errors, first, origin, short)
    at_target = at_origin = before = growth = swell = target_error = origin_error = 0.0
    for cycle in range(_DEPTHS[-1]):
        step = min(target - int(period * (nearest + cycle) + 0.5), origin)
        if step < first:
            break
        start = origin - int(period * (1 + cycle) + 0.5)
        old = _mean(ring.values, first, max(start, min(first + short - 1, origin)), short)
        start, base = (start, old) if start >= first else (origin, level)
        is_positive = ring.series.lowest > 0 and old > 0
        ratio = max(1 / _MOST_SWELL, min(level / old, _MOST_SWELL)) if is_positive else 1.0
        at_target += at(ring.values, step) - old
        at_origin += at(ring.values, start) - base
        before += _mean(ring.values, first, start, _lately(short)) - base
        growth += (level - old) * nearest / (1 + cycle)
        swell += (ratio - 1) * (at(ring.values, step) - old)
        target_error += at(ring.errors, step) - error_level
        origin_error += at(ring.errors, start) - error_level
        totals = at_target, at_origin, before, growth, swell, target_error, origin_error
        for depth in range(len(_DEPTHS)):
            for j in range(_TERMS_A_DEPTH * (cycle < _DEPTHS[depth])):
                terms[_TERMS_A_DEPTH * depth + j] = totals[j] / (cycle + 1)


@inner
def _fill_dates(
    ring: Ring, timeline: Timeline, months: int, origin: int, target: int, terms: Floats
) -> float:
    """Say how the same date stood out from the weeks around it, last time and on average.

    With that comes how the level moved from the origin's date to it in the last years. Returns
    the least by which the date always stood out, less what chance may have done.
    """
    week, first = int(WEEK / timeline.step + 0.5), int(ring.series.first)
    latest = total = least = season = 0.0
    count, back = 0, months * ((target - origin) // calendar_lag(timeline, target, months) + 1)
    for earlier in range(back, back + months * _DEPTHS[-1], months):
        step = target - calendar_lag(timeline, target, earlier)
        if step - 2 * week < first:
            break
        if step <= origin:
            a, b = at(ring.values, step - 2 * week), at(ring.values, step - week)
            c = at(ring.values, step + week) if step + week <= origin else b
            excess = at(ring.values, step) - max(min(a, b), min(max(a, b), c))  # Their median.
            latest = latest if count else excess
            agrees = excess * least > 0
            least = excess if not count or (agrees and abs(excess) < abs(least)) else least * agrees
            total, count = total + excess, count + 1
            if count <= _DEPTHS[1] and months > 1:
                start = min(max(origin - target + step, first + week - 1), origin)
                around = _mean(ring.values, first, min(step + week // 2, origin), week)
                season += around - _mean(ring.values, first, start, week)
    terms[0], terms[1] = latest, total / max(count, 1)
    terms[2] = season / max(min(count, _DEPTHS[1]), 1)
    return abs(least) / (1 + _CHANCE / count**2) if count > 1 else 0.0


@inner
def _lately(short: int) -> int:
    return max(2, short // _LATELY_PARTS)


@inner
def _mean(array: Floats | Singles, first: int, last: int, width: int) -> float:
    """Return the mean of up to `width` steps, from `first` on, that end with `last`."""
    width = min(width, last - first + 1)
    total, steps = 0.0, range(last, last - width, -((width // _MOST_SAMPLES) | 1))
    for step in steps:
        total += at(array, step)
    return total / len(steps)


@inner
def _changes(ring: Ring, origin: int, width: int, lag: int) -> tuple[float, int]:
    """Return the sum of the sizes of the known steps' changes over a lag, and their number."""
    width = max(min(width, origin - int(ring.series.first) - lag + 1), 0)
    total, count = 0.0, 0
    for step in range(origin, origin - width, -((width // (2 * _MOST_SAMPLES)) | 1)):
        is_known = at(ring.counts, step) > 0
        total += is_known * abs(at(ring.values, step) - at(ring.values, step - lag))
        count += is_known
    return total, count
