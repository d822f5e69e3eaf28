"""From what the running trains and the lasting model say of a row to its answer.

Each model is first corrected by its own neighbours, and the two are then blended for the row's
distance. An answer holds each class's probability, or what `ANSWER_WIDTH` describes.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter import step
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.horizon.bands import (
    FIRST_MEAN,
    FIRST_NEARBY,
    LOG_LATENESS,
    LOWEST,
    NEXT,
    SOFTENING,
    YOUNG_DEVIATION,
    Bands,
    answering_band,
    rows_ahead,
)
from tnkf_stream.grid.horizon.blend import (
    Doubts,
    Parts,
    blend,
    running_variance,
    shape_of,
    variance_of,
)
from tnkf_stream.grid.horizon.recent import NOW, Recent, fill_means
from tnkf_stream.grid.horizon.spread import GAUSSIAN_FACTOR, NORMAL_SCORES, error_at
from tnkf_stream.grid.lasting import model as lasting
from tnkf_stream.grid.readout.correction import USUAL_DISTANCE, Corrector, Found, Units
from tnkf_stream.grid.readout.mixer import N_VARIANTS, Mixers, answering, log_softmax, mix
from tnkf_stream.grid.readout.running import fill_nearby_errors, running_scores
from tnkf_stream.grid.readout.window import Window
from tnkf_stream.grid.settings import AHEAD, LEARNED, LEVELS, TIME, Context

# A regressor's answer, in the target's units: these, and then a quantile at each of `LEVELS`.
MEAN, VARIANCE, MODEL_VARIANCE, FIRST_QUANTILE = range(4)
ANSWER_WIDTH = FIRST_QUANTILE + len(LEVELS)
# A target has to stay at 0 or above for this many rows before it is taken to do so for good.
_NEVER_NEGATIVE = 16


class Readout(NamedTuple):
    """All that learns from the two models' answers. `lasting_mixers` weigh the lasting hints."""

    window: Window
    corrector: Corrector
    lasting_mixers: Mixers
    recent: Recent
    bands: Bands


class Row(NamedTuple):
    """One row, as far as the models have taken it.

    `values` is the row itself, `number` its place in the stream and `age` that in the window.
    `fits` (trains, fields), the neighbours that were `found` and the `hints` are the running
    model's. `lasting_hints` has no output where there is no lasting model. `variant` says whether
    the row has a twin, and `series` is its place in `Recent`.
    """

    values: Floats
    number: int
    age: int
    fits: Floats
    found: Found
    hints: Floats
    lasting_hints: Floats
    lasting_units: Units
    variant: int
    series: int


@inner
def doubts_of(fits: Floats, facts: Floats, unit: float) -> Doubts:
    """Gather a variance's parts. `unit` is the lasting scale over the running one, or 0."""
    fit, square = fits[0], unit * unit
    missing = fit[step.MISSING_VARIANCE] + fit[step.OFF_GRID_VARIANCE]
    return Doubts(
        fit[step.NOISE],
        fit[step.MODEL_VARIANCE],
        missing,
        square * facts[lasting.NOISE] if unit else fit[step.NOISE],
        square * facts[lasting.MISSING_VARIANCE] if unit else missing,
        square * facts[lasting.OFF_GRID_VARIANCE],
        fit[step.SPARSE_VARIANCE],
        fit[step.LEAST_REACH],
    )


@inner
def zero_of(bands: Bands, units: Units, n_rows: int) -> float:
    never_negative = n_rows >= _NEVER_NEGATIVE and 0 <= bands.scalars[LOWEST] < np.inf
    return -units.centre / units.scale if never_negative else -np.inf


@inner
def correct_both(
    readout: Readout, units: Units, row: Row, running: int, slow: int, parts: Parts
) -> None:
    """Fill in the parts but for the blend, with these mixers of the two models."""
    weights = readout.corrector.mixers.weights[running]
    running_scores(weights, row.hints, units, row.fits[0, step.MEAN], parts.running)
    n_known = len(row.lasting_hints)
    known = parts.lasting[:n_known]
    for k in range(len(parts.lasting)):
        parts.lasting[k] = 0.0 if k < n_known else parts.running[k]
    mix(readout.lasting_mixers.weights[slow], row.lasting_hints, known)
    if n_known and units.n_classes:
        log_softmax(known)
        if n_known < units.n_classes:  # The running model speaks for classes that came since.
            share = 0.0
            for k in range(n_known):
                share += math.exp(parts.running[k])
            for k in range(n_known):
                known[k] += math.log(share)
    elif n_known:
        own = row.lasting_units
        known[0] = clamp((own.centre - units.centre + own.scale * known[0]) / units.scale, 1e30)
    fill_means(readout.recent, row.series, NOW, parts.hints[:, FIRST_MEAN:])
    usual = readout.corrector.distances[USUAL_DISTANCE]
    fill_nearby_errors(readout.window, row.found, usual, parts.hints[:, FIRST_NEARBY:])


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
    readout: Readout, context: Context, row: Row, parts: Parts, is_query: bool, answer: Floats
) -> None:
    """Fill `answer`. A regressor's may be cut short after its mean or its variances."""
    bands, units = readout.bands, Units(context.n_classes, context.centre, context.scale)
    running = answering(readout.corrector.mixers, row.variant)
    slow = answering(readout.lasting_mixers, row.variant)
    correct_both(readout, units, row, running, slow, parts)
    distance, is_default = distance_of(bands, context, row.values)
    band = answering_band(bands, distance)
    mixer = answering(bands.mixers, N_VARIANTS * band + row.variant)
    blend(bands, mixer, parts)
    if context.n_classes:
        _soften(row.fits, bands.scalars[SOFTENING], parts.scores, answer)
        return
    # Without neighbours the train stands alone, and its mean is given as it is.
    mean = max(parts.scores[0], parts.zero) if context.n_neighbors else parts.scores[0]
    answer[MEAN] = _in_units(units, mean, parts.zero if context.n_neighbors else -np.inf)
    if len(answer) > VARIANCE:
        widening = math.exp(bands.scalars[LOG_LATENESS]) if is_query and is_default else 1.0
        _spread(bands, context, mixer, parts, widening, answer)


@inner
def _spread(
    bands: Bands, context: Context, mixer: int, parts: Parts, widening: float, answer: Floats
) -> None:
    units, doubts = Units(0, context.centre, context.scale), parts.doubts
    own = doubts.running_model + doubts.running_missing + doubts.sparse
    variance = variance_of(bands, mixer, parts)
    shape, _ = shape_of(parts, math.sqrt(variance))
    scores, factor = bands.summaries[mixer, shape], bands.summaries[mixer, shape, GAUSSIAN_FACTOR]
    variance += min(bands.scalars[YOUNG_DEVIATION] / units.scale, 1e100) ** 2
    is_plain = context.noise != LEARNED and mixer // N_VARIANTS == NEXT
    if is_plain:
        variance, factor = running_variance(doubts), 1.0
    deviation = widening * math.sqrt(variance)
    answer[VARIANCE] = max(1e-300, min(factor * (deviation * units.scale) ** 2, 1e300))
    answer[MODEL_VARIANCE] = min(own * units.scale * units.scale, answer[VARIANCE])
    height = (parts.scores[0] - parts.zero) / deviation if shape else math.inf
    for q in range(len(answer) - FIRST_QUANTILE):
        quantile = parts.scores[0] + deviation * (
            NORMAL_SCORES[q] if is_plain else error_at(scores[q], height)
        )
        answer[FIRST_QUANTILE + q] = _in_units(units, quantile, -np.inf if is_plain else parts.zero)


@inner
def _in_units(units: Units, value: float, zero: float) -> float:
    return 0.0 if value <= zero else clamp(units.centre + units.scale * value, 1e308)


@inner
def _soften(fits: Floats, softening: float, scores: Floats, chances: Floats) -> None:
    """Average over the missing features: Φ(f / √s) becomes Φ(f / √(s + missing))."""
    ratio = 0.0
    for k in range(len(fits)):
        ratio += fits[k, step.MISSING_VARIANCE] / fits[k, step.NOISE] / len(fits)
    for k in range(len(scores)):
        chances[k] = scores[k] / math.sqrt(1 + softening * ratio)
    log_softmax(chances)
    for k in range(len(chances)):
        chances[k] = math.exp(chances[k])
