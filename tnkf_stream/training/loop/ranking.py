"""The area under the ROC curve of a stream, in bounded memory."""

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.features.targets import Targets

MAX_SCORES = 2**16
_FINEST_STEP = 2.0**-20


class RankedScores:
    """The weight of each of two classes at each log odds.

    It is exact up to `MAX_SCORES` different scores. Past that, close ones count as ties.
    """

    def __init__(self) -> None:
        self._scores, self._weights = np.zeros(0), np.zeros((2, 0))
        self._step = 0.0

    def add(self, forecast: ClassForecast, targets: Targets, weights: Floats | None) -> None:
        """Take in some rows. One whose label is neither of the model's two counts for nothing."""
        first, second = np.log(np.maximum(forecast.probability, np.finfo(float).tiny)).T
        is_of = np.array([[each == label for each in targets] for label in forecast.labels])
        self._scores = np.append(self._scores, second - first)
        self._weights = np.hstack([self._weights, is_of * (1.0 if weights is None else weights)])
        self._pool()
        while len(self._scores) > MAX_SCORES:
            self._step = 2 * self._step or _FINEST_STEP
            self._pool()

    def _pool(self) -> None:
        scores = np.floor(self._scores / self._step) * self._step if self._step else self._scores
        self._scores, places = np.unique(scores, return_inverse=True)
        self._weights = np.array([np.bincount(places, each) for each in self._weights])

    def auc(self) -> float | None:
        """Return the chance that a pair of unlike rows is ranked right, where a tie counts half."""
        totals = self._weights.sum(axis=1, keepdims=True)
        if not (np.isfinite(totals).all() and totals.all()):
            return None
        first, second = self._weights / totals
        return min(float(second @ (np.cumsum(first) - first / 2)), 1.0)
