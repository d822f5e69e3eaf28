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
    FIRST_MEAN,
    FIRST_NEARBY,
    NEXT,
    Bands,
    answering_band,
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
from tnkf_stream.grid.stack.calibration import NORMAL_SCORES, error_at
from tnkf_stream.grid.stack.recent import NOW, Recent, fill_means, fill_nearby_errors

# A regressor's answer, in the target's units: these, and then a quantile at each of `LEVELS`.
MEAN, VARIANCE, MODEL_VARIANCE, FIRST_QUANTILE = range(4)
ANSWER_WIDTH = FIRST_QUANTILE + len(LEVELS)
# A target has to stay at 0 or above for this many rows before it is taken to do so for good.
_NEVER_NEGATIVE = 16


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
    the row has a twin, and `series` is its place in `Recent`.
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
def zero_of(bands: Bands, units: Units, n_rows: int) -> float:
    never_negative = n_rows >= _NEVER_NEGATIVE and 0 <= bands.status[0].lowest < np.inf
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
    # Without neighbours the train stands alone, and its mean is given as it is.
    mean = max(estimates.scores[0], estimates.zero) if context.n_neighbors else estimates.scores[0]
    answer[MEAN] = _in_units(units, mean, estimates.zero if context.n_neighbors else -np.inf)
    if len(answer) > VARIANCE:
        widening = math.exp(bands.status[0].log_lateness) if is_query and is_default else 1.0
        _spread(bands, context, cell, estimates, widening, answer)


@inner
def _spread(
    bands: Bands, context: Context, cell: int, estimates: Estimates, widening: float, answer: Floats
) -> None:
    units, variances = Units(0, context.centre, context.scale), estimates.variances
    own = variances.running_model + variances.running_missing + variances.sparse
    variance = variance_of(bands, cell, estimates)
    shape, _ = shape_of(estimates, math.sqrt(variance))
    summary = bands.calibration.summaries[cell, shape]
    scores, factor = summary.quantiles, summary.gaussian_factor
    variance += min(bands.status[0].young_deviation / units.scale, 1e100) ** 2
    is_plain = context.noise != LEARNED and cell // N_VARIANTS == NEXT
    if is_plain:
        variance, factor = running_variance(variances), 1.0
    deviation = widening * math.sqrt(variance)
    answer[VARIANCE] = max(1e-300, min(factor * (deviation * units.scale) ** 2, 1e300))
    answer[MODEL_VARIANCE] = min(own * units.scale * units.scale, answer[VARIANCE])
    height = (estimates.scores[0] - estimates.zero) / deviation if shape else math.inf
    for q in range(len(answer) - FIRST_QUANTILE):
        quantile = estimates.scores[0] + deviation * (
            NORMAL_SCORES[q] if is_plain else error_at(scores[q], height)
        )
        answer[FIRST_QUANTILE + q] = _in_units(
            units, quantile, -np.inf if is_plain else estimates.zero
        )


@inner
def _in_units(units: Units, value: float, zero: float) -> float:
    return 0.0 if value <= zero else clamp(units.centre + units.scale * value, 1e308)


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
