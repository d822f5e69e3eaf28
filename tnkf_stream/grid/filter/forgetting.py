"""Forgetting that cannot wind up, and the rules that choose how much."""

import math

from tnkf_stream.arrays import Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.covariance import copy_row, observe, shrink_first
from tnkf_stream.grid.filter.layout import LEVEL, START, Layout
from tnkf_stream.grid.filter.state import (
    CURSOR,
    DIAGONAL,
    FADE,
    FADED,
    FADED_SINCE_PRIOR,
    LAST_SURPRISE,
    LOG_FADE,
    LOG_LEVEL_RATE,
    LOG_NOISE,
    MOMENTUM,
    PEAK_FADE,
    PULL_SIZE,
    RECENT_SURPRISE,
    WEIGHTS,
    Train,
)

# The level decays, so that whatever lasts ends up in the train.
_LEVEL_KEPT = 0.97
# Bounds on the level's variance for each row, as a share of the noise, and on the slow 1 − λ.
_LEVEL_RATES = (1e-7, 3.0)
_FADES = (1e-6, 3e-3)
# The mean squared surprise of the last 50 or so rows is 1 ± 0.15 unless something has changed.
_ALARM = 1.7


@inner
def fade(layout: Layout, train: Train, rate: float, projected: Singles, work: Singles) -> None:
    """Forget a share `rate` = 1 − λ of what is known.

    Dividing by λ alone lets directions that no row excites grow without bound. So no conditional
    variance may pass the prior's, and the prior is fed back in as an observation of one
    parameter after another, as fast as it fades.
    """
    weights, diagonal, scalars = train.vectors[WEIGHTS], train.vectors[DIAGONAL], train.scalars
    scalars[FADE], scalars[PEAK_FADE] = rate, max(scalars[PEAK_FADE], rate)
    if not rate:
        return
    growth = 1 / max(1 - rate, 1e-12)
    scalars[FADED] += math.log(growth)
    for p in range(LEVEL + 1, len(diagonal)):
        diagonal[p] = min(diagonal[p] * growth, 1.0)
    scalars[FADED_SINCE_PRIOR] += rate
    if scalars[FADED_SINCE_PRIOR] * layout.blocks[0, 1] < 1:
        return
    for b in range(len(layout.blocks)):
        first, size, at = layout.blocks[b, 0], layout.blocks[b, 1], layout.blocks[b, 2]
        row = int(scalars[CURSOR]) % size
        if first + row == LEVEL:
            continue
        copy_row(train.upper, at, first, size, row, projected)
        noise = 1 / (scalars[FADED_SINCE_PRIOR] * size)
        variance = observe(train.upper, at, first, size, diagonal, projected, noise, work)
        step = (layout.priors[START, first + row] - weights[first + row]) / variance
        for p in range(first, first + size):
            weights[p] += step * work[0, p]
    scalars[FADED_SINCE_PRIOR] = 0.0
    scalars[CURSOR] += 1


@inner
def drift_level(layout: Layout, train: Train, surprise: float) -> None:
    """Let the level wander, the faster the more that successive errors agree."""
    scalars = train.scalars
    agreement = surprise * scalars[LAST_SURPRISE]
    scalars[LAST_SURPRISE] = surprise
    scalars[LOG_LEVEL_RATE] = _nudged(scalars[LOG_LEVEL_RATE], agreement, _LEVEL_RATES)
    shrink_first(train.upper, layout.blocks[0, 1], train.vectors[DIAGONAL], _LEVEL_KEPT)
    train.vectors[WEIGHTS, LEVEL] *= _LEVEL_KEPT
    train.vectors[DIAGONAL, LEVEL] += math.exp(scalars[LOG_LEVEL_RATE] + scalars[LOG_NOISE])


@inner
def choose_fade(train: Train, slopes: Singles, surprise: float, deviation: float) -> float:
    """Return 1 − λ for this row.

    A filter that forgets too slowly keeps moving the same way, so its recent moves predict its
    next error: that sets the slow rate. A run of large errors adds to it at once.
    """
    scalars, momentum = train.scalars, train.vectors[MOMENTUM]
    even = odd = 0.0
    for p in range(2, len(slopes), 2):  # The level and the bias have `drift_level`.
        even += slopes[p] * momentum[p]
        odd += slopes[p + 1] * momentum[p + 1]
    carried = (even + odd) / deviation
    scalars[PULL_SIZE] += 0.02 * (carried * carried - scalars[PULL_SIZE])
    agreement = surprise * carried / math.sqrt(scalars[PULL_SIZE] + 1e-30)
    scalars[LOG_FADE] = _nudged(scalars[LOG_FADE], agreement, _FADES)
    scalars[RECENT_SURPRISE] += 0.02 * (min(surprise * surprise, 6.0) - scalars[RECENT_SURPRISE])
    burst = 0.3 * max(0.0, scalars[RECENT_SURPRISE] - _ALARM)
    return float(min(0.5, math.exp(scalars[LOG_FADE]) + burst))


@inner
def _nudged(log_rate: float, agreement: float, bounds: tuple[float, float]) -> float:
    """Raise a rate while `agreement`, which is otherwise 0 ± 1, is positive; else let it sink."""
    log_rate += 0.05 * (clamp(agreement, 3.0) - 0.02)
    return max(math.log(bounds[0]), min(log_rate, math.log(bounds[1])))
