"""What a series' past, up to an origin, says of a later step.

Every term is a difference from the series' level, in units of its scale. So all series can share
their weights, and no term is clipped: a smooth series' cycle is hundreds of scales high.
"""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.history.rings import Ring, at
from tnkf_stream.grid.history.timeline import WEEK, Timeline, calendar_lag
from tnkf_stream.grid.kernels.clamping import clamp

# The terms: the stack's answer and the lasting model's; a holiday, as a step and as a share of the
# level; the last value and three longer means; two drifts; and the lasting model's last errors.
# `EVENT` is how far the date has always stood out.
BASELINE, LASTING, HOLIDAY, HOLIDAY_SHARE, EVENT, LAST, _, _, _, DRIFT, _, LAST_ERROR = range(12)
_FIRST_PERIOD = LAST_ERROR + 5
# Each period gives three terms for its last so many cycles, and two for the errors in them.
_DEPTHS = (1, 3, 8)
_TERMS_A_PERIOD, _TERMS_A_DATE = 5 * len(_DEPTHS), 3
# The scale is taken over this many of the longest period, and at least so many steps.
_WIDE_PERIODS, _LEAST_WIDE = 4, 48
# A long mean is taken from evenly spaced steps, at most about this many.
_MOST_SAMPLES = 64
# A positive series' old cycles are rescaled to today's level, by up to this factor.
_MOST_GROWTH = 3.0
# A date is an event if it has always stood out by this many scales.
_EVENT_SCALES = 2.0
# The scale starts as if one change had been this share of the level.
_PRIOR_CHANGE = 0.1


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
    """Return the weights of a sensible forecast: recent cycles, and half of the last deviation."""
    n_periods = len(timeline.periods)
    weights = [0.0] * (
        _FIRST_PERIOD + _TERMS_A_PERIOD * n_periods + _TERMS_A_DATE * len(timeline.calendar)
    )
    three_cycles = _FIRST_PERIOD + _TERMS_A_PERIOD * (n_periods - 1) + 5
    weights[LAST], weights[three_cycles], weights[three_cycles + 1] = 0.5, 1.0, -0.5
    weights[EVENT] = 1.0
    return weights


@inner
def mean_to(array: Floats | Singles, first: int, last: int, width: int) -> float:
    """Return the mean of up to `width` steps, from `first` on, that end with `last`."""
    width = min(width, last - first + 1)
    stride = (width // _MOST_SAMPLES) | 1
    total, steps = 0.0, range(last, last - width, -stride)
    for step in steps:
        total += at(array, step)
    return total / len(steps)


@inner
def _changes(ring: Ring, origin: int, width: int, lag: int) -> tuple[float, int]:
    """Return the sum of the sizes of the known steps' changes over a lag, and their number."""
    width = min(width, origin - int(ring.series.first) - lag + 1)
    total, count = 0.0, 0
    for step in range(origin, origin - width, -((width // (2 * _MOST_SAMPLES)) | 1)):
        is_known = at(ring.counts, step) > 0
        total += is_known * abs(at(ring.values, step) - at(ring.values, step - lag))
        count += is_known
    return total, count


@inner
def units_at(ring: Ring, timeline: Timeline, origin: int) -> Units:
    """The level is the last short period's mean, and the scale the mean change over one."""
    first, short = int(ring.series.first), int(timeline.periods[0] + 0.5)
    wide = max(_WIDE_PERIODS * int(timeline.periods[-1]), _LEAST_WIDE)
    level = mean_to(ring.values, first, origin, short)
    lag = short if origin - first >= 1.25 * short else max(1, (origin - first) // 2)
    total, count = _changes(ring, origin, wide, lag)
    span = ring.series.highest - ring.series.lowest
    prior = _PRIOR_CHANGE * (abs(level) or span) / (1 + count) ** 2 + 1e-3 * span
    scale = (total / count if count else 0.0) + prior + 1e-300
    steps, n_steps = _changes(ring, origin, wide, 1)
    latest, n_latest = _changes(ring, origin, max(short, 6), lag)
    roughness = (steps + prior) / max(n_steps, 1) / scale
    return Units(level, scale, roughness, (latest / scale + 1) / (n_latest + 1), count)


@inner
def fill_terms(
    ring: Ring, timeline: Timeline, units: Units, origin: int, target: int, terms: Floats
) -> None:
    """Fill `terms`, from `EVENT` on and in the target's units, for the step `target`."""
    first, level, horizon = int(ring.series.first), units.level, target - origin
    short, long = int(timeline.periods[0] + 0.5), int(timeline.periods[-1] + 0.5)
    widths = 1, max(2, short // 4), max(long, 2 * short, 8), max(_WIDE_PERIODS * long, _LEAST_WIDE)
    for j in range(len(widths)):
        terms[LAST + j] = mean_to(ring.values, first, origin, widths[j]) - level
        terms[LAST_ERROR + j] = mean_to(ring.errors, first, origin, widths[j])
    terms[LAST_ERROR + len(widths)] = mean_to(ring.errors, first, origin, origin - first + 1)
    known = origin - first - short + 1
    for j, reach in enumerate((max(2 * long, 8, horizon), max(8 * long, 64, 8 * horizon))):
        back = min(known, reach)
        rise = level - mean_to(ring.values, first, origin - back, short) if back > 0 else 0.0
        terms[DRIFT + j] = rise * min(horizon, known) / max(back, 2 * short)
    place = _FIRST_PERIOD
    for period in timeline.periods:
        own = terms[place : place + _TERMS_A_PERIOD]
        for j in range(_TERMS_A_PERIOD):
            # A period that has not passed yet says what the shorter one does, or the last value.
            plain = terms[LAST] * (j % 5 < 2)
            own[j] = terms[place + j - _TERMS_A_PERIOD] if place > _FIRST_PERIOD else plain
        _fill_cycles(ring, period, short, level, origin, target, own)
        place += _TERMS_A_PERIOD
    terms[EVENT] = 0.0
    for months in timeline.calendar:
        least = _fill_dates(ring, timeline, months, origin, target, terms[place:])
        terms[EVENT] = terms[place + 1] if least > _EVENT_SCALES * units.scale else terms[EVENT]
        place += _TERMS_A_DATE


@inner
def _fill_cycles(
    ring: Ring, period: float, short: int, level: float, origin: int, target: int, terms: Floats
) -> None:
    """Average over earlier cycles the value at the target's phase and at the origin's.

    With them come the level's growth since, and the lasting model's error at both phases.
    """
    first, nearest = int(ring.series.first), math.ceil((target - origin) / period)
    error_level = mean_to(ring.errors, first, origin, short)
    then = before = growth = error_then = error_before = 0.0
    for cycle in range(_DEPTHS[-1]):
        shift = max(int(period * (nearest + cycle) + 0.5), target - origin)
        if target - shift < first:
            break
        old_origin = max(origin - shift, min(first + short - 1, origin))
        old = mean_to(ring.values, first, old_origin, short)
        is_positive = ring.series.lowest > 0 and old > 0
        ratio = max(1 / _MOST_GROWTH, min(level / old, _MOST_GROWTH)) if is_positive else 1.0
        start = origin - shift if origin - shift >= first else origin
        then += ratio * (at(ring.values, target - shift) - old)
        before += ratio * (at(ring.values, start) - (old if start < origin else level))
        growth += (level - old) * nearest / (nearest + cycle)
        error_then += at(ring.errors, target - shift) - error_level
        error_before += at(ring.errors, start) - error_level
        for depth in range(len(_DEPTHS)):
            if cycle < _DEPTHS[depth]:
                for j, total in enumerate((then, before, growth, error_then, error_before)):
                    terms[5 * depth + j] = total / (cycle + 1)


@inner
def _fill_dates(
    ring: Ring, timeline: Timeline, months: int, origin: int, target: int, terms: Floats
) -> float:
    """Say how the same date stood out from the weeks around it, last time and on average.

    With that comes how the level moved from the origin's date to it in the last years. Returns
    the least by which the date always stood out, if it has come at least twice.
    """
    cycle, first = int(WEEK / timeline.step + 0.5), int(ring.series.first)
    latest = total = least = season = 0.0
    count, back = 0, months * ((target - origin) // calendar_lag(timeline, target, months) + 1)
    for earlier in range(back, back + months * _DEPTHS[-1], months):
        step = target - calendar_lag(timeline, target, earlier)
        if step - 2 * cycle < first:
            break
        if step <= origin:
            a, b = at(ring.values, step - 2 * cycle), at(ring.values, step - cycle)
            c = at(ring.values, step + cycle) if step + cycle <= origin else b
            excess = at(ring.values, step) - max(min(a, b), min(max(a, b), c))  # Their median.
            latest = latest if count else excess
            agrees = excess * least > 0
            least = excess if not count or (agrees and abs(excess) < abs(least)) else least * agrees
            total, count = total + excess, count + 1
            if count <= _DEPTHS[1] and months > 1:
                start = max(origin - target + step, first + cycle - 1)
                around = mean_to(ring.values, first, min(step + cycle // 2, origin), cycle)
                season += around - mean_to(ring.values, first, min(start, origin), cycle)
    terms[0], terms[1] = latest, total / max(count, 1)
    terms[2] = season / max(min(count, _DEPTHS[1]), 1)
    return abs(least) * (count > 1)


@inner
def scale_terms(timeline: Timeline, scale: float, trust: float, terms: Floats) -> None:
    """Divide the terms by the scale, and weigh the lasting model's errors by its `trust`."""
    stop = _FIRST_PERIOD + _TERMS_A_PERIOD * len(timeline.periods)
    for j in range(len(terms)):
        is_error = LAST_ERROR <= j < stop and (j < _FIRST_PERIOD or (j - _FIRST_PERIOD) % 5 > 2)
        terms[j] = clamp((trust if is_error else 1.0) * terms[j] / scale, 1e9)
