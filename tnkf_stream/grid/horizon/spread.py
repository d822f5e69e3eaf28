"""The distribution of the errors, in standard deviations, as a fading histogram."""

import math
from statistics import NormalDist

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.settings import LEVELS

NORMAL_SCORES = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
_LEVELS = np.array(LEVELS)
# A summary holds the quantile at each level, and then these.
GAUSSIAN_FACTOR, N_SEEN, SUMMARY_SIZE = range(len(LEVELS), len(LEVELS) + 3)
N_BINS = 128
# Bins are even in asinh(z / _FINEST), and reach to about ±70 deviations.
_FINEST, _BIN_WIDTH = 0.05, 0.125
_CENTRES = _FINEST * np.sinh((np.arange(N_BINS) + 0.5 - N_BINS / 2) * _BIN_WIDTH)
_REFRESH = 16
_LONGEST_MEMORY = 30_000
# The Gaussian counts for as many rows as would put this many beyond a level.
_PRIOR_BEYOND = 1.0
_MOST_FACTOR = math.exp(1.5)


def gaussian_summary(factor: float = 1.0) -> Floats:
    return np.append(math.sqrt(factor) * NORMAL_SCORES, [factor, 0.0])


@inner
def note_error(counts: Singles, summary: Floats, z: float, weight: float) -> None:
    """Count a standardised error, and now and then work out the summary afresh."""
    place = N_BINS / 2 + math.asinh(z / _FINEST) / _BIN_WIDTH
    counts[int(max(0.0, min(place, N_BINS - 1.0)))] += weight
    summary[N_SEEN] += 1
    if summary[N_SEEN] % _REFRESH == 0:
        _summarise(counts, summary)
        kept = 1 - _REFRESH * max(1.5 / (summary[N_SEEN] + 200), 1 / _LONGEST_MEMORY)
        for at in range(N_BINS):
            counts[at] = counts[at] * kept + 1e-20


@inner
def _summarise(counts: Singles, summary: Floats) -> None:
    total = centre = 0.0
    for at in range(N_BINS):
        total += counts[at]
        centre += counts[at] * _CENTRES[at]
    # Errors that nearly all had one sign tell of a bias then, and nothing of its sign next time.
    mirrored = 0.5 * max(0.0, min(2 * abs(centre / total) - 0.4, 1.0))
    at, passed = 0, 0.0
    for q in range(len(_LEVELS)):
        wanted, count = _LEVELS[q] * total, 0.0
        while True:
            count = (1 - mirrored) * counts[at] + mirrored * counts[N_BINS - 1 - at]
            if passed + count >= wanted or at == N_BINS - 1:
                break
            at, passed = at + 1, passed + count
        summary[q] = _with_prior(
            _at(at, wanted - passed, count),
            NORMAL_SCORES[q],
            total * min(_LEVELS[q], 1 - _LEVELS[q]),
        )
        if q:
            summary[q] = max(summary[q], summary[q - 1])
    at, passed = N_BINS // 2, 0.0
    while at < N_BINS - 1 and passed + counts[at] + counts[N_BINS - 1 - at] < 0.95 * total:
        at, passed = at + 1, passed + counts[at] + counts[N_BINS - 1 - at]
    reach = _at(at, 0.95 * total - passed, counts[at] + counts[N_BINS - 1 - at])
    factor = (_with_prior(reach, 1.96, 0.05 * total) / 1.96) ** 2
    summary[GAUSSIAN_FACTOR] = max(1 / _MOST_FACTOR, min(factor, _MOST_FACTOR))


@inner
def _at(place: int, part: float, count: float) -> float:
    """Return the error that lies `part` of `count` through a bin."""
    return _FINEST * math.sinh((place + min(part / (count + 1e-30), 1.0) - N_BINS / 2) * _BIN_WIDTH)


@inner
def _with_prior(measured: float, gaussian: float, beyond: float) -> float:
    return (beyond * measured + _PRIOR_BEYOND * gaussian) / (beyond + _PRIOR_BEYOND)
