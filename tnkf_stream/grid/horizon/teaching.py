"""What a row's target teaches the readout, once the row has been answered.

It scores three answers: the next row's, the far one, and the one that a past copy would have given.
"""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.outliers import reach_of
from tnkf_stream.grid.filter.past_copies import MAX_COPIES, taken_at
from tnkf_stream.grid.horizon.answering import Readout, Row, correct_both
from tnkf_stream.grid.horizon.bands import (
    AGREEMENT,
    DISAGREEMENT,
    FAR,
    LOSS,
    LOWEST,
    NEXT,
    NEXT_LOSS,
    PAST_LASTING_LOSS,
    PAST_LOSS,
    PAST_WEIGHT,
    RUNNING_LOSS,
    YOUNG_DEVIATION,
    Bands,
    band_at,
    errors_run_on,
    rows_ahead,
    rows_since,
)
from tnkf_stream.grid.horizon.blend import (
    Parts,
    blend,
    class_loss,
    learn_band,
    record_rate,
    running_variance,
    tempered,
    variance_of,
)
from tnkf_stream.grid.horizon.recent import NOW, learn_means
from tnkf_stream.grid.lasting.model import TREND
from tnkf_stream.grid.readout.correction import Units
from tnkf_stream.grid.readout.mixer import (
    N_VARIANTS,
    Lesson,
    learn_class,
    learn_number,
    log_softmax,
)
from tnkf_stream.grid.settings import TARGET, TIME, Context

_RUNNING_KEPT = 0.9995
# From this distance on, the running model's loss says more of its shape than of its level.
_WELL_AHEAD = 16
_YOUNG_ROWS = 6
# On a series, the lasting model's errors are taken to run on for this many rows.
_LASTING_DISTANCE = 4096.0
_INDEPENDENT = 16.0


@inner
def target_of(units: Units, row: Row) -> float:
    target = row.values[TARGET]
    return float(target if units.n_classes else clamp((target - units.centre) / units.scale, 1e30))


@inner
def teach_next(readout: Readout, context: Context, row: Row, parts: Parts, lesson: Lesson) -> float:
    """Teach the band of the row's own distance, and return the loss of its answer."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    correct_both(readout, units, row, row.variant, row.variant, parts)
    band = min(band_at(rows_ahead(bands, row.values[TIME], context.pace)), len(bands.tails) - 1)
    return _teach_band(
        bands, N_VARIANTS * band + row.variant, parts, target_of(units, row), lesson, math.nan
    )


@inner
def teach_lasting(
    readout: Readout, units: Units, row: Row, parts: Parts, lesson: Lesson, next_loss: float
) -> None:
    """After `teach_next`, teach the far band and the lasting model's mixer."""
    bands, mixer, target = readout.bands, N_VARIANTS * FAR + row.variant, target_of(units, row)
    variance = variance_of(bands, mixer, parts)
    _teach_band(bands, mixer, parts, target, lesson, next_loss)
    mixers, hints = readout.lasting_mixers, row.lasting_hints
    lesson = _at_distance(lesson, bands, mixers.seen[row.variant], _LASTING_DISTANCE)
    if not units.n_classes:
        # Rows that lie past the sample, in range or in time, say little of the weights within it.
        if hints[0, TREND] or errors_run_on(bands):
            for h in range(TREND):
                hints[0, h] = 0.0
        unit = row.lasting_units.scale / units.scale
        error = _clipped(bands, FAR, target - parts.lasting[0], variance, parts)
        variance = tempered(variance, bands.records[mixer, LOSS])
        learn_number(mixers, row.variant, hints[0], error / unit, variance / unit / unit, lesson)
    elif target < len(hints):
        known = parts.scores[: len(hints)]
        log_softmax(known)
        learn_class(mixers, row.variant, hints, known, int(target), lesson)


@inner
def teach_past(
    readout: Readout,
    context: Context,
    row: Row,
    parts: Parts,
    lesson: Lesson,
    copy: int,
    next_loss: float,
) -> None:
    """Teach the band of a past copy's distance. The parts are as they were at that copy."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    distance = row.number - taken_at(copy, row.number) + 1.0
    timed = rows_since(bands.times[copy], row.values[TIME], context.pace)
    distance, target = timed if timed > distance else distance, target_of(units, row)
    band = band_at(distance)
    if NEXT < band < len(bands.tails):
        _teach_band(bands, N_VARIANTS * band + row.variant, parts, target, lesson, next_loss)
    if distance > _WELL_AHEAD:
        bands.scalars[PAST_LOSS] += lesson.weight * _loss(parts, parts.running, target, 1e4)
        bands.scalars[PAST_LASTING_LOSS] += lesson.weight * _loss(parts, parts.lasting, target, 1e4)
        bands.scalars[PAST_WEIGHT] += lesson.weight


@inner
def teach_running(readout: Readout, units: Units, row: Row, parts: Parts, lesson: Lesson) -> None:
    """Teach the running model's mixer."""
    scores = parts.running
    mixers, target = readout.corrector.mixers, target_of(units, row)
    lesson = Lesson(lesson.weight, 1.0, _RUNNING_KEPT, lesson.system)
    if units.n_classes:
        learn_class(mixers, row.variant, row.hints, scores, int(target), lesson)
    else:
        variance = running_variance(parts.doubts)
        error = _clipped(readout.bands, NEXT, target - scores[0], variance, parts)
        learn_number(mixers, row.variant, row.hints[0], error, variance, lesson)


@inner
def teach_means(readout: Readout, units: Units, row: Row, parts: Parts, weight: float) -> None:
    """Keep the lasting model's error, in the means and the window, and see if errors run on."""
    bands, errors, target = readout.bands, parts.scores, target_of(units, row)
    variance = 1.0 if units.n_classes else variance_of(bands, N_VARIANTS * FAR + row.variant, parts)
    agreement = square = 0.0
    for k in range(len(errors)):
        if units.n_classes:
            errors[k] = (k == target) - math.exp(parts.lasting[k])
        else:
            errors[k] = _clipped(bands, FAR, target - parts.lasting[k], variance, parts)
        last = readout.recent.means[0, NOW, k, 0]
        size = variance + (errors[k] ** 2 + last * last) / 8
        agreement, square = agreement + errors[k] * last / size, square + errors[k] ** 2 / size
    bands.scalars[AGREEMENT] += 5e-4 * (weight * agreement - bands.scalars[AGREEMENT])
    bands.scalars[DISAGREEMENT] += 5e-4 * (weight * square - bands.scalars[DISAGREEMENT])
    learn_means(readout.recent, row.series, errors, weight)
    for k in range(len(errors)):
        readout.window.lasting_errors[row.age % len(readout.window.rows), k] = errors[k]


@inner
def note_row(bands: Bands, values: Floats, n_rows: int) -> None:
    """Note the time and the target of the row that makes `n_rows`."""
    times, time, target = bands.times, values[TIME], values[TARGET]
    if time == time:
        times[-2], times[-1] = times[-1], time
    for copy in range(MAX_COPIES):
        if taken_at(copy, n_rows) == n_rows:
            times[copy] = times[-1]
    bands.scalars[LOWEST] = min(bands.scalars[LOWEST], target)
    # Two targets that happen to be close say little of how far the third may be.
    bands.scalars[YOUNG_DEVIATION] = abs(target) * 0.5**n_rows if n_rows <= _YOUNG_ROWS else 0.0


@inner
def _teach_band(
    bands: Bands, mixer: int, parts: Parts, target: float, lesson: Lesson, next_loss: float
) -> float:
    blend(bands, mixer, parts)
    record, rate = bands.records[mixer], record_rate(bands, mixer, lesson.weight)
    reach = 4.0 ** (mixer // N_VARIANTS - NEXT)
    loss = learn_band(
        bands, mixer, parts, target, _at_distance(lesson, bands, bands.mixers.seen[mixer], reach)
    )
    record[LOSS] += rate * (loss - record[LOSS])
    record[NEXT_LOSS] += rate * (
        (next_loss if next_loss == next_loss else loss) - record[NEXT_LOSS]
    )
    running = _loss(parts, parts.running, target, loss + 16 * record[RUNNING_LOSS])
    record[RUNNING_LOSS] += rate * (running - record[RUNNING_LOSS])
    return loss


@inner
def _loss(parts: Parts, scores: Floats, target: float, most: float) -> float:
    if parts.classifies:
        return class_loss(scores, int(target))
    return float(min((target - scores[0]) ** 2, most))


@inner
def _at_distance(lesson: Lesson, bands: Bands, seen: float, distance: float) -> Lesson:
    """Return the lesson for a mixer with a long memory, which has `seen` this many rows.

    On a series, the errors at one distance agree for about as many rows, so each says less.
    """
    novelty = min(1.0, _INDEPENDENT / distance) if errors_run_on(bands) else 1.0
    return Lesson(lesson.weight, novelty, 1 - max(2 / (seen + 2000), 5e-5), lesson.system)


@inner
def _clipped(bands: Bands, band: int, error: float, variance: float, parts: Parts) -> float:
    reach = reach_of(
        bands.tails[band], int(error < 0), math.sqrt(variance), parts.doubts.least_reach
    )
    return clamp(error, reach)
