"""Forgetting that cannot wind up, and the rules that choose how much."""

import math

from tnkf_stream.arrays import Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.layout import LEVEL, START, Layout
from tnkf_stream.grid.filter.state import DIAGONAL, MOMENTUM, WEIGHTS, Train
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.covariance import copy_row, observe, shrink_first

# The level decays, so that whatever lasts ends up in the train.
_LEVEL_KEPT = 0.97
# Bounds on the level's variance for each row, as a share of the noise, and on the slow 1 − λ.
_LEVEL_RATES = (1e-7, 3.0)
_FADES = (1e-6, 3e-3)
# The mean squared surprise of the last 50 or so rows is 1 ± 0.15 unless something has changed.
_RECENT_RATE, _ALARM = 0.02, 1.7
# One row adds this much to that mean at most, and each unit above the alarm adds this much fade.
_MOST_SQUARE, _BURST_GAIN, _MOST_FADE = 6.0, 0.3, 0.5
# A log rate moves by this share of the agreement, which has to outweigh a slow sinking.
_NUDGE, _SINKING, _MOST_AGREEMENT = 0.05, 0.02, 3.0


@inner
def fade(layout: Layout, train: Train, rate: float, projected: Singles, work: Singles) -> None:
    """Forget a share `rate` = 1 − λ of what is known.

    Dividing by λ alone lets directions that no row excites grow without bound. So no conditional
    variance may pass the prior's, and the prior is fed back in as an observation of one
    parameter after another, as fast as it fades.
    """
    weights, diagonal, status = train.vectors[WEIGHTS], train.vectors[DIAGONAL], train.status[0]
    status.fade, status.peak_fade = rate, max(status.peak_fade, rate)
    if not rate:
        return
    growth = 1 / max(1 - rate, 1e-12)
    status.faded += math.log(growth)
    for p in range(LEVEL + 1, len(diagonal)):
        diagonal[p] = min(diagonal[p] * growth, 1.0)
    status.faded_since_prior += rate
    if status.faded_since_prior * layout.blocks[0, 1] < 1:
        return
    for b in range(len(layout.blocks)):
        first, size, at = layout.blocks[b, 0], layout.blocks[b, 1], layout.blocks[b, 2]
        row = int(status.cursor) % size
        if first + row == LEVEL:
            continue
        copy_row(train.upper, at, first, size, row, projected)
        noise = 1 / (status.faded_since_prior * size)
        variance = observe(train.upper, at, first, size, diagonal, projected, noise, work)
        step = (layout.priors[START, first + row] - weights[first + row]) / variance
        for p in range(first, first + size):
            weights[p] += step * work[0, p]
    status.faded_since_prior = 0.0
    status.cursor += 1


@inner
def drift_level(layout: Layout, train: Train, surprise: float) -> None:
    """Let the level wander, the faster the more that successive errors agree."""
    status = train.status[0]
    agreement = surprise * status.last_surprise
    status.last_surprise = surprise
    status.log_level_rate = _nudged(status.log_level_rate, agreement, _LEVEL_RATES)
    shrink_first(train.upper, layout.blocks[0, 1], train.vectors[DIAGONAL], _LEVEL_KEPT)
    train.vectors[WEIGHTS, LEVEL] *= _LEVEL_KEPT
    train.vectors[DIAGONAL, LEVEL] += math.exp(status.log_level_rate + status.log_noise)


@inner
def choose_fade(train: Train, slopes: Singles, surprise: float, deviation: float) -> float:
    """Return 1 − λ for this row.

    A filter that forgets too slowly keeps moving the same way, so its recent moves predict its
    next error: that sets the slow rate. A run of large errors adds to it at once.
    """
    status, momentum = train.status[0], train.vectors[MOMENTUM]
    even = odd = 0.0
    for p in range(2, len(slopes), 2):  # The level and the bias have `drift_level`.
        even += slopes[p] * momentum[p]
        odd += slopes[p + 1] * momentum[p + 1]
    carried = (even + odd) / deviation
    status.momentum_square += _RECENT_RATE * (carried * carried - status.momentum_square)
    agreement = surprise * carried / math.sqrt(status.momentum_square + 1e-30)
    status.log_slow_fade = _nudged(status.log_slow_fade, agreement, _FADES)
    square = min(surprise * surprise, _MOST_SQUARE)
    status.recent_surprise += _RECENT_RATE * (square - status.recent_surprise)
    burst = _BURST_GAIN * max(0.0, status.recent_surprise - _ALARM)
    return float(min(_MOST_FADE, math.exp(status.log_slow_fade) + burst))


@inner
def _nudged(log_rate: float, agreement: float, bounds: tuple[float, float]) -> float:
    """Raise a rate while `agreement`, which is otherwise 0 ± 1, is positive; else let it sink."""
    log_rate += _NUDGE * (clamp(agreement, _MOST_AGREEMENT) - _SINKING)
    return max(math.log(bounds[0]), min(log_rate, math.log(bounds[1])))
