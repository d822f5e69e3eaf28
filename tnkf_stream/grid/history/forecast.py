"""A forecast from a series' terms, and what the step's target teaches.

    mean = level + scale · (weights · terms)        log deviation = log scale + weights · signs

The answer is a mix of this forecast and the stack's, as each has earned it.
"""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.history import cells as sign
from tnkf_stream.grid.history import terms as term
from tnkf_stream.grid.history.cells import (
    LONGEST_MEMORY,
    READY,
    Cells,
    cell_of,
    count_row,
    reach_of,
)
from tnkf_stream.grid.history.rings import Ring
from tnkf_stream.grid.history.terms import Units, fill_terms, scale_terms, units_at
from tnkf_stream.grid.history.timeline import Timeline
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.ridge import gather, predict
from tnkf_stream.grid.stack.calibration import note_error, shape_at

# The stack's terms count half where its error is this many of a lone series' scales, or in a
# panel this share of the last value's error: one fit to all series knows little of a small one.
_TRUSTED_SCALES, _TRUSTED_SHARE = 3.0, 0.6
# On the very next row it also knows what the other series have just done, so it may err by more.
_TRUSTED_SHARE_NEXT = 2.0
# A forecast lies this share of the series' range beyond it at most, and further as a trend leads.
_MARGIN, _TREND_MARGIN = 0.25, 2.0
# Past the last band, the deviation grows by a power of the horizon in this range.
_FAR_GROWTH = (0.25, 1.0)
# An error beyond this many deviations pulls no harder (Huber's rule). That aims at the median, so
# it is given up as the share of targets that are 0 rises to the second number.
_HUBER, _MOSTLY_ZERO = 0.5, 0.3
# The deviation is itself a guess, so rows are weighted by less than its square.
_PRECISION_POWER = 1.5
# A term this many scales high counts as one deviation, so that no one row can outweigh all.
_MOST_LEVERAGE = 1000.0
# A series' rows count in full once its scale rests on this many changes.
_MATURE = 48
# The errors of one series agree for about a horizon, in which only so many count as independent.
_INDEPENDENT = 8.0
# The stack's answer is one of the terms, so a forecast that is better needs little more of it. The
# forecast has none of the answer, or all, where the best mix would give it these shares.
_LOSING, _WINNING = 0.05, 0.8
# In the contest, no error counts as more than this many deviations, and early rows soon fade.
_MOST_CONTESTED, _PRIOR_ROWS = 20.0, 20
# Where the stack wins a band, as when inputs matter, it may err by this many times more again.
_LENIENCE = 4.0
# In a panel, the stack loses its share where it is this many deviations from the forecast.
_DISSENT = 2.0
# The mean of log(|z| + 0.1) for a Gaussian's errors z.
_SOFTENING, _MEAN_LOG_SIZE = 0.1, -0.4
# Trust falls by this power of the stack's error. A flat series has the least roughness.
_DISTRUST_POWER, _LEAST_ROUGHNESS = 4, 1e-3
# The logs of the stack's deviation and of the forecast's, over the scale, stay within these.
_MOST_LOG_STACK, _MOST_LOG_DEVIATION = 5.0, 12.0
# Where the two nearly agree, this share of the stack's loss keeps the best mix from running off.
_CONTEST_RIDGE = 0.01


class Question(NamedTuple):
    """The step `target` as seen from `origin`, with what the stack says of it, or NaN.

    The stack `is_fresh` if it has seen the row just before.
    """

    origin: int
    target: int
    mean: float
    variance: float
    lasting_mean: float
    is_fresh: bool
    holiday: float


class Forecast(NamedTuple):
    """The `mean` and `deviation` by a `cell`, and the `trust` that the stack has in this series.

    It `has_stack` if the stack has learned to answer that far ahead.
    """

    cell: int
    horizon: int
    mean: float
    deviation: float
    units: Units
    trust: float
    has_stack: bool


class Room(NamedTuple):
    """Scratch, which holds the `terms` and `signs` of the last forecast."""

    terms: Floats
    signs: Floats
    system: Floats
    quantiles: Floats


@inner
def forecast(
    cells: Cells, timeline: Timeline, ring: Ring, asked: Question, least_seen: int, room: Room
) -> Forecast:
    """Forecast by the furthest cell, up to the question's own, that has seen `least_seen` rows."""
    series, terms, signs, is_lone = ring.series, room.terms, room.signs, cells.n_kinds == 1
    units, horizon = units_at(ring, timeline, asked.origin), asked.target - asked.origin
    level, scale, roughness = units.level, units.scale, units.roughness + _LEAST_ROUGHNESS
    # Between rare spikes, the roughness is mere chance.
    log_roughness = math.log(roughness) * (1 - series.zero_share) ** 2
    cell = cell_of(cells, horizon, asked.is_fresh, log_roughness, least_seen)
    share = _TRUSTED_SHARE_NEXT if asked.is_fresh and horizon == 1 else _TRUSTED_SHARE
    trusted = scale * (_TRUSTED_SCALES if is_lone else share * roughness)
    ratio = series.baseline_error / trusted
    trust = 1 / (1 + min(ratio, 1e30) ** _DISTRUST_POWER) if ratio == ratio else 1.0 * is_lone

    fill_terms(ring, timeline, units, asked.origin, asked.target, terms)
    # In a panel, the lasting model's errors say no more than each series' own past does.
    lasting_trust = trust * (is_lone and asked.lasting_mean == asked.lasting_mean)
    terms[term.BASELINE] = trust * (asked.mean - level) if asked.mean == asked.mean else 0.0
    terms[term.LASTING] = lasting_trust * (asked.lasting_mean - level) if lasting_trust else 0.0
    terms[term.HOLIDAY], terms[term.HOLIDAY_SHARE] = asked.holiday * scale, asked.holiday * level
    scale_terms(timeline, scale, lasting_trust, terms)
    lead = min(horizon / (asked.origin - series.first + 1), 1.0)
    margin = (series.highest - series.lowest) * (_MARGIN + _TREND_MARGIN * lead)
    lowest = max(series.lowest - margin, 0.0 if series.lowest >= 0 else -math.inf)
    mean = level + scale * predict(cells.means, cell, terms)
    mean = max(lowest, min(mean, series.highest + margin))

    stack = math.log(asked.variance) / 2 - math.log(scale) if asked.variance > 0 else 0.0
    stack = clamp(stack, _MOST_LOG_STACK)
    signs[sign.CONSTANT], signs[sign.ROUGHNESS] = 1.0, log_roughness
    signs[sign.VOLATILITY], signs[sign.STACK_DEVIATION] = math.log(units.volatility), trust * stack
    signs[sign.HORIZON] = beyond = math.log(horizon / reach_of(cell // cells.n_kinds))
    signs[sign.SIZE] = math.log((abs(mean) + scale) / (abs(level) + scale))
    signs[sign.YOUTH] = 1 / (1 + units.n_changes)
    power = cells.deviations.weights[cell, sign.HORIZON]
    growth = max(beyond, 0.0) * (max(_FAR_GROWTH[0], min(power, _FAR_GROWTH[1])) - power)
    log_deviation = predict(cells.deviations, cell, signs) + growth
    deviation = scale * math.exp(clamp(log_deviation, _MOST_LOG_DEVIATION))
    return Forecast(cell, horizon, mean, deviation, units, trust, asked.mean == asked.mean)


@inner
def shape_of(ring: Ring, found: Forecast) -> tuple[int, float]:
    return shape_at(found.mean / found.deviation if ring.series.lowest >= 0 else math.inf, 1.0)


@inner
def share_of(cells: Cells, found: Forecast, stack_mean: float, is_past: bool) -> float:
    """Return the forecast's share in the answer. To the stack, a step that `is_past` is far."""
    band, share = found.cell // cells.n_kinds, 0.0
    for later in range(band, len(cells.contests) * is_past):  # The last band that is ready.
        band = later if cells.scores[later].seen >= READY else band
    contest = cells.contests[band]
    if contest.gap_square:  # The least-squares share of F in S + share · (F − S).
        best = contest.gain / (contest.gap_square + _CONTEST_RIDGE * contest.stack_loss)
        # Past the last band, the forecast's loss is taken to grow, and the stack's to stay.
        loss = max(contest.stack_loss - 2 * contest.gain + contest.gap_square, 0.0)
        decay = (
            found.has_stack
            * max(found.horizon / reach_of(band) - 1, 0.0)
            * loss
            / (contest.stack_loss + 1e-300)
        )
        share = max(0.0, min((best - _LOSING) / (_WINNING - _LOSING), 1.0)) / (1 + decay)
    if is_past and cells.n_kinds == 1:  # The steps around it may well say more than a far answer.
        near = max((found.units.roughness * found.units.scale) ** 2, cells.scores[0].loss)
        share = max(share, 1 - min(2 * near / (cells.scores[band].loss + 1e-300), 1.0) ** 2)
    trust = found.trust
    if found.cell >= cells.n_kinds > 1:
        trust /= trust + (1 - trust) / (1 + _LENIENCE * (1 - share) ** 2) ** _DISTRUST_POWER
    rest = trust * (1 - share)
    dissent = clamp((found.mean - stack_mean) / found.deviation, 1e9)
    if cells.n_kinds > 1:
        rest /= 1 + (1 - rest) * (dissent / _DISSENT) ** 2
    return float(1 - rest)


@inner
def learn(
    cells: Cells, ring: Ring, found: Forecast, target: float, weight: float, room: Room
) -> None:
    """Learn from the target of the last forecast."""
    cell, units, relative = found.cell, found.units, found.deviation / found.units.scale
    z = clamp((target - found.mean) / found.deviation, 1e6)
    (shape, height), (counts, summaries) = shape_of(ring, found), cells.calibration
    note_error(counts[cell, shape], summaries[cell, shape], z, height, weight, 2.0)
    log_size = math.log((min(abs(z), 1e3) + _SOFTENING) * relative) - _MEAN_LOG_SIZE
    gather(cells.deviations, cell, room.signs, log_size, weight)

    variance = relative**_PRECISION_POWER
    for j in range(len(room.terms)):
        variance = max(variance, (room.terms[j] / _MOST_LEVERAGE) ** 2)
    weight /= max(_HUBER, abs(z)) ** max(0.0, 1 - ring.series.zero_share / _MOSTLY_ZERO)
    weight *= min(1.0, (units.n_changes + 1) / _MATURE) ** 2
    weight *= min(1.0, _INDEPENDENT / found.horizon) if cells.n_kinds == 1 else 1.0
    scaled = (found.mean - units.level) / units.scale + z * relative
    gather(cells.means, cell, room.terms, scaled, weight / variance)
    count_row(cells, cell, room.system)


@inner
def judge(cells: Cells, found: Forecast, target: float, stack_mean: float, weight: float) -> None:
    """Let the forecast and the stack's answer compete for the target."""
    contest = cells.contests[found.cell // cells.n_kinds]
    gap = clamp((found.mean - stack_mean) / found.deviation, 1e9)
    error = clamp((target - stack_mean) / found.deviation, 1e9)
    size = 1 + abs(error - gap) + abs(error)
    kept = 1 - max(2 / (cells.seen[found.cell] + _PRIOR_ROWS), 1 / LONGEST_MEMORY)
    weight *= found.trust / size * min(1.0, _MOST_CONTESTED / size)
    contest.gap_square = kept * contest.gap_square + weight * gap * gap
    contest.gain = kept * contest.gain + weight * gap * error
    contest.stack_loss = kept * contest.stack_loss + weight * error * error
