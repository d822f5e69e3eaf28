"""The noise of a numeric target: log R = log R₀ + slopes · (two shapes of f, the basis values)."""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.outliers import tail_reach
from tnkf_stream.grid.filter.state import (
    LOG_NOISE,
    NOISE_CENTRES,
    NOISE_SLOPES,
    RECENT_ERROR,
    STEPS,
    Train,
)

# Relative to the target's variance. Below it, rounding in float32 would be the noise.
_LOG_FLOOR = math.log(1e-10)
_RATE = 0.005
_SLOPE_RATE = 0.02
_SLOPE_DECAY = 4e-5


@inner
def local_noise(train: Train, values: Floats, mean: float) -> float:
    """Return the learned noise variance at a row."""
    total = 0.0
    for j in range(train.noise.shape[1]):
        total += train.noise[NOISE_SLOPES, j] * _regressor(values, mean, j)
    return math.exp(train.scalars[LOG_NOISE] + max(-6.0, min(total, 6.0)))


@inner
def learn_noise(
    train: Train, values: Floats, mean: float, error: float, variance: float, weight: float
) -> None:
    """Step along the likelihood's gradient, error² / variance − 1, given the clipped error."""
    scalars, noise = train.scalars, train.noise
    excess = weight * (min(error * error / variance, 1e4) - 1)
    # Where rare errors hold most of the variance, it takes longer to measure.
    tail = max(tail_reach(train.tails, 0), tail_reach(train.tails, 1)) ** 2
    rarity = max(1.0, min(tail / (900 * math.exp(scalars[LOG_NOISE])), 10.0))
    rate = max(_RATE / rarity, 1 / (scalars[STEPS] + 10))
    # After a quiet spell the gradient alone is too slow, and the filter would chase the noise.
    scalars[RECENT_ERROR] += 0.02 * min(weight, 1.0) * (error * error - scalars[RECENT_ERROR])
    floor = max(_LOG_FLOOR, math.log(0.03 * scalars[RECENT_ERROR] + 1e-300))
    log_noise = scalars[LOG_NOISE] + math.log1p(max(rate * excess, -0.5))
    scalars[LOG_NOISE] = max(floor, min(log_noise, 50.0))
    size = 1.0
    for j in range(noise.shape[1]):
        size += (_regressor(values, mean, j) - noise[NOISE_CENTRES, j]) ** 2
    step = _SLOPE_RATE * max(-15.0, min(excess, 15.0)) / size
    for j in range(noise.shape[1]):
        # Only what varies from row to row moves a slope, so a stuck input winds nothing up.
        unusual = _regressor(values, mean, j) - noise[NOISE_CENTRES, j]
        noise[NOISE_SLOPES, j] += step * unusual - _SLOPE_DECAY * noise[NOISE_SLOPES, j]
        noise[NOISE_CENTRES, j] += 0.03 * unusual


@inner
def _regressor(values: Floats, mean: float, j: int) -> float:
    """Return what slope j multiplies."""
    if j >= 2:
        return float(max(-2.0, min(values[j - 1], 2.0)))
    squashed = 1.7 * mean / (1 + abs(mean) / 3)
    return squashed if j == 0 else abs(squashed) - 1
