"""Takes rows through the history one after another.

A ring gives the terms exactly as they stood at any earlier step. So each row also teaches horizons
that nobody has asked for.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.history.forecast import (
    N_SIGNS,
    Cells,
    Question,
    Room,
    forecast,
    learn,
    reach_of,
    shape_of,
    share_of,
)
from tnkf_stream.grid.history.rings import Ring, Rings, at, last_known, slot_of, tamed, write
from tnkf_stream.grid.history.terms import EVENT
from tnkf_stream.grid.history.timeline import Sources, Timeline, key_of, local_time, step_at
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.settings import AHEAD, LEVELS, TARGET, TIME
from tnkf_stream.grid.stack.answering import (
    FIRST_QUANTILE,
    MEAN,
    MODEL_VARIANCE,
    VARIANCE,
    Baseline,
)
from tnkf_stream.grid.stack.calibration import distribute

# A row with less than this share of the usual weight is left out.
_LEAST_WEIGHT = 1e-2
# Until the stream has this many rows, each teaches several far horizons, up to the second number.
_FEW_ROWS, _MOST_LESSONS = 4000, 8
# The stack's usual error follows about the last 50 rows of a series.
_ERROR_RATE = 0.02
_N_LEVELS = len(LEVELS)


class Past(NamedTuple):
    """The arrays of a `History`, and where its inputs lie in a row."""

    timeline: Timeline
    sources: Sources
    rings: Rings
    cells: Cells


@compiled
def run_history(
    past: Past, rows: Floats, baselines: Records, answers: Floats, number: int, rows_a_step: float
) -> tuple[int, int]:
    """Mix the forecasts into the stack's `answers`, which may have no width.

    Rows to be learned give the `number` of the first, and queries −1. Returns how many of them did
    not move their series' clock on, and the most steps that any of their series holds.
    """
    size = len(past.cells.prior)
    room = Room(np.empty(size), np.empty(N_SIGNS), np.empty((size + 1, size)))
    return _run_rows(past, rows, baselines, answers, number, rows_a_step, room, np.empty(_N_LEVELS))


@inner
def _run_rows(
    past: Past,
    rows: Floats,
    baselines: Records,
    answers: Floats,
    number: int,
    rows_a_step: float,
    room: Room,
    quantiles: Floats,
) -> tuple[int, int]:
    timeline, sources, rings, _ = past
    n_disordered = span = 0
    is_one_by_one = timeline.step > 0 and len(sources.series) > 0 and rows_a_step < 1.5
    for i in range(len(rows)):
        row, baseline, time = rows[i], baselines[i], local_time(sources, rows[i])
        if row[AHEAD] == np.inf or (timeline.step and not math.isfinite(time)):
            continue
        learns = number >= 0 and baseline.weight >= _LEAST_WEIGHT
        slot = slot_of(rings, key_of(sources, row), learns)
        steps_ahead = max(1.0, np.ceil(baseline.distance / rows_a_step)) if number < 0 else 1.0
        if slot < 0 or not (timeline.step or steps_ahead < 1e15):
            continue
        ring = Ring(rings.series[slot], rings.values[slot], rings.errors[slot], rings.counts[slot])
        step = step_at(timeline, time) if timeline.step else int(ring.series.last + steps_ahead)
        holiday = 1.0 if sources.holiday >= 0 and row[sources.holiday] > 0 else 0.0
        answer, origin = answers[i], last_known(ring, step - 1)
        mean = answer[MEAN] if len(answer) else math.nan
        variance = answer[VARIANCE] if len(answer) > VARIANCE else 1.0
        if is_one_by_one:  # What the running model knows of the present is of another series.
            mean, variance, baseline.reach = baseline.far_mean, math.nan, 0.0
            baseline.past_distance = baseline.distance = math.nan
        elif baseline.distance > baseline.reach and math.isnan(baseline.far_mean):
            mean = variance = math.nan
        is_fresh = baseline.distance < 1.5
        question = Question(origin, step, mean, variance, baseline.far_mean, is_fresh, holiday)
        is_known = ring.series.n_rows > 0 and origin >= ring.series.first
        if is_known and len(answer):
            _answer(past, ring, question, is_one_by_one, room, quantiles, answer)
        if learns:
            target = tamed(ring.series, row[TARGET])
            n_disordered += ring.series.n_rows > 0 and step <= ring.series.last
            if is_known and step >= ring.series.last:
                _teach(past, ring, question, baseline, target, number + i, rows_a_step, room)
            _keep(past, ring, rings.names[slot], question, row, target, number + i)
            span = max(span, int(ring.series.last - ring.series.first) + 1)
    return n_disordered, span


@inner
def _answer(
    past: Past,
    ring: Ring,
    question: Question,
    is_alone: bool,
    room: Room,
    quantiles: Floats,
    answer: Floats,
) -> None:
    cells, (origin, step) = past.cells, question[:2]
    found = forecast(cells, past.timeline, ring, question, True, room)
    share, mean = share_of(cells, found, step - origin), found.mean
    if is_alone or room.terms[EVENT]:  # The stack knows nothing of single dates.
        share = 1.0
    if step < ring.series.last and not at(ring.counts, step):  # A gap is filled from both sides.
        end = step
        while not at(ring.counts, end):
            end += 1
        mean += (at(ring.values, step) - mean) * (step - origin) / (end - origin)
    if not share:
        return
    answer[MEAN] = share * mean + (1 - share) * answer[MEAN]
    if len(answer) > VARIANCE:
        shape, floor = shape_of(ring, found)[0], 0.0 if ring.series.lowest >= 0 else -np.inf
        summary = cells.calibration.summaries[found.cell, shape]
        variance = distribute(summary, shape, mean, found.deviation, floor, quantiles)
        deviation = share * math.sqrt(variance) + (1 - share) * math.sqrt(answer[VARIANCE])
        answer[MODEL_VARIANCE] *= min(deviation * deviation / answer[VARIANCE], 1.0)
        answer[VARIANCE] = deviation * deviation
        for q in range(len(answer) - FIRST_QUANTILE):
            answer[FIRST_QUANTILE + q] = (
                share * quantiles[q] + (1 - share) * answer[FIRST_QUANTILE + q]
            )


@inner
def _teach(
    past: Past,
    ring: Ring,
    asked: Question,
    baseline: Baseline,
    target: float,
    number: int,
    rows_a_step: float,
    room: Room,
) -> None:
    """Teach the row's own horizon, that of the stack's past copy, and some far ones."""
    step, n_bands, held = asked.target, len(past.cells.contests), asked.target - ring.series.first
    trust = 0.0
    for lesson in range(2 + max(1, min(_FEW_ROWS // (number + 1), _MOST_LESSONS, n_bands - 1))):
        question, rival = asked, asked.mean
        if lesson == 1:
            if not rows_a_step / 4 < baseline.past_distance <= baseline.reach:
                continue
            horizon = int(min(np.ceil(baseline.past_distance / rows_a_step), held + 1))
            mean, variance = baseline.past_mean, baseline.past_variance
            rival = mean
        elif lesson:
            draw = (number * 2654435761 >> 8) & 0xFFFFFF
            band = 1 + (draw + lesson) % (n_bands - 1)
            horizon = reach_of(band) - (draw >> 8) % max(reach_of(band) // 2, 1)
            mean, variance = (
                baseline.far_mean,
                baseline.far_variance if asked.variance > 0 else math.nan,
            )
            rival = mean if mean == mean else baseline.past_mean
            # Where the stack matters, its past copies teach the horizons that they reach.
            if horizon * rows_a_step <= baseline.reach and trust > 0.5:
                continue
        if lesson:
            origin = last_known(ring, step - horizon)
            if origin - ring.series.first < min(past.timeline.periods[0], held / 3):
                continue
            question = Question(
                origin, step, mean, variance, asked.lasting_mean, False, asked.holiday
            )
        if step - question.origin <= reach_of(n_bands - 1):
            found = forecast(past.cells, past.timeline, ring, question, False, room)
            trust = found.trust
            learn(
                past.cells,
                ring,
                found,
                step - question.origin,
                target,
                rival,
                baseline.weight,
                room,
            )


@inner
def _keep(
    past: Past, ring: Ring, names: Floats, asked: Question, row: Floats, target: float, number: int
) -> None:
    series, error = ring.series, target - asked.lasting_mean
    if asked.mean == asked.mean and series.n_rows:
        rate, size = max(_ERROR_RATE, 2 / (1 + series.n_rows)), abs(target - asked.mean)
        usual = size if math.isnan(series.baseline_error) else series.baseline_error
        series.baseline_error = usual + rate * (size - usual)
    error = clamp(error, 1e30) if error == error else 0.0
    write(ring, asked.target, target, error, int(past.timeline.periods[-1] + 0.5))
    series.last_row = number
    if asked.target == series.last:
        series.last_time, series.last_local_time = row[TIME], local_time(past.sources, row)
    for j in range(len(past.sources.series)):
        names[j] = row[past.sources.series[j]]
