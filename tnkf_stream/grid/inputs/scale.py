"""Where a column's values lie, judged so that one wild value changes nothing."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats

# Sums and differences of values within this bound cannot overflow.
LARGEST = 1e305


class Scale(NamedTuple):
    """The centre and spread of the values, and their range without the wild ones."""

    centre: float
    spread: float
    low: float
    high: float


def measure(values: Floats) -> Scale:
    """Measure at least one finite value. The spread is 0 only where all are the same.

    >>> scale = measure(np.array([1.0, 2.0, 3.0, 4.0, 1e300]))
    >>> scale.centre, round(scale.spread, 2), scale.high
    (3.0, 1.12, 4.0)
    """
    ordered = np.sort(values).clip(-LARGEST, LARGEST)
    centre = float(ordered[len(ordered) // 2])
    distances = np.abs(ordered - centre)
    apart = np.sort(distances[distances > 0])
    if not len(apart):
        return Scale(centre, 0.0, centre, centre)
    usual = apart[int(0.9 * (len(apart) - 1))]
    tame = ordered[distances <= 30 * usual]
    spread = float(usual * np.std((tame - centre) / usual))
    return Scale(centre, spread or float(usual), float(tame[0]), float(tame[-1]))
