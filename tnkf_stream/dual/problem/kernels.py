"""The kernel functions, between points of shape (rows, features) and the anchors."""

from dataclasses import dataclass

import numpy as np

from tnkf_stream.arrays import Floats

KERNELS = ("rbf", "linear", "poly")
MAX_DEGREE = 8
# Up to this many features, differences are as quick as BLAS and lose no digits.
FEW_FEATURES = 6
# exp takes a slow path for results that are subnormal, and so does all arithmetic on them.
_LOG_FLOOR = -600.0
# Keeps the variance of a wild query finite.
_MAX_VALUE = 1e80


@dataclass(frozen=True)
class Kernel:
    """`exp(−|x − x'|² / (2σ²))`, `x·x'` or `(1 + x·x'/σ²)^degree`.

    >>> Kernel("poly", 2.0, 3).of(np.array([2.0]))
    array([8.])
    """

    name: str
    sigma2: float
    degree: int

    def of(self, measures: Floats) -> Floats:
        """Turn what `Comparer` gives into kernel values, in place."""
        if self.name == "rbf":
            measures *= -0.5 / self.sigma2
            kept = measures > _LOG_FLOOR
            np.exp(measures, out=measures, where=kept)
            np.maximum(measures, 0.0, out=measures)
        elif self.name == "poly":
            measures /= self.sigma2
            measures += 1
            largest = _MAX_VALUE ** (1 / self.degree)
            np.clip(measures, -largest, largest, out=measures)
            measures **= self.degree
        return measures


class Comparer:
    """Gives squared distances to the anchors for the RBF kernel, and inner products otherwise."""

    def __init__(self, kernel_name: str, anchors: Floats) -> None:
        self._distances = kernel_name == "rbf"
        self.by_differences = self._distances and anchors.shape[1] <= FEW_FEATURES
        self._anchors = anchors
        if self._distances and not self.by_differences:
            self._centre = anchors.mean(axis=0)
            self._anchors = anchors - self._centre  # An offset would cancel digits below.
            self._squares = np.einsum("ij,ij->i", self._anchors, self._anchors)

    def __call__(self, points: Floats) -> Floats:
        """Return an array of shape (points, anchors)."""
        measures: Floats
        if self.by_differences:
            from scipy.spatial.distance import cdist

            measures = cdist(points, self._anchors, "sqeuclidean")
        elif self._distances:
            points = points - self._centre
            measures = (-2 * points) @ self._anchors.T
            measures += self._squares
            measures += np.einsum("ij,ij->i", points, points)[:, None]
            np.maximum(measures, 0.0, out=measures)
        else:
            measures = points @ self._anchors.T
        return measures
