"""Takes rows through the history one after another.

A ring gives the terms exactly as they stood at any earlier step. So each row also teaches horizons
that nobody has asked for.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.past_copies import SCATTER
from tnkf_stream.grid.history.cells import LONGEST_MEMORY, N_SIGNS, READY, Cells, reach_of
from tnkf_stream.grid.history.forecast import (
    Forecast,
    Question,
    Room,
    forecast,
    judge,
    learn,
    shape_of,
    share_of,
)
from tnkf_stream.grid.history.rings import (
    Ring,
    Rings,
    at,
    bridged,
    last_known,
    note_row,
    slot_of,
    tamed,
    write,
)
from tnkf_stream.grid.history.terms import EVENT
from tnkf_stream.grid.history.timeline import Sources, Timeline, key_of, local_time, step_at
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.settings import AHEAD, LEAST_WEIGHT, LEVELS, TARGET, TIME
from tnkf_stream.grid.stack.answering import (
    FIRST_QUANTILE,
    MEAN,
    MODEL_VARIANCE,
    VARIANCE,
    Baseline,
)
from tnkf_stream.grid.stack.calibration import distribute

# Until the stream has this many rows, each teaches several far horizons, up to the second number.
_FEW_ROWS, _MOST_HORIZONS = 30_000, 8
# A lone series has had few independent errors at a horizon that is a large share of its length, so
# its variance grows by this many times that share.
_FEW_EPISODES = 10.0
_N_LEVELS, _LOWER, _UPPER = len(LEVELS), LEVELS.index(0.025), LEVELS.index(0.975)
# An estimated count of rows below this stands for one row.
_ONE_ROW = 1.5
# The stack's past copy teaches a horizon once it is this share of a step old.
_LEAST_AGE = 0.25


class Past(NamedTuple):
    """The arrays of a `History`, and where its inputs lie in a row."""

    timeline: Timeline
    sources: Sources
    rings: Rings
    cells: Cells


class Pace(NamedTuple):
    """The `number` of a row to be learned, or −1 for a query, and how many rows make a step."""

    number: int
    rows_a_step: float


@compiled
def run_history(
    past: Past, rows: Floats, baselines: Records, answers: Floats, number: int, rows_a_step: float
) -> tuple[int, int]:
    """Mix the forecasts into the stack's `answers`, which may have no width.

    Rows to be learned give the `number` of the first, and queries −1. Returns how many of them did
    not move their series' clock on, and the most steps that any of their series holds.
    """
    size = past.cells.priors.shape[1]
    room = Room(np.empty(size), np.empty(N_SIGNS), np.empty((size + 1, size)), np.empty(_N_LEVELS))
    return _run_rows(past, rows, baselines, answers, Pace(number, rows_a_step), room)


@inner
def _run_rows(
    past: Past, rows: Floats, baselines: Records, answers: Floats, pace: Pace, room: Room
) -> tuple[int, int]:
    timeline, sources, rings, _ = past
    n_disordered = span = 0
    # Where series come one after another, what the running model knows of the present is another's.
    is_alone = timeline.step > 0 and len(sources.series) > 0 and pace.rows_a_step < _ONE_ROW
    for i in range(len(rows)):
        row = rows[i]
        baseline = baselines[i]
        answer = answers[i]
        time = local_time(sources, rows[i])
        learns = pace.number >= 0 and baseline.weight >= LEAST_WEIGHT
        ahead = max(1.0, np.ceil(baseline.distance / pace.rows_a_step)) if pace.number < 0 else 1.0
        if row[AHEAD] == np.inf or not (math.isfinite(time) if timeline.step else ahead < 1e15):
            continue
        slot = slot_of(rings, key_of(sources, row), learns)
        if slot < 0:
            continue
        series = rings.series[slot]
        ring = Ring(series, rings.values[slot], rings.errors[slot], rings.counts[slot])
        step = step_at(timeline, time) if timeline.step else int(series.last + ahead)
        if is_alone:
            baseline.distance = baseline.past_distance = baseline.far_variance = math.nan
            baseline.reach = 0.0
        asked = _question(
            ring, step, baseline, answer, sources.holiday >= 0 and row[sources.holiday] > 0
        )
        # A series that has only been 0 has no scale yet.
        is_known = (
            series.n_rows > 0
            and asked.origin >= series.first
            and (series.highest != 0 or series.lowest != 0)
        )
        if is_known and len(answer) and (row[AHEAD] >= 0 or not sources.inputs_tell_order):
            _answer(past, ring, asked, is_alone, room, answer)
        if learns:
            target, number = tamed(series, row[TARGET]), pace.number + i
            n_disordered += series.n_rows > 0 and step <= series.last
            if is_known and step >= series.last:
                _teach(past, ring, asked, baseline, target, Pace(number, pace.rows_a_step), room)
            write(ring, step, target, target - baseline.far_mean, int(timeline.periods[-1] + 0.5))
            note_row(series, step, number, row[TIME], time, target - asked.mean)
            for j in range(len(sources.series)):
                rings.names[slot, j] = row[sources.series[j]]
            span = max(span, int(series.last - series.first) + 1)
    return n_disordered, span


@inner
def _question(
    ring: Ring, step: int, baseline: Baseline, answer: Floats, is_holiday: bool
) -> Question:
    """Past the reach of its copies, the stack says only what the lasting model does, if any."""
    mean, variance = baseline.far_mean, math.nan
    if len(answer) and (baseline.distance <= baseline.reach or (baseline.reach and mean == mean)):
        mean, variance = answer[MEAN], answer[VARIANCE] if len(answer) > VARIANCE else math.nan
    origin, is_fresh = last_known(ring, step - 1), baseline.distance < _ONE_ROW
    return Question(origin, step, mean, variance, baseline.far_mean, is_fresh, 1.0 * is_holiday)


@inner
def _answer(
    past: Past, ring: Ring, asked: Question, is_alone: bool, room: Room, answer: Floats
) -> None:
    cells, is_past, correction = past.cells, asked.target < ring.series.last, 0.0
    if is_past:  # The query lies inside the ring.
        end = asked.target
        while end < ring.series.last and not at(ring.counts, end):
            end += 1
        if end > asked.target:  # A gap is filled from both sides, by the miss at its end.
            missed = (
                at(ring.values, end)
                - _ready_forecast(past, ring, _looking_back(past, ring, asked, end), room).mean
            )
            correction = missed * (asked.target - asked.origin) / (end - asked.origin)
        asked = _looking_back(past, ring, asked, asked.target)
    found = _ready_forecast(past, ring, asked, room)
    share = share_of(cells, found, answer[MEAN], is_past)
    if is_alone or room.terms[EVENT]:  # The stack knows nothing of single dates.
        share = 1.0
    if not share and found.has_stack:
        return
    mean = max(found.mean + correction, _floor(ring))
    gap, answer[MEAN] = mean - answer[MEAN], share * mean + (1 - share) * answer[MEAN]
    if len(answer) > VARIANCE:
        episode = min(found.horizon / ring.series.n_rows, 1.0) * (cells.n_kinds == 1)
        caution = math.sqrt(1 + _FEW_EPISODES * episode)
        variance = _distribute(cells, ring, found, mean, caution, room)
        variance = (share * math.sqrt(variance) + (1 - share) * math.sqrt(answer[VARIANCE])) ** 2
        # Where the two disagree, either may be right.
        widening = math.sqrt(1 + share * (1 - share) * min(gap * gap / variance, 1e6))
        widening *= 1.0 if found.has_stack else share + (1 - share) * caution
        answer[MODEL_VARIANCE] = min(answer[MODEL_VARIANCE] / answer[VARIANCE], 1.0) * variance
        answer[VARIANCE] = min(widening * widening * variance, 1e300)
        for q in range(FIRST_QUANTILE, len(answer)):
            mixed = share * room.quantiles[q - FIRST_QUANTILE] + (1 - share) * answer[q]
            answer[q] = max(
                answer[MEAN] + widening * (mixed - answer[MEAN]), min(mixed, _floor(ring))
            )


@inner
def _ready_forecast(past: Past, ring: Ring, asked: Question, room: Room) -> Forecast:
    # numba would compile `forecast` once more for each literal.
    return forecast(past.cells, past.timeline, ring, asked, np.int64(READY), room)  # type: ignore[arg-type]


@inner
def _looking_back(past: Past, ring: Ring, asked: Question, step: int) -> Question:
    """The stack no longer knows the state of things at a past step, so the ring stands in."""
    nearby = bridged(ring, asked.origin, step, int(past.timeline.periods[0] + 0.5))
    return Question(asked.origin, step, nearby, math.nan, math.nan, asked.is_fresh, asked.holiday)


@inner
def _floor(ring: Ring) -> float:
    return 0.0 if ring.series.lowest >= 0 else -np.inf


@inner
def _distribute(
    cells: Cells, ring: Ring, found: Forecast, mean: float, widening: float, room: Room
) -> float:
    """Fill the room's quantiles, and return the variance."""
    shape, floor = shape_of(ring, found)[0], _floor(ring)
    summary = cells.calibration.summaries[found.cell, shape]
    return distribute(summary, shape, mean, widening * found.deviation, floor, room.quantiles)


@inner
def _teach(
    past: Past,
    ring: Ring,
    asked: Question,
    baseline: Baseline,
    target: float,
    pace: Pace,
    room: Room,
) -> None:
    """Teach the row's own horizon, that of the stack's past copy, and some far ones."""
    n_bands, (number, rows_a_step) = len(past.cells.contests), pace
    trust = _learn_horizon(past, ring, asked, asked.mean, target, baseline.weight, room)
    for turn in range(1 + max(1, min(_FEW_ROWS // (number + 1), _MOST_HORIZONS, n_bands - 1))):
        if turn:
            # A hash of the row's number picks a band, and then a horizon within it.
            draw = (number * SCATTER >> 8) & 0xFFFFFF
            reach = reach_of(1 + (draw + turn) % (n_bands - 1))
            horizon = reach - (draw >> 8) % max(reach // 2, 1)
            mean, variance = baseline.far_mean, baseline.far_variance
            # Where the stack matters, its past copies teach the horizons that they reach.
            if horizon * rows_a_step <= baseline.reach and trust > 0.5:
                continue
        elif _LEAST_AGE * rows_a_step < baseline.past_distance <= baseline.reach:
            horizon = math.ceil(baseline.past_distance / rows_a_step)
            mean, variance = baseline.past_mean, baseline.past_variance
        else:
            continue
        origin = last_known(ring, asked.target - horizon)
        rival = mean if mean == mean else baseline.past_mean
        if origin - ring.series.first >= min(
            past.timeline.periods[0], (asked.target - ring.series.first) / 3
        ):
            far_mean = baseline.far_mean
            # A lasting model that has seen rows after the origin knows too much to be a term.
            if number - (asked.target - origin) * rows_a_step < baseline.far_until:
                mean = variance = far_mean = math.nan
            earlier = Question(origin, asked.target, mean, variance, far_mean, False, asked.holiday)
            _learn_horizon(past, ring, earlier, rival, target, baseline.weight, room)


@inner
def _learn_horizon(
    past: Past, ring: Ring, asked: Question, rival: float, target: float, weight: float, room: Room
) -> float:
    """Forecast, score and learn. `rival` is the stack's answer, or NaN. Returns the trust in it."""
    cells = past.cells
    if asked.target - asked.origin > reach_of(len(cells.contests) - 1):
        return 0.0
    found = forecast(cells, past.timeline, ring, asked, np.int64(0), room)  # type: ignore[arg-type]
    mean, score = found.mean, cells.scores[found.cell // cells.n_kinds]
    if rival == rival:
        mean = rival + share_of(cells, found, rival, asked.target < ring.series.last) * (
            mean - rival
        )
        judge(cells, found, target, rival, weight)
    _distribute(cells, ring, found, mean, 1.0, room)
    score.seen += 1
    rate = max(2 / (score.seen + 1), 1 / LONGEST_MEMORY)
    score.loss += rate * (min((target - mean) ** 2, 1e300) - score.loss)
    score.hits += rate * ((room.quantiles[_LOWER] <= target <= room.quantiles[_UPPER]) - score.hits)
    learn(cells, ring, found, target, weight, room)
    return found.trust
