"""The distribution of the errors, in standard deviations, as a fading histogram.

Below the mean of a target that is never negative, the error's score is (mean / σ)·log(y / mean) in
place of (y − mean) / σ. The two agree for small errors, and no quantile of it lies below 0.
"""

import math
from statistics import NormalDist
from typing import Annotated, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.settings import LEVELS

NORMAL_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
_LEVELS = np.array(LEVELS)
# A target that is never negative has errors of another shape where it is near 0. The shape changes
# where the deviation passes these shares of the mean's height above 0.
_SHAPE_EDGES = (0.3, 1.5)
_N_BINS = 128
# Bins are even in asinh(z / _FINEST), and reach to about ±70 deviations.
_FINEST, _BIN_WIDTH = 0.05, 0.125
_REFRESH, _LONGEST_MEMORY = 16, 50_000
# The Gaussian counts for as many rows as would put this many beyond a level.
_PRIOR_BEYOND = 1.0
# The bias and the factor start as if they had seen the first number of rows, and the counts fade
# as if they had seen the second.
_PRIOR_ROWS, _FADING_ROWS = 30, 20
_FACTOR_GAIN, _MOST_FACTOR, _MOST_BIAS = 8, math.exp(1.5), 20.0
# An error counts as this many deviations at most, and as more with each row that a cell has seen.
_FIRST_REACH, _REACH_GROWTH = 3.0, 0.05
# A new cell starts with this share of the last one's counts.
_INHERITED = 0.05
# A Gaussian's interval of so many deviations leaves out this share.
INTERVAL_DEVIATIONS, OUTSIDE = 1.96, 0.05
# A target is 0 in all but name below e to this power of the mean, or once it is this share lower.
_LOG_ZERO, _ALL_THE_WAY = -9, 0.999
# The histogram is mirrored from this bias on, unless this share of its targets are 0.
_LEAST_BIAS, _MOST_ZEROS = 0.3, 0.01


class Summary:
    """What a histogram says. The factor on the variance makes a Gaussian's 95% interval true."""

    quantiles: Floats = NORMAL_SCORES
    gaussian_factor: float = 1.0
    bias: float = 0.0  # In deviations.
    n_seen: float = 0.0


class Calibration(NamedTuple):
    """The histograms' `counts` (cells, shapes, bins) and `summaries` (cells, shapes)."""

    counts: Singles
    summaries: Annotated[Records, Summary]


def new_calibration(n_cells: int, *, has_intervals: bool = True) -> Calibration:
    shape = n_cells, (1 + len(_SHAPE_EDGES)) * has_intervals
    return Calibration(np.zeros((*shape, _N_BINS), np.float32), new_records(Summary, shape))


def extended(calibration: Calibration, n_cells: int) -> Calibration:
    """Return it with more cells, which start from the last ones but soon forget them."""
    longer = Calibration(*(np.concatenate([each, each[-n_cells:]]) for each in calibration))
    longer.counts[-n_cells:] *= _INHERITED
    longer.summaries["n_seen"][-n_cells:] = 0
    return longer


@inner
def shape_at(height: float, noise_share: float) -> tuple[int, float]:
    """Return which histogram holds an error, and the height that `score_of` takes.

    The mean is `height` deviations above 0, and the noise is `noise_share` of a deviation.
    """
    shape = int(_SHAPE_EDGES[0] * height < noise_share) + int(
        _SHAPE_EDGES[1] * height < noise_share
    )
    return shape, height if shape else math.inf


@inner
def score_of(z: float, height: float) -> float:
    """Return the score of an error of `z` deviations, with the mean `height` of them above 0."""
    return height * math.log(max(1 + z / height, 1e-300)) if z < 0 < height < math.inf else z


@inner
def error_at(score: float, height: float) -> float:
    """Undo `score_of`. A target that is 0 in all but name gives −∞."""
    if not score < 0 < height < math.inf:
        return score
    return height * math.expm1(score / height) if score > _LOG_ZERO * height else -math.inf


@inner
def distribute(
    summary: Summary, shape: int, mean: float, deviation: float, floor: float, quantiles: Floats
) -> float:
    """Fill `quantiles`, which may be empty, down to the `floor`. Returns the variance.

    That is never too small for them: by Cantelli's inequality, (q − mean)² ≤ σ²·p / (1 − p).
    """
    height, factor = (mean - floor) / deviation if shape else math.inf, summary.gaussian_factor
    for q in range(len(_LEVELS)):
        z, odds = error_at(summary.quantiles[q], height), _LEVELS[q] / (1 - _LEVELS[q])
        quantile = max(floor, clamp(mean + deviation * z, 1e308))
        z = (quantile - max(mean, floor)) / deviation
        factor = max(factor, z * z / odds if z > 0 else z * z * odds)
        if len(quantiles):
            quantiles[q] = quantile
    return max(1e-300, min(factor * deviation * deviation, 1e300))


@inner
def note_error(
    counts: Singles, summary: Summary, z: float, height: float, weight: float, recency: float
) -> None:
    """Count an error of `z` deviations, and now and then work out the quantiles afresh.

    A row counts in proportion to its number, to the power `recency` − 1.
    """
    # A young model's first surprises are its ignorance, and say little of the errors to come.
    if z > -_ALL_THE_WAY * height:
        z = clamp(z, _FIRST_REACH + _REACH_GROWTH * summary.n_seen)
    place = _N_BINS / 2 + math.asinh(score_of(z, height) / _FINEST) / _BIN_WIDTH
    counts[int(max(0.0, min(place, _N_BINS - 1.0)))] += weight
    summary.n_seen += 1
    rate = weight * max(1 / (summary.n_seen + _PRIOR_ROWS), 1 / _LONGEST_MEMORY)
    summary.bias += min(recency * rate, 1.0) * (clamp(z, _MOST_BIAS) - summary.bias)
    # This settles where 5% of the targets fall outside the Gaussian's 95% interval.
    factor = summary.gaussian_factor
    is_outside = z * z > INTERVAL_DEVIATIONS**2 * factor
    factor *= math.exp(min(_FACTOR_GAIN * recency * rate, 0.5) * (is_outside - OUTSIDE))
    summary.gaussian_factor = max(1 / _MOST_FACTOR, min(factor, _MOST_FACTOR))
    if summary.n_seen % _REFRESH == 0:
        _summarise(counts, summary)
        kept = 1 - _REFRESH * max(
            (recency - 1) / (summary.n_seen + _FADING_ROWS), 1 / _LONGEST_MEMORY
        )
        for at in range(_N_BINS):
            counts[at] = counts[at] * kept + 1e-20


@inner
def _summarise(counts: Singles, summary: Summary) -> None:
    total = 1e-30
    for at in range(_N_BINS):
        total += counts[at]
    # Errors that nearly all had one sign tell of a bias then, and nothing of its sign next time.
    mirrored = max(0.0, min(abs(summary.bias) - _LEAST_BIAS, 0.5))
    mirrored *= counts[0] < _MOST_ZEROS * total  # Targets of exactly 0 have no mirror image.
    at, passed = 0, 0.0
    for q in range(len(_LEVELS)):
        wanted, count = _LEVELS[q] * total, 0.0
        while True:
            count = (1 - mirrored) * counts[at] + mirrored * counts[_N_BINS - 1 - at]
            if passed + count >= wanted or at == _N_BINS - 1:
                break
            at, passed = at + 1, passed + count
        place = at + min((wanted - passed) / (count + 1e-30), 1.0)
        measured = _FINEST * math.sinh((place - _N_BINS / 2) * _BIN_WIDTH)
        beyond = total * min(_LEVELS[q], 1 - _LEVELS[q])
        summary.quantiles[q] = (beyond * measured + _PRIOR_BEYOND * NORMAL_SCORES[q]) / (
            beyond + _PRIOR_BEYOND
        )
        if q:
            summary.quantiles[q] = max(summary.quantiles[q], summary.quantiles[q - 1])
