"""The next steps of a run's series, within its target range."""

from dataclasses import replace
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.outlook import Outlook, Series
from tnkf_stream.features.table import Table
from tnkf_stream.training.loop.target_range import TargetRange
from tnkf_stream.training.models.answers import Answer


def series_of(
    learner: Learner[Any], names: list[str] | None = None, most: int | None = None
) -> Series:
    """Return the series with these `names`, or up to `most`, or raise InputError."""
    from tnkf_stream.estimators.regressor import TNKFRegressor

    if not isinstance(learner, TNKFRegressor):
        raise InputError("only the streaming learner forecasts, and only a target that is a number")
    return learner._series(names or None, most)


def outlook_of(
    series: Series, steps: int, target_range: TargetRange, inputs: Table | None = None
) -> Outlook:
    outlook = series.outlook(steps, inputs)
    rows = np.zeros(len(outlook.forecast.mean), np.int64)
    forecast = target_range.bound(Answer(outlook.forecast, rows)).forecast
    assert isinstance(forecast, NumberForecast)
    return replace(outlook, forecast=forecast)


class NaiveScore:
    """The errors of the seasonal naive forecast, on the rows that it has one for."""

    def __init__(self, series: Series) -> None:
        self._series, self._count, self._sizes, self._squares = series, 0, 0.0, 0.0

    def add(self, table: Table, targets: Floats, weights: Floats | None) -> None:
        errors = self._series.seasonal_naive(table) - targets
        known = ~np.isnan(errors)
        shares = known * (1.0 if weights is None else weights)
        self._count += shares.sum()
        self._sizes += np.sum(shares[known] * np.abs(errors[known]))
        self._squares += np.sum(shares[known] * errors[known] ** 2)

    def values(self) -> dict[str, float | None]:
        if not self._count:
            return {}
        mean_square, mean_size = self._squares / self._count, self._sizes / self._count
        return {"naive_rmse": float(mean_square**0.5), "naive_mae": float(mean_size)}
