"""From what the running trains and the lasting model say of a row to its answer.

Each model is first corrected by its own neighbours, and the two are then blended for the row's
distance. An answer holds each class's probability, or what `ANSWER_WIDTH` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.kernels.regression import N_VARIANTS, Regressions, answering, log_softmax, mix
from tnkf_stream.grid.lasting.predictor import Facts
from tnkf_stream.grid.running.correction import Neighbours, Units
from tnkf_stream.grid.running.readout import running_scores
from tnkf_stream.grid.running.window import Window
from tnkf_stream.grid.settings import AHEAD, LEARNED, LEVELS, TIME, Context
from tnkf_stream.grid.stack.bands import (
    BAND_GROWTH,
    FIRST_MEAN,
    FIRST_NEARBY,
    NEXT,
    Bands,
    answering_band,
    last_ready,
    rows_ahead,
)
from tnkf_stream.grid.stack.blend import (
    Estimates,
    Variances,
    blend,
    running_variance,
    shape_of,
    variance_of,
)
from tnkf_stream.grid.stack.calibration import NORMAL_SCORES, distribute
from tnkf_stream.grid.stack.recent import NOW, Recent, fill_means, fill_nearby_errors

# A regressor's answer, in the target's units: these, and then a quantile at each of `LEVELS`.
MEAN, VARIANCE, MODEL_VARIANCE, FIRST_QUANTILE = range(4)
ANSWER_WIDTH = FIRST_QUANTILE + len(LEVELS)
# A target has to stay at 0 or above for this many rows before it is taken to do so for good.
_NEVER_NEGATIVE = 16
# A mean lies this share of the targets' range beyond them at most. Off the grid a straight line may
# lead further, by up to the second share.
_MARGIN, _OFF_GRID_MARGIN = 0.25, 1.5


class Baseline:
    """What the stack says of a row, for the history to build on, in the target's units.

    The `past` answer is that of an earlier copy, and the `far` one is the lasting model's.
    """

    distance: float = math.nan
    reach: float = 0.0  # How far the bands reach that are ready.
    past_distance: float = math.nan
    past_mean: float = math.nan
    past_variance: float = math.nan
    far_mean: float = math.nan
    far_variance: float = math.nan
    far_until: float = 0.0  # The first row that the lasting model has not seen.
    weight: float = 1.0


class Readout(NamedTuple):
    """The running model's window, and the arrays of a `Stack`."""

    window: Window
    running_weights: Regressions
    lasting_weights: Regressions
    lasting_errors: Singles
    recent: Recent
    bands: Bands


class Row(NamedTuple):
    """One row, as far as the models have taken it.

    `values` is the row itself, `number` its place in the stream and `age` that in the window.
    `fits` (trains,), the neighbours that were `found` and the `terms` are the running
    model's. `lasting_terms` has no output where there is no lasting model. `variant` says whether
    the row has a twin, and `series` is its place in `Recent`. `baseline` is to be filled in.
    """

    values: Floats
    number: int
    age: int
    fits: Records
    found: Neighbours
    terms: Floats
    lasting_terms: Floats
    lasting_units: Units
    variant: int
    series: int
    baseline: Baseline


@inner
def variances_of(fits: Records, facts: Facts, unit: float) -> Variances:
    """Gather a variance's estimates. `unit` is the lasting scale over the running one, or 0."""
    fit, square = fits[0], unit * unit
    missing = fit.missing_variance + fit.off_grid_variance
    return Variances(
        fit.noise,
        fit.model_variance,
        missing,
        square * facts.noise if unit else fit.noise,
        square * facts.missing_variance if unit else missing,
        square * facts.off_grid_variance,
        fit.sparse_variance,
        fit.least_reach,
    )


@inner
def zero_of(bands: Bands, units: Units) -> float:
    never_negative = bands.status[0].n_nonnegative >= _NEVER_NEGATIVE
    return -units.centre / units.scale if never_negative else -np.inf


@inner
def correct_both(
    readout: Readout, units: Units, row: Row, running: int, slow: int, estimates: Estimates
) -> None:
    """Fill in the estimates but for the blend, with these regressions of the two models."""
    weights = readout.running_weights.weights[running]
    running_scores(weights, row.terms, units, row.fits[0].mean, estimates.running)
    n_known = len(row.lasting_terms)
    known = estimates.lasting[:n_known]
    for k in range(len(estimates.lasting)):
        estimates.lasting[k] = 0.0 if k < n_known else estimates.running[k]
    mix(readout.lasting_weights.weights[slow], row.lasting_terms, known)
    if n_known and units.n_classes:
        log_softmax(known)
        if n_known < units.n_classes:  # The running model speaks for classes that came since.
            share = 0.0
            for k in range(n_known):
                share += math.exp(estimates.running[k])
            for k in range(n_known):
                known[k] += math.log(share)
    elif n_known:
        own = row.lasting_units
        known[0] = clamp((own.centre - units.centre + own.scale * known[0]) / units.scale, 1e30)
    fill_means(readout.recent, row.series, NOW, estimates.terms[:, FIRST_MEAN:])
    fill_nearby_errors(
        readout.window, readout.lasting_errors, row.found, estimates.terms[:, FIRST_NEARBY:]
    )


@inner
def distance_of(bands: Bands, context: Context, values: Floats) -> tuple[float, bool]:
    """Return how many rows ahead a row lies, and whether that is only the default."""
    if values[AHEAD] >= 0:
        return values[AHEAD], False
    timed = rows_ahead(bands, values[TIME], context.pace)
    if timed == timed:
        return timed, False
    return (-values[AHEAD], False) if values[AHEAD] < 0 else (1.0, True)


@inner
def answer_row(
    readout: Readout,
    context: Context,
    row: Row,
    estimates: Estimates,
    is_query: bool,
    answer: Floats,
) -> None:
    """Fill `answer`. A regressor's may be cut short after its mean or its variances."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    running = answering(readout.running_weights, row.variant)
    slow = answering(readout.lasting_weights, row.variant)
    correct_both(readout, units, row, running, slow, estimates)
    distance, is_default = distance_of(bands, context, row.values)
    band = answering_band(bands, distance)
    cell = answering(bands.blends, N_VARIANTS * band + row.variant)
    blend(bands, cell, estimates)
    if context.n_classes:
        _soften(row.fits, estimates.scores, answer)
        return
    row.baseline.distance, row.baseline.reach = distance, BAND_GROWTH ** (last_ready(bands) - NEXT)
    if estimates.has_lasting:
        row.baseline.far_mean = bounded_mean(bands, context, row, estimates.lasting[0])
    mean = bounded_mean(bands, context, row, estimates.scores[0])
    # Without neighbours the train stands alone, and its mean is given as it is.
    answer[MEAN] = max(mean, 0.0) if context.n_neighbors and estimates.zero > -np.inf else mean
    if len(answer) > VARIANCE:
        widening = math.exp(bands.status[0].log_lateness) if is_query and is_default else 1.0
        _spread(bands, context, cell, estimates, mean, widening, answer)


@inner
def bounded_mean(bands: Bands, context: Context, row: Row, score: float) -> float:
    """Return a mean in the target's units, and not far beyond the targets seen."""
    mean, status = clamp(context.centre + context.scale * score, 1e308), bands.status[0]
    is_plain = context.noise != LEARNED and not context.n_neighbors
    if is_plain or not status.lowest < status.highest:
        return mean
    share = _MARGIN + min(math.sqrt(row.fits[0].off_grid_variance), _OFF_GRID_MARGIN)
    margin = share * (status.highest - status.lowest)
    return max(status.lowest - margin, min(mean, status.highest + margin))


@inner
def _spread(
    bands: Bands,
    context: Context,
    cell: int,
    estimates: Estimates,
    mean: float,
    widening: float,
    answer: Floats,
) -> None:
    scale, variances, status = context.scale, estimates.variances, bands.status[0]
    if context.noise != LEARNED and cell // N_VARIANTS == NEXT:  # The plain filter's Gaussian.
        deviation = widening * math.sqrt(running_variance(variances)) * scale
        answer[VARIANCE] = max(1e-300, min(deviation * deviation, 1e300))
        for q in range(len(answer) - FIRST_QUANTILE):
            answer[FIRST_QUANTILE + q] = mean + deviation * NORMAL_SCORES[q]
    else:
        deviation = math.sqrt(variance_of(bands, cell, estimates))
        shape, _ = shape_of(estimates, deviation)
        # A mean that had to be cut is that much less sure.
        cut = clamp(
            context.centre + scale * estimates.scores[0] - mean, status.highest - status.lowest
        )
        doubt = math.hypot(status.young_deviation, cut if status.lowest < status.highest else 0.0)
        deviation = widening * math.hypot(deviation * scale, doubt)
        floor = 0.0 if estimates.zero > -np.inf else -np.inf
        summary = bands.calibration.summaries[cell, shape]
        answer[VARIANCE] = distribute(
            summary, shape, mean, deviation, floor, answer[FIRST_QUANTILE:]
        )
    own = variances.running_model + variances.running_missing + variances.sparse
    answer[MODEL_VARIANCE] = min(own * scale * scale, answer[VARIANCE])


@inner
def _soften(fits: Records, scores: Floats, chances: Floats) -> None:
    """Average over the missing features: Φ(f / √s) becomes Φ(f / √(s + missing))."""
    ratio = 0.0
    for k in range(len(fits)):
        ratio += fits[k].missing_variance / fits[k].noise / len(fits)
    for k in range(len(scores)):
        chances[k] = scores[k] / math.sqrt(1 + ratio)
    log_softmax(chances)
    for k in range(len(chances)):
        chances[k] = math.exp(chances[k])
