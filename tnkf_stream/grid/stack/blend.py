"""One band's answer for a row, and what the band learns from the row's target.

    answer = lasting + w · (running − lasting, recent errors of lasting)

For a classifier these are log probabilities, lasting is a term too, and a softmax follows. A
regressor's variance is a weighted sum of the two models' noise and of the mean's square, plus the
variance that needs no weight. All is in the running model's standardised units.
"""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.outliers import clip_outlier
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.regression import (
    N_VARIANTS,
    Update,
    learn_class,
    learn_number,
    log_softmax,
    mix,
)
from tnkf_stream.grid.settings import LEVELS
from tnkf_stream.grid.stack.bands import (
    FAR,
    FIRST_NEARBY,
    LASTING,
    NEXT,
    RUNNING,
    Bands,
    errors_run_on,
)
from tnkf_stream.grid.stack.calibration import error_at, note_error, shape_at

_LOWER, _UPPER = LEVELS.index(0.025), LEVELS.index(0.975)
# At the next row the running model knows how good it is, and after a change only it is right. So
# the lasting one, with or without its recent errors, counts as this many deviations off at most.
# What lies beyond that has a weight of its own.
_TRUST = 3.0
_MOST_LOG_ODDS = 8.0
# A record remembers 50,000 rows at most, and the variance's weights at least 20.
_SLOWEST_RATE, _FASTEST_RATE, _LOG_WEIGHTS = 2e-5, 0.05, (-12.0, 20.0)
# Past this band, a series' errors come in a few long episodes.
_EPISODIC_BAND = NEXT + 3
# However well the edge of the sample has gone so far, what lies far beyond it is unknown.
_LEAST_LOG_OFF_GRID = -3.5
# The usual height, and the usual variance, count as at least these shares of a row's own.
_LEAST_HEIGHT_SHARE, _LEAST_USUAL_SHARE = 1e-3, 0.01


class Variances(NamedTuple):
    """The estimates of a row's variance. `sparse` is about rare levels and features.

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


class Estimates(NamedTuple):
    """What the `running` and the `lasting` model say of a row, each (outputs,).

    `terms` (outputs, terms) has the recent errors, and `scores` (outputs,) is room for the answer.
    `zero` is where a target of 0 lies if none has been below it, and otherwise −∞.
    """

    running: Floats
    lasting: Floats
    terms: Floats
    scores: Floats
    variances: Variances
    zero: float
    has_lasting: bool
    classifies: bool


@inner
def blend(bands: Bands, cell: int, estimates: Estimates) -> None:
    """Fill the estimates' `scores`."""
    is_next, variances = cell // N_VARIANTS == NEXT, estimates.variances
    # The train's own variance is left out, since a query for the mean does not work it out.
    variance = variances.running_noise + variances.running_missing + variances.sparse
    reach = _MOST_LOG_ODDS if estimates.classifies else _TRUST * math.sqrt(variance)
    for k in range(len(estimates.scores)):
        terms, gap = estimates.terms[k], estimates.running[k] - estimates.lasting[k]
        terms[RUNNING] = clamp(gap, reach) if is_next or estimates.classifies else gap
        estimates.scores[k] = (
            estimates.running[k] - terms[RUNNING] if is_next else estimates.lasting[k]
        )
        terms[LASTING] = (
            estimates.scores[k] * estimates.has_lasting
            if estimates.classifies
            else terms[RUNNING] - gap
        )
        if is_next and not estimates.classifies:
            for h in range(FIRST_NEARBY, len(terms)):
                terms[h] = clamp(terms[h] - gap, reach) + terms[RUNNING]
    mix(bands.blends.weights[cell], estimates.terms, estimates.scores)
    if estimates.classifies:
        log_softmax(estimates.scores)


@inner
def running_variance(variances: Variances) -> float:
    return (
        variances.running_noise
        + variances.running_model
        + variances.running_missing
        + variances.sparse
    )


@inner
def _squared_height(cell: int, estimates: Estimates) -> float:
    mean = estimates.lasting[0] if cell // N_VARIANTS == FAR else estimates.scores[0]
    return float(max(mean - estimates.zero, 0.0) ** 2) if estimates.zero > -math.inf else 0.0


@inner
def _weighted_variances(
    bands: Bands, cell: int, estimates: Estimates
) -> tuple[float, float, float, float, float]:
    """Return the four parts of the variance that have learned weights, and the rest."""
    record, band, variances = bands.records[cell], cell // N_VARIANTS, estimates.variances
    # The errors of counts and prices grow with their mean.
    height = _squared_height(cell, estimates) if record.usual_height else 0.0
    growth = record.loss * height / (record.usual_height + _LEAST_HEIGHT_SHARE * height + 1e-300)
    share = 1.0 if band == NEXT else max(0.0, min(bands.blends.weights[cell, RUNNING], 1.0))
    running = variances.running_noise
    lasting = variances.lasting_noise
    off_grid = variances.off_grid
    if band == FAR:
        running = lasting
    elif band == NEXT:  # Here the lasting model's noise only steadies the running one's.
        lasting, off_grid = min(lasting, 2 * running), 0.0
    own = share**2 * (variances.running_model + variances.running_missing)
    return (
        math.exp(record.log_running_noise) * running,
        math.exp(record.log_lasting_noise) * lasting,
        math.exp(record.log_off_grid) * off_grid,
        math.exp(record.log_growth) * growth,
        own + (1 - share**2) * variances.lasting_missing + variances.sparse,
    )


@inner
def variance_of(bands: Bands, cell: int, estimates: Estimates) -> float:
    running, lasting, off_grid, growth, rest = _weighted_variances(bands, cell, estimates)
    return running + lasting + off_grid + growth + rest


@inner
def tempered(variance: float, usual: float) -> float:
    """Return the variance by which a cell weighs a row. Noisy rows hold most of the error."""
    return math.sqrt(variance * max(usual, _LEAST_USUAL_SHARE * variance))


@inner
def shape_of(estimates: Estimates, deviation: float) -> tuple[int, float]:
    """Return which histogram holds the row's error, and the `height` that `score_of` takes."""
    # What missing features add to the variance leaves the shape of the noise as it is.
    own = math.sqrt(max(0.0, 1 - estimates.variances.lasting_missing / deviation**2))
    return shape_at((estimates.scores[0] - estimates.zero) / deviation, own)


@inner
def _recency(bands: Bands, cell: int) -> float:
    """Return how much later rows count for more: with 2 in proportion, and with 1 not at all.

    A model improves, so its early errors mislead. But far ahead on a series, the errors come in a
    few long episodes, and none of them can be spared.
    """
    band = cell // N_VARIANTS
    return 1.0 if (band == FAR or band > _EPISODIC_BAND) and errors_run_on(bands) else 2.0


@inner
def record_rate(bands: Bands, cell: int, weight: float) -> float:
    """Return the share of a band's running means that a row takes."""
    recency = _recency(bands, cell)
    return float(
        min(weight * recency * max(1 / (bands.blends.seen[cell] + recency), _SLOWEST_RATE), 1.0)
    )


@inner
def learn_band(
    bands: Bands, cell: int, estimates: Estimates, target: float, update: Update
) -> float:
    """After `blend`, learn from the standardised target or the class number. Returns the loss."""
    record, rate = bands.records[cell], record_rate(bands, cell, update.weight)
    has_weights = estimates.has_lasting and cell // N_VARIANTS != FAR
    if estimates.classifies:
        loss = class_loss(estimates.scores, int(target))
        hit = _is_likeliest(estimates.scores, int(target))
        if has_weights:
            learn_class(bands.blends, cell, estimates.terms, estimates.scores, int(target), update)
    else:
        variance, error = variance_of(bands, cell, estimates), target - estimates.scores[0]
        deviation = math.sqrt(variance)
        hit = _learn_shape(bands, cell, estimates, error / deviation, deviation, update.weight)
        # A target that one of the models foresaw is no outlier.
        least = max(estimates.variances.least_reach, abs(estimates.terms[0, LASTING]))
        error = clip_outlier(
            bands.tails[cell // N_VARIANTS], error, deviation, least, update.weight
        )
        loss = error * error
        _learn_variance(bands, cell, estimates, loss / variance, min(rate, _FASTEST_RATE))
        share = rate if record.usual_height else 1.0
        record.usual_height += share * (_squared_height(cell, estimates) - record.usual_height)
        if has_weights:
            variance = tempered(variance, record.loss)
            learn_number(bands.blends, cell, estimates.terms[0], error, variance, update)
    bands.blends.seen[cell] += not has_weights  # A cell that learns counts the row itself.
    record.hits += rate * (hit - record.hits)
    return loss


@inner
def _learn_shape(
    bands: Bands, cell: int, estimates: Estimates, z: float, deviation: float, weight: float
) -> bool:
    """Count an error of `z` deviations, and say whether it lay inside the 95% interval."""
    shape, height = shape_of(estimates, deviation)
    summary = bands.calibration.summaries[cell, shape]
    lower = error_at(summary.quantiles[_LOWER], height)
    upper = error_at(summary.quantiles[_UPPER], height)
    note_error(
        bands.calibration.counts[cell, shape], summary, z, height, weight, _recency(bands, cell)
    )
    return lower <= z <= max(upper, -height)


@inner
def _learn_variance(
    bands: Bands, cell: int, estimates: Estimates, ratio: float, rate: float
) -> None:
    """Move each weight along the likelihood's slope, its part's share · (error² / variance − 1)."""
    running, lasting, off_grid, growth, rest = _weighted_variances(bands, cell, estimates)
    record = bands.records[cell]
    step = 2 * rate * (ratio - 1) / (running + lasting + off_grid + growth + rest)
    record.log_running_noise = _moved(record.log_running_noise, step * running)
    record.log_lasting_noise = _moved(record.log_lasting_noise, step * lasting)
    record.log_off_grid = max(_moved(record.log_off_grid, step * off_grid), _LEAST_LOG_OFF_GRID)
    record.log_growth = _moved(record.log_growth, step * growth)


@inner
def _moved(log_weight: float, share: float) -> float:
    return max(_LOG_WEIGHTS[0], min(log_weight + math.log1p(min(share, 1.0)), _LOG_WEIGHTS[1]))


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
