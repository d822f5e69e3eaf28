"""The noise of a numeric target: log R = log R₀ + slopes · (two shapes of f, the basis values)."""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.state import (
    LOG_NOISE,
    NOISE_CENTRES,
    NOISE_SLOPES,
    RECENT_ERROR,
    SHARE_AT_CENTRE,
    STEPS,
    Train,
)

# Relative to the target's variance. Below it, rounding in float32 would be the noise.
_LOG_FLOOR = math.log(1e-10)
_LOG_RARE_FLOOR = math.log(0.3)
_RARE_REACH = 40.0
_RATE = 0.005
_SLOPE_RATE = 0.02
_SLOPE_DECAY = 4e-5


@inner
def has_rare_events(train: Train) -> bool:
    """Say whether the target is nearly always the same, as claims are nearly always 0."""
    return bool(train.scalars[SHARE_AT_CENTRE] > 0.9)


@inner
def least_reach(train: Train) -> float:
    """Return the size up to which no error is an outlier, in units of the standardised target."""
    return _RARE_REACH if has_rare_events(train) else 0.0


@inner
def local_noise(train: Train, values: Floats, mean: float) -> float:
    """Return the learned noise variance at a row."""
    total = 0.0
    for j in range(train.noise.shape[1]):
        total += train.noise[NOISE_SLOPES, j] * _regressor(values, mean, j)
    return math.exp(train.scalars[LOG_NOISE] + clamp(total, 6.0))


@inner
def learn_noise(
    train: Train, values: Floats, mean: float, error: float, variance: float, weight: float
) -> None:
    """Step along the likelihood's gradient, error² / variance − 1, given the clipped error."""
    scalars, noise = train.scalars, train.noise
    excess = weight * (min(error * error / variance, 1e4) - 1)
    # Rare events hold all the variance, which a quick estimate would lose between two of them.
    caution = 0.05 if has_rare_events(train) else 1.0
    rate = max(caution * _RATE, 1 / (scalars[STEPS] + 10))
    # After a quiet spell the gradient alone is too slow, and the filter would chase the noise.
    scalars[RECENT_ERROR] += 0.02 * min(weight, 1.0) * (error * error - scalars[RECENT_ERROR])
    floor = max(
        _LOG_RARE_FLOOR if caution < 1 else _LOG_FLOOR,
        math.log(0.03 * scalars[RECENT_ERROR] + 1e-300),
    )
    log_noise = scalars[LOG_NOISE] + math.log1p(max(rate * excess, -0.5))
    scalars[LOG_NOISE] = max(floor, min(log_noise, 50.0))
    size = 1.0
    for j in range(noise.shape[1]):
        size += (_regressor(values, mean, j) - noise[NOISE_CENTRES, j]) ** 2
    step = _SLOPE_RATE * clamp(caution * excess, 15.0) / size
    for j in range(noise.shape[1]):
        # Only what varies from row to row moves a slope, so a stuck input winds nothing up.
        unusual = _regressor(values, mean, j) - noise[NOISE_CENTRES, j]
        noise[NOISE_SLOPES, j] += step * unusual - _SLOPE_DECAY * noise[NOISE_SLOPES, j]
        noise[NOISE_CENTRES, j] += 0.03 * unusual


@inner
def _regressor(values: Floats, mean: float, j: int) -> float:
    """Return what slope j multiplies."""
    if j >= 2:
        return float(clamp(values[j - 1], 2.0))
    squashed = 1.7 * mean / (1 + abs(mean) / 3)
    return squashed if j == 0 else abs(squashed) - 1
