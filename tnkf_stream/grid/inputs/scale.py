"""Where a column's values lie, judged so that one wild value changes nothing."""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.kernels.clamping import clamp

# Sums and differences of values within this bound cannot overflow.
LARGEST = 1e305
# A value is wild if it is so many times as far from the median as this share of the others.
_WILD, _USUAL_SHARE = 30, 0.9
# Rescaling what was learned by more than this would only overflow.
_MOST_RATIO = 1e6


class Scale(NamedTuple):
    """The centre and spread of the values, and their range without the wild ones."""

    centre: float
    spread: float
    low: float
    high: float


def ratio_of(scale: float, other: float) -> float:
    """Return the factor that takes what was learned from one scale to another."""
    return max(1 / _MOST_RATIO, min(scale / other, _MOST_RATIO))


def measure(values: Floats) -> Scale:
    """Measure at least one finite value. The spread is 0 only where all are the same.

    >>> scale = measure(np.array([1.0, 2.0, 3.0, 4.0, 1e300]))
    >>> scale.centre, round(scale.spread, 2), scale.high
    (3.0, 1.12, 4.0)
    """
    return Scale(*_measure_sorted(np.sort(values)))


@compiled
def _measure_sorted(ordered: Floats) -> tuple[float, float, float, float]:
    count = len(ordered)
    for i in range(count):
        ordered[i] = clamp(ordered[i], LARGEST)
    centre, n_apart = ordered[count // 2], 0
    for i in range(count):
        n_apart += ordered[i] != centre
    if not n_apart:
        return centre, 0.0, centre, centre
    # Take off the farthest values, until the next is as far as `_USUAL_SHARE` of them.
    low, high = 0, count - 1
    for _ in range(n_apart - 1 - int(_USUAL_SHARE * (n_apart - 1))):
        is_low = centre - ordered[low] > ordered[high] - centre
        low, high = low + is_low, high - (not is_low)
    usual = max(centre - ordered[low], ordered[high] - centre)
    while low > 0 and centre - ordered[low - 1] <= _WILD * usual:
        low -= 1
    while high < count - 1 and ordered[high + 1] - centre <= _WILD * usual:
        high += 1
    mean = square = 0.0
    for i in range(low, high + 1):
        distance = (ordered[i] - centre) / usual
        mean, square = mean + distance, square + distance * distance
    mean, square = mean / (high + 1 - low), square / (high + 1 - low)
    spread = usual * math.sqrt(max(square - mean * mean, 0.0))
    return centre, spread if spread else usual, ordered[low], ordered[high]
