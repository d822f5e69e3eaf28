"""The next steps of a run's series, within its target range."""

from dataclasses import replace

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.outlook import Outlook, Series
from tnkf_stream.estimators.regressor import TNKFRegressor
from tnkf_stream.features.table import Table
from tnkf_stream.training.loop.target_range import TargetRange
from tnkf_stream.training.models.answers import Answer


def series_of(learner: Learner, names: list[str] | None = None, most: int | None = None) -> Series:  # type: ignore[type-arg]
    """Return the series with these `names`, or up to `most`, or raise InputError."""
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
