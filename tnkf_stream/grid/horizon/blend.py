"""One band's answer for a row, and what the band learns from the row's target.

    answer = lasting + w · (running − lasting, recent errors of lasting)

For a classifier these are log probabilities, lasting is a hint too, and a softmax follows. A
regressor's variance is a weighted sum of the two models' noise and of the mean's square, plus the
doubt that needs no weight. All is in the running model's standardised units.
"""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.outliers import clip_outlier
from tnkf_stream.grid.horizon.bands import (
    FAR,
    FIRST_NEARBY,
    HEIGHT,
    HITS,
    LASTING,
    LASTING_NOISE,
    LOSS,
    NEXT,
    OFF_GRID,
    RUNNING,
    RUNNING_NOISE,
    USUAL_HEIGHT,
    Bands,
    errors_run_on,
)
from tnkf_stream.grid.horizon.spread import error_at, note_error
from tnkf_stream.grid.readout.mixer import (
    N_VARIANTS,
    Lesson,
    learn_class,
    learn_number,
    log_softmax,
    mix,
)
from tnkf_stream.grid.settings import LEVELS

_LOWER, _UPPER = LEVELS.index(0.025), LEVELS.index(0.975)
# Deviations, as a share of the mean's height above 0, at which the errors change their shape.
_SHAPE_EDGES = (0.3, 1.5)
# At the next row the running model knows how good it is, and after a change only it is right. So
# the lasting one, with or without its recent errors, counts as this many deviations off at most.
# What lies beyond that has a weight of its own.
_TRUST = 3.0
_MOST_LOG_ODDS = 8.0
_SLOWEST_RATE = 2e-5
# However well the edge of the sample has gone so far, what lies far beyond it is unknown.
_LEAST_LOG_OFF_GRID = -3.5


class Doubts(NamedTuple):
    """The parts of a row's variance. `sparse` is about rare levels and features.

    No error up to `least_reach` is an outlier.
    """

    running_noise: float
    running_model: float
    running_missing: float
    lasting_noise: float
    lasting_missing: float
    off_grid: float
    sparse: float
    least_reach: float


class Parts(NamedTuple):
    """What the `running` and the `lasting` model say of a row, each (outputs,).

    `hints` (outputs, hints) has the recent errors, and `scores` (outputs,) is room for the answer.
    `zero` is where a target of 0 lies if none has been below it, and otherwise −∞.
    """

    running: Floats
    lasting: Floats
    hints: Floats
    scores: Floats
    doubts: Doubts
    zero: float
    has_lasting: bool
    classifies: bool


@inner
def blend(bands: Bands, mixer: int, parts: Parts) -> None:
    """Fill the parts' `scores`."""
    is_next, doubts = mixer // N_VARIANTS == NEXT, parts.doubts
    # The train's own variance is left out, since a query for the mean does not work it out.
    variance = doubts.running_noise + doubts.running_missing + doubts.sparse
    reach = _MOST_LOG_ODDS if parts.classifies else _TRUST * math.sqrt(variance)
    for k in range(len(parts.scores)):
        hints, gap = parts.hints[k], parts.running[k] - parts.lasting[k]
        hints[RUNNING] = clamp(gap, reach) if is_next or parts.classifies else gap
        parts.scores[k] = parts.running[k] - hints[RUNNING] if is_next else parts.lasting[k]
        hints[LASTING] = (
            parts.scores[k] * parts.has_lasting if parts.classifies else hints[RUNNING] - gap
        )
        if is_next and not parts.classifies:
            for h in range(FIRST_NEARBY, len(hints)):
                hints[h] = clamp(hints[h] - gap, reach) + hints[RUNNING]
    mix(bands.mixers.weights[mixer], parts.hints, parts.scores)
    if parts.classifies:
        log_softmax(parts.scores)


@inner
def running_variance(doubts: Doubts) -> float:
    return doubts.running_noise + doubts.running_model + doubts.running_missing + doubts.sparse


@inner
def _squared_height(mixer: int, parts: Parts) -> float:
    mean = parts.lasting[0] if mixer // N_VARIANTS == FAR else parts.scores[0]
    return float(max(mean - parts.zero, 0.0) ** 2) if parts.zero > -math.inf else 0.0


@inner
def _weighted_doubts(
    bands: Bands, mixer: int, parts: Parts
) -> tuple[float, float, float, float, float]:
    """Return the four parts of the variance that have learned weights, and the rest."""
    record, band, doubts = bands.records[mixer], mixer // N_VARIANTS, parts.doubts
    # The errors of counts and prices grow with their mean.
    height = _squared_height(mixer, parts)
    growth = record[LOSS] * height / (record[USUAL_HEIGHT] + 1e-3 * height + 1e-300)
    share = 1.0 if band == NEXT else max(0.0, min(bands.mixers.weights[mixer, RUNNING], 1.0))
    running, lasting, off_grid = doubts.running_noise, doubts.lasting_noise, doubts.off_grid
    if band == FAR:
        running = lasting
    elif band == NEXT:  # Here the lasting model's noise only steadies the running one's.
        lasting, off_grid = min(lasting, 2 * running), 0.0
    own = share**2 * (doubts.running_model + doubts.running_missing)
    return (
        math.exp(record[RUNNING_NOISE]) * running,
        math.exp(record[LASTING_NOISE]) * lasting,
        math.exp(record[OFF_GRID]) * off_grid,
        math.exp(record[HEIGHT]) * growth,
        own + (1 - share**2) * doubts.lasting_missing + doubts.sparse,
    )


@inner
def variance_of(bands: Bands, mixer: int, parts: Parts) -> float:
    running, lasting, off_grid, growth, rest = _weighted_doubts(bands, mixer, parts)
    return running + lasting + off_grid + growth + rest


@inner
def tempered(variance: float, usual: float) -> float:
    """Return the variance by which a mixer weighs a row. Noisy rows hold most of the error."""
    return math.sqrt(variance * max(usual, 0.01 * variance))


@inner
def shape_of(parts: Parts, deviation: float) -> tuple[int, float]:
    """Return which histogram holds the row's error, and the `height` that `score_of` takes."""
    height = (parts.scores[0] - parts.zero) / deviation
    # What missing features add to the variance leaves the shape of the noise as it is.
    own = math.sqrt(max(0.0, 1 - parts.doubts.lasting_missing / deviation**2))
    shape = int(_SHAPE_EDGES[0] * height < own) + int(_SHAPE_EDGES[1] * height < own)
    return shape, height if shape else math.inf


@inner
def _haste(bands: Bands, mixer: int) -> float:
    """Return how much later rows count for more: with 2 in proportion, and with 1 not at all.

    A model improves, so its early errors mislead. But far ahead on a series, the errors come in a
    few long episodes, and none of them can be spared.
    """
    band = mixer // N_VARIANTS
    return 1.0 if (band == FAR or band > NEXT + 3) and errors_run_on(bands) else 2.0


@inner
def record_rate(bands: Bands, mixer: int, weight: float) -> float:
    """Return the share of a band's running means that a row takes."""
    haste = _haste(bands, mixer)
    return float(
        min(weight * haste * max(1 / (bands.mixers.seen[mixer] + haste), _SLOWEST_RATE), 1.0)
    )


@inner
def learn_band(bands: Bands, mixer: int, parts: Parts, target: float, lesson: Lesson) -> float:
    """After `blend`, learn from the standardised target or the class number. Returns the loss."""
    record, rate = bands.records[mixer], record_rate(bands, mixer, lesson.weight)
    has_weights = parts.has_lasting and mixer // N_VARIANTS != FAR
    if parts.classifies:
        loss, hit = class_loss(parts.scores, int(target)), _is_likeliest(parts.scores, int(target))
        if has_weights:
            learn_class(bands.mixers, mixer, parts.hints, parts.scores, int(target), lesson)
    else:
        variance, error = variance_of(bands, mixer, parts), target - parts.scores[0]
        deviation = math.sqrt(variance)
        hit = _learn_shape(bands, mixer, parts, error / deviation, deviation, lesson.weight)
        # A target that one of the models foresaw is no outlier.
        least = max(parts.doubts.least_reach, abs(parts.hints[0, LASTING]))
        error = clip_outlier(
            bands.tails[mixer // N_VARIANTS], error, deviation, least, lesson.weight
        )
        loss = error * error
        _learn_variance(bands, mixer, parts, loss / variance, min(rate, 0.05))
        record[USUAL_HEIGHT] += rate * (_squared_height(mixer, parts) - record[USUAL_HEIGHT])
        if has_weights:
            variance = tempered(variance, record[LOSS])
            learn_number(bands.mixers, mixer, parts.hints[0], error, variance, lesson)
    bands.mixers.seen[mixer] += not has_weights  # A mixer that learns counts the row itself.
    record[HITS] += rate * (hit - record[HITS])
    return loss


@inner
def _learn_shape(
    bands: Bands, mixer: int, parts: Parts, z: float, deviation: float, weight: float
) -> bool:
    """Count an error of `z` deviations, and say whether it lay inside the 95% interval."""
    shape, height = shape_of(parts, deviation)
    summary = bands.summaries[mixer, shape]
    lower, upper = error_at(summary[_LOWER], height), error_at(summary[_UPPER], height)
    note_error(bands.counts[mixer, shape], summary, z, height, weight, _haste(bands, mixer))
    return lower <= z <= max(upper, -height)


@inner
def _learn_variance(bands: Bands, mixer: int, parts: Parts, ratio: float, rate: float) -> None:
    """Move each weight along the likelihood's slope, its part's share · (error² / variance − 1)."""
    running, lasting, off_grid, growth, rest = _weighted_doubts(bands, mixer, parts)
    record = bands.records[mixer]
    step = 2 * rate * (ratio - 1) / (running + lasting + off_grid + growth + rest)
    for column, part in (
        (RUNNING_NOISE, running),
        (LASTING_NOISE, lasting),
        (OFF_GRID, off_grid),
        (HEIGHT, growth),
    ):
        record[column] = max(-12.0, min(record[column] + math.log1p(min(step * part, 1.0)), 20.0))
    record[OFF_GRID] = max(record[OFF_GRID], _LEAST_LOG_OFF_GRID)


@inner
def class_loss(log_chances: Floats, label: int) -> float:
    """Return half the Brier score."""
    total = 0.0
    for k in range(len(log_chances)):
        total += ((k == label) - math.exp(log_chances[k])) ** 2
    return total / 2


@inner
def _is_likeliest(scores: Floats, label: int) -> bool:
    likeliest = True
    for k in range(len(scores)):
        likeliest &= scores[k] <= scores[label]
    return likeliest
