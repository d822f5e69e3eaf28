"""What a row's target teaches the readout, once the row has been answered.

It scores three answers: the next row's, the far one, and the one that a past copy would have given.
"""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.outliers import reach_of
from tnkf_stream.grid.filter.past_copies import MAX_COPIES, taken_at
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.regression import (
    N_VARIANTS,
    Update,
    learn_class,
    learn_number,
    log_softmax,
)
from tnkf_stream.grid.lasting.predictor import TREND
from tnkf_stream.grid.running.correction import Units
from tnkf_stream.grid.settings import TARGET, TIME, Context
from tnkf_stream.grid.stack.answering import Readout, Row, bounded_mean, correct_both
from tnkf_stream.grid.stack.bands import (
    BAND_GROWTH,
    FAR,
    NEXT,
    Bands,
    band_at,
    errors_run_on,
    rows_ahead,
    rows_since,
)
from tnkf_stream.grid.stack.blend import (
    Estimates,
    blend,
    class_loss,
    learn_band,
    record_rate,
    running_variance,
    tempered,
    variance_of,
)
from tnkf_stream.grid.stack.recent import NOW, learn_means

# The running model's weights, and the sign of order, follow about the last 2,000 rows.
_RUNNING_KEPT, _ORDER_RATE = 0.9995, 5e-4
# Other weights forget as if they had seen the first number of rows, and keep the second at most.
_PRIOR_ROWS, _LONGEST_MEMORY = 2000, 20_000
# One wild target must not decide which of the two models is better.
_MOST_LOSS, _MOST_LOSS_RATIO = 1e4, 16
# From this distance on, the running model's loss says more of its shape than of its level.
_WELL_AHEAD = 16
# Rows count in that loss by their number since the last refit, to this power less one. The errors
# just after a change would otherwise hide how well the running model has followed it.
_PAST_RECENCY = 4
_YOUNG_ROWS = 6
# On a series, the lasting model's errors are taken to run on for this many rows.
_LASTING_DISTANCE = 4096.0
_INDEPENDENT = 16.0
# In the sign of order, two successive errors add this share of their squares to the variance.
_OWN_SHARE = 0.125


@inner
def target_of(units: Units, row: Row) -> float:
    target = row.values[TARGET]
    return float(target if units.n_classes else clamp((target - units.centre) / units.scale, 1e30))


@inner
def teach_next(
    readout: Readout, context: Context, row: Row, estimates: Estimates, update: Update
) -> float:
    """Teach the band of the row's own distance, and return the loss of its answer."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    correct_both(readout, units, row, row.variant, row.variant, estimates)
    band = min(band_at(rows_ahead(bands, row.values[TIME], context.pace)), len(bands.tails) - 1)
    return _teach_band(
        bands, N_VARIANTS * band + row.variant, estimates, target_of(units, row), update, math.nan
    )


@inner
def teach_lasting(
    readout: Readout, units: Units, row: Row, estimates: Estimates, update: Update, next_loss: float
) -> None:
    """After `teach_next`, teach the far band and the lasting model's weights."""
    bands, cell, target = readout.bands, N_VARIANTS * FAR + row.variant, target_of(units, row)
    variance = variance_of(bands, cell, estimates)
    _teach_band(bands, cell, estimates, target, update, next_loss)
    row.baseline.far_variance = variance * units.scale * units.scale
    regressions, terms = readout.lasting_weights, row.lasting_terms
    update = _at_distance(update, bands, regressions.seen[row.variant], _LASTING_DISTANCE)
    if not units.n_classes:
        # Rows that lie past the sample, in range or in time, say little of the weights within it.
        if terms[0, TREND] or errors_run_on(bands):
            for h in range(TREND):
                terms[0, h] = 0.0
        unit = row.lasting_units.scale / units.scale
        error = _clipped(bands, FAR, target - estimates.lasting[0], variance, estimates)
        variance = tempered(variance, bands.records[cell].loss)
        learn_number(
            regressions, row.variant, terms[0], error / unit, variance / unit / unit, update
        )
    elif target < len(terms):
        known = estimates.scores[: len(terms)]
        log_softmax(known)
        learn_class(regressions, row.variant, terms, known, int(target), update)


@inner
def teach_past(
    readout: Readout,
    context: Context,
    row: Row,
    estimates: Estimates,
    update: Update,
    copy: int,
    next_loss: float,
) -> None:
    """Teach the band of a past copy's distance. The estimates are as they were at that copy."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    distance = row.number - taken_at(copy, row.number) + 1.0
    timed = rows_since(bands.times[copy], row.values[TIME], context.pace)
    distance, target = timed if timed > distance else distance, target_of(units, row)
    band = band_at(distance)
    if NEXT < band < len(bands.tails):
        cell = N_VARIANTS * band + row.variant
        _teach_band(bands, cell, estimates, target, update, next_loss)
        row.baseline.past_distance = distance
        row.baseline.past_mean = bounded_mean(bands, context, row, estimates.scores[0])
        row.baseline.past_variance = variance_of(bands, cell, estimates) * units.scale * units.scale
    if distance > _WELL_AHEAD:
        _note_past_losses(bands, estimates, target, update.weight)


@inner
def _note_past_losses(bands: Bands, estimates: Estimates, target: float, weight: float) -> None:
    """Add to both models' sums, and shift them toward this row, so that later rows count more."""
    status = bands.status[0]
    total = status.past_weight + weight
    rate = min(_PAST_RECENCY * weight / total, 1.0)
    kept, share = (1 - rate) * total / (status.past_weight + 1e-300), rate * total
    running = _loss(estimates, estimates.running, target, _MOST_LOSS)
    lasting = _loss(estimates, estimates.lasting, target, _MOST_LOSS)
    status.past_loss = kept * status.past_loss + share * running
    status.past_lasting_loss = kept * status.past_lasting_loss + share * lasting
    status.past_weight = total


@inner
def teach_running(
    readout: Readout, units: Units, row: Row, estimates: Estimates, update: Update
) -> None:
    """Teach the running model's weights."""
    scores = estimates.running
    regressions, target = readout.running_weights, target_of(units, row)
    update = Update(update.weight, 1.0, _RUNNING_KEPT, update.system)
    if units.n_classes:
        learn_class(regressions, row.variant, row.terms, scores, int(target), update)
    else:
        variance = running_variance(estimates.variances)
        error = _clipped(readout.bands, NEXT, target - scores[0], variance, estimates)
        learn_number(regressions, row.variant, row.terms[0], error, variance, update)


@inner
def teach_means(
    readout: Readout, units: Units, row: Row, estimates: Estimates, weight: float
) -> None:
    """Keep the lasting model's error, in the means and the window, and see if errors run on."""
    bands, errors, target = readout.bands, estimates.scores, target_of(units, row)
    variance = (
        1.0 if units.n_classes else variance_of(bands, N_VARIANTS * FAR + row.variant, estimates)
    )
    agreement = square = 0.0
    for k in range(len(errors)):
        if units.n_classes:
            errors[k] = (k == target) - math.exp(estimates.lasting[k])
        else:
            errors[k] = _clipped(bands, FAR, target - estimates.lasting[k], variance, estimates)
        last = readout.recent.means[0, NOW, k, 0]
        size = variance + (errors[k] ** 2 + last * last) * _OWN_SHARE
        agreement, square = agreement + errors[k] * last / size, square + errors[k] ** 2 / size
    bands.status[0].agreement += _ORDER_RATE * (weight * agreement - bands.status[0].agreement)
    bands.status[0].error_square += _ORDER_RATE * (weight * square - bands.status[0].error_square)
    learn_means(readout.recent, row.series, errors, weight)
    for k in range(len(errors)):
        readout.lasting_errors[row.age % len(readout.window.rows), k] = errors[k]


@inner
def note_row(bands: Bands, values: Floats, n_rows: int) -> None:
    """Note the time and the target of the row that makes `n_rows`."""
    times, time, target = bands.times, values[TIME], values[TARGET]
    if time == time:
        times[-2], times[-1] = times[-1], time
    for copy in range(MAX_COPIES):
        if taken_at(copy, n_rows) == n_rows:
            times[copy] = times[-1]
    status = bands.status[0]
    status.lowest, status.highest = min(status.lowest, target), max(status.highest, target)
    status.n_nonnegative += 1 if target >= 0 else -math.inf
    # Two targets that happen to be close say little of how far the third may be.
    status.young_deviation = abs(target) * 0.5**n_rows if n_rows <= _YOUNG_ROWS else 0.0


@inner
def _teach_band(
    bands: Bands, cell: int, estimates: Estimates, target: float, update: Update, next_loss: float
) -> float:
    blend(bands, cell, estimates)
    record, rate = bands.records[cell], record_rate(bands, cell, update.weight)
    reach = BAND_GROWTH ** (cell // N_VARIANTS - NEXT)
    loss = learn_band(
        bands, cell, estimates, target, _at_distance(update, bands, bands.blends.seen[cell], reach)
    )
    record.loss += rate * (loss - record.loss)
    record.next_loss += rate * ((next_loss if next_loss == next_loss else loss) - record.next_loss)
    running = _loss(
        estimates, estimates.running, target, loss + _MOST_LOSS_RATIO * record.running_loss
    )
    record.running_loss += rate * (running - record.running_loss)
    return loss


@inner
def _loss(estimates: Estimates, scores: Floats, target: float, most: float) -> float:
    if estimates.classifies:
        return class_loss(scores, int(target))
    return float(min((target - scores[0]) ** 2, most))


@inner
def _at_distance(update: Update, bands: Bands, seen: float, distance: float) -> Update:
    """Return the update for a cell with a long memory, which has `seen` this many rows.

    On a series, the errors at one distance agree for about as many rows, so each says less.
    """
    independence = min(1.0, _INDEPENDENT / distance) if errors_run_on(bands) else 1.0
    return Update(
        update.weight,
        independence,
        1 - max(2 / (seen + _PRIOR_ROWS), 1 / _LONGEST_MEMORY),
        update.system,
    )


@inner
def _clipped(bands: Bands, band: int, error: float, variance: float, estimates: Estimates) -> float:
    reach = reach_of(
        bands.tails[band], int(error < 0), math.sqrt(variance), estimates.variances.least_reach
    )
    return clamp(error, reach)
