"""Tells a lone spike, which must do no harm, from a long tail, which belongs in the mean."""

import math

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp

# A tail is real once this many errors have reached into it.
WITNESSES = 3
_KEPT = 0.9999


def new_tails() -> Floats:
    """Return room for the largest recent errors above 0 and below it, the largest first."""
    return np.zeros((2, WITNESSES))


@inner
def voice_of(weight: float) -> float:
    """Return the factor on a row's error before it is judged: a light row is a noisy one."""
    return math.sqrt(min(weight, 1.0))


@inner
def reach_of(tails: Floats, side: int, deviation: float, least: float) -> float:
    """Return four deviations (Huber's rule), `least`, or the reach of one side's tail.

    Where both sides are alike, clipping them biases nothing, and the tail does not count.
    """
    return float(max(4 * deviation, least, 3 * (tails[side, -1] - 2 * tails[1 - side, -1])))


@inner
def clip_outlier(
    tails: Floats, error: float, deviation: float, least: float, weight: float
) -> float:
    """Note an error, and cut it to what `reach_of` gives.

    One that dwarfs that, and the spread of the standardised target, becomes 0.
    """
    voice = voice_of(weight)
    error *= voice
    side, size = int(error < 0), abs(error)
    reach = reach_of(tails, side, deviation, least)
    entering = size if size > 3 * deviation else 0.0
    for rank in range(WITNESSES):
        held = tails[side, rank] * _KEPT
        tails[side, rank], entering = max(held, entering), min(held, entering)
        tails[1 - side, rank] *= _KEPT
    return 0.0 if size > 25 * max(reach, 4.0) else clamp(error, reach) / voice
