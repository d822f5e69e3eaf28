"""The River interface that both solvers' classifiers share."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from river import base

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner, Row
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.estimators.frames import frame_like, series_like
from tnkf_stream.features.table import Table
from tnkf_stream.features.values import is_label

MAX_CLASSES = 1000


class Margin(NamedTuple):
    """A class's score, positive where the class is likelier than not, and its variance."""

    mean: float
    variance: float


class ClassificationLearner(Learner[ClassForecast], base.MiniBatchClassifier):
    """Turns a solver's table methods into River's."""

    _task = "classification"

    @property
    def _multiclass(self) -> bool:
        return True

    def predict_one(self, x: Row, ahead: float | None = None, **kwargs: Any) -> Any:
        """Return the likeliest label, or None before any was learned."""
        return self._forecast_one(x).predicted()[0]

    def predict_proba_one(
        self, x: Row, ahead: float | None = None, **kwargs: Any
    ) -> dict[Any, float]:
        """Return the probability of each label seen so far."""
        forecast = self._forecast_one(x)
        return dict(zip(forecast.labels, forecast.probability[0].tolist(), strict=True))

    def predict_margin_one(self, x: Row) -> dict[Hashable, Margin]:
        """Return each label's margin as a named pair, `(mean, variance)`."""
        forecast = self._forecast_one(x)
        margins = map(Margin, forecast.margin[0].tolist(), forecast.variance[0].tolist())
        return dict(zip(forecast.labels, margins, strict=True))

    def predict_many(self, X: Any, *, ahead: Any = None) -> Any:
        """Return each row's label, as a series of the frame's own library."""
        return series_like(
            X, "prediction", self._classify_table(self._read_query(X, ahead)).predicted()
        )

    def predict_proba_many(self, X: Any, *, ahead: Any = None) -> Any:
        """Return a frame with one column of probabilities for each label."""
        forecast = self._classify_table(self._read_query(X, ahead))
        return frame_like(X, dict(zip(forecast.labels, forecast.probability.T, strict=True)))

    def predict_margin_many(self, X: Any, *, ahead: Any = None) -> Any:
        """Return a frame with each row's `prediction`, that label's `margin` and its `variance`."""
        forecast = self._predict_table(self._read_query(X, ahead))
        rows = np.arange(len(forecast.best))
        columns: dict[Hashable, Any] = {"prediction": forecast.predicted()}
        for name, scores in (("margin", forecast.margin), ("variance", forecast.variance)):
            columns[name] = scores[rows, forecast.best] if forecast.labels else rows * np.nan
        return frame_like(X, columns)

    def _classify_table(self, table: Table) -> ClassForecast:
        """Do what `_predict_table` does, for a caller that wants no margins."""
        return self._predict_table(table)

    def _forecast_one(self, x: Row) -> ClassForecast:
        return self._predict_table(Table.from_rows([x]))

    def _check_targets(self, targets: Sequence[Any] | Floats) -> list[Hashable]:
        return [check_label(target) for target in targets]


def check_label(target: Any) -> Hashable:
    if not is_label(target):
        raise InputError(f"a label must be hashable and not missing, but got {target!r}")
    label: Hashable = target.item() if isinstance(target, np.generic) else target
    return label
