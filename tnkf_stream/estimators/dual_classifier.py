"""LS-SVM classification by the paper's tensor-network Kalman filter."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.dual.filter.prediction import Scores
from tnkf_stream.dual.problem.labels import margins_of, probabilities_of
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.classification import MAX_CLASSES, ClassificationLearner
from tnkf_stream.estimators.dual_base import BOUND_DEVIATIONS, DualLearner
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.estimators.frames import frame_like
from tnkf_stream.tt.vectors import Cores


class DualTNKFClassifier(DualLearner[ClassForecast], ClassificationLearner):
    """Solves `(y·yᵀ ∘ K + I/γ)·α = 1` row by row, with a posterior in tensor-train form.

    With more than two classes, each has weights that fit ±1, and all share one covariance. The
    arguments, and the way that anchors are given, are those of `DualTNKFRegressor`.

    Examples
    --------
    >>> rows = [{"x": x} for x in range(40)]
    >>> labels = ["low"] * 20 + ["high"] * 20
    >>> model = DualTNKFClassifier(gamma=1, sigma2=0.1, noise_variance=0.1)
    >>> for index in model.set_anchors(rows, labels):
    ...     model.learn_one(rows[index], labels[index])
    >>> model.predict_one({"x": 7.5})
    'low'
    """

    _kind = "DualTNKFClassifier"

    def predict_bounds_many(self, X: Any) -> Any:
        """Return a frame with `prediction`, and ±3σ bounds of its margin, `lower` and `upper`."""
        predicted, lower, upper = self._bounds(X)
        return frame_like(X, {"prediction": predicted, "lower": lower, "upper": upper})

    def confidence(self, X: Any) -> float:
        """Return the paper's confidence: the share of rows whose ±3σ bounds agree in sign."""
        predicted, lower, upper = self._bounds(X)
        if not predicted:
            raise InputError("confidence needs at least one row")
        return float(np.mean((lower > 0) | (upper < 0)))

    def mean_tt(self, label: Hashable = None) -> Cores:
        """Return the weights as TT-vector cores of shape (r, n, r').

        They stand in the order of `anchor_rows()`; entries past the anchors are padding. Two
        classes share the paper's α. With more, `label` says whose weights to return.
        """
        self._ready()
        if label not in self._labels and (label is not None or len(self._labels) > 2):
            raise InputError(f"label must be one of {list(self._labels)[:10]}, not {label!r}")
        return self._mean_cores(self._labels.index(label) if len(self._labels) > 2 else 0)

    def covariance_tt(self, label: Hashable = None) -> Cores:
        """Return P as TT-matrix cores of shape (r, n, n, r'). Every `label` has the same."""
        return super().covariance_tt()

    def _bounds(self, X: Any) -> tuple[list[Hashable], Floats, Floats]:
        forecast = self._predict_table(self._read_query(X))
        margin = forecast.margin.max(axis=1)
        reach = BOUND_DEVIATIONS * np.sqrt(forecast.variance[:, 0])
        return forecast.predicted(), margin - reach, margin + reach

    def _labels_in(self, targets: list[Hashable]) -> tuple[Any, ...]:
        labels = sorted(
            dict.fromkeys(targets), key=lambda label: (type(label).__name__, str(label))
        )
        if len(labels) > MAX_CLASSES:
            raise InputError(f"there are {len(labels)} classes, and {MAX_CLASSES} is the most")
        return tuple(labels)

    def _answers(self, targets: list[Hashable], labels: tuple[Any, ...]) -> Floats:
        places = {label: index for index, label in enumerate(labels)}
        return np.array([places.get(target, -1) for target in targets], dtype=np.float64)

    def _forecast(self, scores: Scores) -> ClassForecast:
        count = len(self._labels)
        # The scaled scores still rank the classes where the true ones have underflowed to 0.
        return ClassForecast(
            labels=self._labels,
            best=margins_of(scores.scaled, count).argmax(axis=1),
            probability=probabilities_of(scores.scaled, count, self.kernel),
            margin=margins_of(scores.values(), count),
            variance=np.repeat(scores.variance[:, None], count, axis=1),
        )
