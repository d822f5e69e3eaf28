"""The noise: its variance as a log-linear function of the row, and which errors count as wild."""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.state import (
    HIGH_ERRORS,
    LOG_NOISE,
    LOW_ERRORS,
    NOISE_CENTRES,
    NOISE_SLOPES,
    RECENT_ERROR,
    STEPS,
    Train,
)

# Relative to the target's variance. Below it, rounding in float32 would be the noise.
_LOG_FLOOR = math.log(1e-10)
# An error of this many deviations of the target is never taken at face value.
_WILD = 12.0
_SLOPE_RATE = 0.02
_SLOPE_DECAY = 4e-5


@inner
def local_noise(train: Train, values: Floats, mean: float) -> float:
    """Return the learned noise variance at a row."""
    total = 0.0
    for j in range(train.noise.shape[1]):
        total += train.noise[NOISE_SLOPES, j] * _clue(values, mean, j)
    return math.exp(train.scalars[LOG_NOISE] + max(-6.0, min(total, 6.0)))


@inner
def tame(train: Train, error: float, deviation: float) -> float:
    """Cut an error down to four deviations (Huber's rule), unless it is part of a skewed tail.

    Large errors that keep coming on one side, as with rare claims, belong in the mean. An error
    that dwarfs the target's whole spread is ignored.
    """
    if abs(error) > 100 * max(deviation, 1.0):
        return 0.0
    scalars = train.scalars
    in_tail = 3 * deviation < abs(error) < _WILD
    scalars[HIGH_ERRORS] = 0.999 * scalars[HIGH_ERRORS] + (in_tail and error > 0)
    scalars[LOW_ERRORS] = 0.999 * scalars[LOW_ERRORS] + (in_tail and error < 0)
    lean = math.copysign(1.0, error) * (scalars[HIGH_ERRORS] - scalars[LOW_ERRORS])
    if in_tail and lean > 0.55 * (scalars[HIGH_ERRORS] + scalars[LOW_ERRORS] + 3):
        return error
    return max(-4 * deviation, min(error, 4 * deviation))


@inner
def learn_noise(train: Train, values: Floats, mean: float, error: float, variance: float) -> None:
    """Take one step along the likelihood's gradient, given the tamed error and its variance."""
    scalars, noise = train.scalars, train.noise
    excess = min(error * error / variance, 100.0) - 1
    rate = max(0.005, 1 / (scalars[STEPS] + 10))
    # After a quiet spell the gradient alone is too slow, and the filter would chase the noise.
    scalars[RECENT_ERROR] += 0.02 * (error * error - scalars[RECENT_ERROR])
    floor = max(_LOG_FLOOR, math.log(0.03 * scalars[RECENT_ERROR] + 1e-300))
    scalars[LOG_NOISE] = max(floor, min(scalars[LOG_NOISE] + math.log1p(rate * excess), 50.0))
    size = 1.0
    for j in range(noise.shape[1]):
        size += (_clue(values, mean, j) - noise[NOISE_CENTRES, j]) ** 2
    step = _SLOPE_RATE * min(excess, 15.0) / size
    for j in range(noise.shape[1]):
        # Only what varies from row to row moves a slope, so a stuck input winds nothing up.
        unusual = _clue(values, mean, j) - noise[NOISE_CENTRES, j]
        noise[NOISE_SLOPES, j] += step * unusual - _SLOPE_DECAY * noise[NOISE_SLOPES, j]
        noise[NOISE_CENTRES, j] += 0.03 * unusual


@inner
def _clue(values: Floats, mean: float, j: int) -> float:
    """Return what noise slope j multiplies: two shapes of the prediction, then the bases."""
    if j >= 2:
        return float(max(-2.0, min(values[j - 1], 2.0)))
    squashed = 1.7 * mean / (1 + abs(mean) / 3)
    return squashed if j == 0 else abs(squashed) - 1
