"""The distribution of the errors, in standard deviations, as a fading histogram.

Below the mean of a target that is never negative, the error's score is (mean / σ)·log(y / mean) in
place of (y − mean) / σ. The two agree for small errors, and no quantile of it lies below 0.
"""

import math
from statistics import NormalDist

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.settings import LEVELS

NORMAL_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
_LEVELS = np.array(LEVELS)
# A summary holds the quantile at each level, and then these.
# The factor on the variance makes a Gaussian's 95% interval true, and the bias is in deviations.
GAUSSIAN_FACTOR, BIAS, N_SEEN = range(len(LEVELS), len(LEVELS) + 3)
N_BINS = 128
# Bins are even in asinh(z / _FINEST), and reach to about ±70 deviations.
_FINEST, _BIN_WIDTH = 0.05, 0.125
_REFRESH = 16
_LONGEST_MEMORY = 50_000
# The Gaussian counts for as many rows as would put this many beyond a level.
_PRIOR_BEYOND = 1.0
_MOST_FACTOR = math.exp(1.5)


def gaussian_summary(factor: float = 1.0) -> Floats:
    return np.append(math.sqrt(factor) * NORMAL_SCORES, [factor, 0.0, 0.0])


@inner
def score_of(z: float, height: float) -> float:
    """Return the score of an error of `z` deviations, with the mean `height` of them above 0."""
    return height * math.log(max(1 + z / height, 1e-300)) if z < 0 < height < math.inf else z


@inner
def error_at(score: float, height: float) -> float:
    """Undo `score_of`. A target that is 0 in all but name gives −∞."""
    if not score < 0 < height < math.inf:
        return score
    return height * math.expm1(score / height) if score > -9 * height else -math.inf


@inner
def note_error(
    counts: Singles, summary: Floats, z: float, height: float, weight: float, haste: float
) -> None:
    """Count an error of `z` deviations, and now and then work out the quantiles afresh.

    A row counts in proportion to its number, to the power `haste` − 1.
    """
    place = N_BINS / 2 + math.asinh(score_of(z, height) / _FINEST) / _BIN_WIDTH
    counts[int(max(0.0, min(place, N_BINS - 1.0)))] += weight
    summary[N_SEEN] += 1
    rate = weight * max(1 / (summary[N_SEEN] + 30), 1 / _LONGEST_MEMORY)
    summary[BIAS] += min(haste * rate, 1.0) * (clamp(z, 20.0) - summary[BIAS])
    # This settles where 5% of the targets fall outside the Gaussian's 95% interval.
    factor = summary[GAUSSIAN_FACTOR]
    factor *= math.exp(min(8 * haste * rate, 0.5) * ((z * z > 1.96**2 * factor) - 0.05))
    summary[GAUSSIAN_FACTOR] = max(1 / _MOST_FACTOR, min(factor, _MOST_FACTOR))
    if summary[N_SEEN] % _REFRESH == 0:
        _summarise(counts, summary)
        kept = 1 - _REFRESH * max((haste - 1) / (summary[N_SEEN] + 200), 1 / _LONGEST_MEMORY)
        for at in range(N_BINS):
            counts[at] = counts[at] * kept + 1e-20


@inner
def _summarise(counts: Singles, summary: Floats) -> None:
    total = 1e-30
    for at in range(N_BINS):
        total += counts[at]
    # Errors that nearly all had one sign tell of a bias then, and nothing of its sign next time.
    mirrored = 0.5 * max(0.0, min(2 * abs(summary[BIAS]) - 0.6, 1.0))
    mirrored *= counts[0] < 0.01 * total  # Targets of exactly 0 have no mirror image.
    at, passed = 0, 0.0
    for q in range(len(_LEVELS)):
        wanted, count = _LEVELS[q] * total, 0.0
        while True:
            count = (1 - mirrored) * counts[at] + mirrored * counts[N_BINS - 1 - at]
            if passed + count >= wanted or at == N_BINS - 1:
                break
            at, passed = at + 1, passed + count
        place = at + min((wanted - passed) / (count + 1e-30), 1.0)
        measured = _FINEST * math.sinh((place - N_BINS / 2) * _BIN_WIDTH)
        beyond = total * min(_LEVELS[q], 1 - _LEVELS[q])
        summary[q] = (beyond * measured + _PRIOR_BEYOND * NORMAL_SCORES[q]) / (
            beyond + _PRIOR_BEYOND
        )
        if q:
            summary[q] = max(summary[q], summary[q - 1])
