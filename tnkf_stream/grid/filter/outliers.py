"""Tells a lone spike, which must do no harm, from a long tail, which belongs in the mean."""

import math

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.clamping import clamp

# A tail is real once this many errors have reached into it.
WITNESSES = 3
# An error of this many deviations is a witness, whose size fades over some 10,000 rows.
_WITNESS_DEVIATIONS, _KEPT = 3, 0.9999
# Errors are cut at this many deviations (Huber's rule), or at a multiple of a one-sided tail.
_HUBER_DEVIATIONS, _TAIL_REACH = 4, 3
# An error of this many times the reach, and times four spreads of the target, is no measurement.
_ABSURD, _LEAST_ABSURD_REACH = 25, 4.0


def new_tails() -> Floats:
    """Return room for the largest recent errors above 0 and below it, the largest first."""
    return np.zeros((2, WITNESSES))


@inner
def error_factor(weight: float) -> float:
    """Return the factor on a row's error before it is judged: a light row is a noisy one."""
    return math.sqrt(min(weight, 1.0))


@inner
def reach_of(tails: Floats, side: int, deviation: float, least: float) -> float:
    """Return a few deviations, `least`, or the reach of one side's tail.

    Where both sides are alike, clipping them biases nothing, and the tail does not count.
    """
    one_sided = tails[side, -1] - 2 * tails[1 - side, -1]
    return float(max(_HUBER_DEVIATIONS * deviation, least, _TAIL_REACH * one_sided))


@inner
def clip_outlier(
    tails: Floats, error: float, deviation: float, least: float, weight: float
) -> float:
    """Note an error, and cut it to what `reach_of` gives.

    One that dwarfs that, and the spread of the standardised target, becomes 0.
    """
    factor = error_factor(weight)
    error *= factor
    side, size = int(error < 0), abs(error)
    reach = reach_of(tails, side, deviation, least)
    entering = size if size > _WITNESS_DEVIATIONS * deviation else 0.0
    for rank in range(WITNESSES):
        held = tails[side, rank] * _KEPT
        tails[side, rank], entering = max(held, entering), min(held, entering)
        tails[1 - side, rank] *= _KEPT
    return 0.0 if size > _ABSURD * max(reach, _LEAST_ABSURD_REACH) else clamp(error, reach) / factor
