"""The noise of a numeric target: log R = log R₀ + slopes · (two shapes of f, the basis values)."""

import math

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.state import NOISE_CENTRES, NOISE_SLOPES, Train
from tnkf_stream.grid.kernels.clamping import clamp

# R₀ follows about the last 200 rows, and starts as if it had seen ten.
_RATE, _PRIOR_ROWS = 0.005, 10
# Relative to the target's variance. Below it, rounding in float32 would be the noise.
_LOG_FLOOR = math.log(1e-10)
# After a quiet spell the gradient alone is too slow, and the filter would chase the noise. So R₀
# is at least this share of the mean squared error of the last 50 rows.
_RECENT_SHARE, _RECENT_RATE = 0.03, 0.02
# The slopes decay where no row supports them, and together move R by e⁶ at most.
_SLOPE_RATE, _SLOPE_DECAY, _CENTRE_RATE, _MOST_SLOPE, _MOST_EXCESS = 0.02, 4e-5, 0.03, 6.0, 15.0
# Where this share of the last 500 targets are the same, the rest are rare events. They hold all the
# variance, which a quick estimate would lose between two of them, and they are no outliers.
_RARE_SHARE, _SHARE_RATE, _RARE_CAUTION, _RARE_REACH = 0.9, 0.002, 0.05, 40.0
_LOG_RARE_FLOOR = math.log(0.3)
# The slopes see f scaled to a mean size of about 1, and squashed beyond this many spreads. They see
# a basis value up to the last number.
_MEAN_GAIN, _MEAN_REACH, _MOST_VALUE = 1.7, 3, 2.0


@inner
def note_target(train: Train, target: float) -> None:
    status = train.status[0]
    rate = max(_SHARE_RATE, 1 / (status.steps + 2))
    status.share_at_centre += rate * ((target == 0) - status.share_at_centre)


@inner
def has_rare_events(train: Train) -> bool:
    """Say whether the target is nearly always the same, as claims are nearly always 0."""
    return bool(train.status[0].share_at_centre > _RARE_SHARE)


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
    return math.exp(train.status[0].log_noise + clamp(total, _MOST_SLOPE))


@inner
def learn_noise(
    train: Train, values: Floats, mean: float, error: float, variance: float, weight: float
) -> None:
    """Step along the likelihood's gradient, error² / variance − 1, given the clipped error."""
    status, noise = train.status[0], train.noise
    excess = weight * (min(error * error / variance, 1e4) - 1)
    caution = _RARE_CAUTION if has_rare_events(train) else 1.0
    rate = max(caution * _RATE, 1 / (status.steps + _PRIOR_ROWS))
    status.recent_error += _RECENT_RATE * min(weight, 1.0) * (error * error - status.recent_error)
    floor = max(
        _LOG_RARE_FLOOR if caution < 1 else _LOG_FLOOR,
        math.log(_RECENT_SHARE * status.recent_error + 1e-300),
    )
    log_noise = status.log_noise + math.log1p(max(rate * excess, -0.5))
    status.log_noise = max(floor, min(log_noise, 50.0))
    size = 1.0
    for j in range(noise.shape[1]):
        size += (_regressor(values, mean, j) - noise[NOISE_CENTRES, j]) ** 2
    step = _SLOPE_RATE * clamp(caution * excess, _MOST_EXCESS) / size
    for j in range(noise.shape[1]):
        # Only what varies from row to row moves a slope, so a stuck input winds nothing up.
        unusual = _regressor(values, mean, j) - noise[NOISE_CENTRES, j]
        noise[NOISE_SLOPES, j] += step * unusual - _SLOPE_DECAY * noise[NOISE_SLOPES, j]
        noise[NOISE_CENTRES, j] += _CENTRE_RATE * unusual


@inner
def _regressor(values: Floats, mean: float, j: int) -> float:
    """Return what slope j multiplies: a bounded f, its size, or a bounded basis value."""
    if j >= 2:
        return float(clamp(values[j - 1], _MOST_VALUE))
    squashed = _MEAN_GAIN * mean / (1 + abs(mean) / _MEAN_REACH)
    return squashed if j == 0 else abs(squashed) - 1
