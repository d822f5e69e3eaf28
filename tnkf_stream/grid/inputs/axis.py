"""The coordinate in which a numeric feature's kernel measures distance."""

from dataclasses import dataclass

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.inputs.scale import Scale

_MARGIN = 0.25


@dataclass(frozen=True)
class Axis:
    """Standard deviations from the centre, with long tails drawn in by an inverse sinh.

    >>> axis = Axis(Scale(centre=10.0, spread=2.0, low=6.0, high=90.0))
    >>> axis.position(np.array([10.0, 11.0, 90.0])).round(2)
    array([0.  , 0.49, 7.38])
    """

    scale: Scale

    def position(self, values: Floats) -> Floats:
        """Place values on the axis. A wild one stops at its end."""
        with np.errstate(over="ignore"):
            return np.asarray(self._unbounded(values).clip(*self._ends()))

    def knots(self, count: int) -> Floats:
        """Return values that lie evenly along the axis, over the range and a margin."""
        first, last = self._ends()
        positions = first + (last - first) / (count - 1) * np.arange(count)
        return np.asarray(self.scale.centre + 2 * np.sinh(positions / 2) * self.scale.spread)

    def _ends(self) -> tuple[float, float]:
        low, high = self._unbounded(np.array([self.scale.low, self.scale.high])).tolist()
        return low - _MARGIN, high + _MARGIN

    def _unbounded(self, values: Floats) -> Floats:
        return np.asarray(2 * np.arcsinh((values - self.scale.centre) / (2 * self.scale.spread)))
