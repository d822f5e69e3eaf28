"""The River interface that both solvers' regressors share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from river import base

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner, Row
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.frames import frame_like, series_like
from tnkf_stream.features.table import Table
from tnkf_stream.features.values import to_number

if TYPE_CHECKING:
    from river.proba import Gaussian


class RegressionLearner(Learner[NumberForecast], base.MiniBatchRegressor):
    """Turns a solver's table methods into River's."""

    _task = "regression"

    @overload
    def predict_one(
        self, x: Row, with_dist: Literal[False] = False, ahead: float | None = None
    ) -> float: ...
    @overload
    def predict_one(
        self, x: Row, with_dist: Literal[True], ahead: float | None = None
    ) -> Gaussian: ...
    def predict_one(
        self, x: Row, with_dist: bool = False, ahead: float | None = None
    ) -> float | Gaussian:
        """Predict a row that lies `ahead` rows on. `with_dist=True` gives a Gaussian.

        Both arguments also work through a pipeline.
        """
        return self.predict_dist_one(x, ahead=ahead) if with_dist else self._mean_one(x, ahead)

    def predict_dist_one(self, x: Row, *, ahead: float | None = None) -> Gaussian:
        """Predict one row as a Gaussian whose variance includes the noise."""
        return gaussian(*self._moments_one(x, ahead))

    def predict_many(self, X: Any, *, ahead: Any = None) -> Any:
        """Predict each row of a frame, as a series of the frame's own library."""
        return series_like(X, "prediction", self._mean_table(self._read_query(X, ahead)))

    def predict_dist_many(
        self,
        X: Any,
        *,
        level: float = 0.95,
        ahead: Any = None,
        quantiles: Iterable[float] = (),
        model_variance: bool = False,
    ) -> Any:
        """Return a frame with `prediction`, `variance`, and the interval's `lower` and `upper`.

        Each of `quantiles` adds a column such as `quantile_0.9`. `model_variance=True` adds the
        variance without the noise.
        """
        forecast = self._predict_table(self._read_query(X, ahead))
        return frame_like(X, forecast.columns(level, quantiles, model_variance))

    # A solver overrides these three where it has a quicker way, or knows of distances.
    def _mean_one(self, x: Row, ahead: float | None = None) -> float:
        return float(self._mean_table(Table.from_rows([x]))[0])

    def _mean_table(self, table: Table) -> Floats:
        return self._predict_table(table).mean

    def _moments_one(self, x: Row, ahead: float | None = None) -> tuple[float, float]:
        forecast = self._predict_table(Table.from_rows([x]))
        return float(forecast.mean[0]), float(forecast.variance[0])

    def _check_targets(self, targets: Sequence[Any] | Floats) -> Floats:
        if (
            isinstance(targets, np.ndarray)
            and targets.dtype == float
            and np.isfinite(targets).all()
        ):
            return targets
        return np.array([check_number(target) for target in targets], dtype=np.float64)


def gaussian(mean: float, variance: float) -> Gaussian:
    """Return River's Gaussian with these moments."""
    from river.proba import Gaussian  # The import takes a second.

    try:
        return Gaussian._from_state(n=1, m=mean, var=variance, ddof=0)
    except (AttributeError, TypeError):  # That way is exact, but private. Two points do as well.
        found, reach = Gaussian(), math.sqrt(variance / 2)
        found.update(mean - reach)
        found.update(mean + reach)
        return found


def check_number(target: Any) -> float:
    number = target if type(target) is float else to_number(target)
    if not math.isfinite(number):
        raise InputError(f"a regression target must be a finite number, not {target!r}")
    return number
