"""The streaming regressor behind River's contract for forecasters."""

from typing import Any

from river.time_series.base import Forecaster

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.arguments import check_whole
from tnkf_stream.estimators.outlook import MAX_STEPS
from tnkf_stream.estimators.regressor import TNKFRegressor


class TNKFForecaster(Forecaster):
    """Forecasts one series from its own past, and from any inputs that are known in advance.

    Parameters
    ----------
    regressor
        The model that does the work, with settings such as `periods`. It also gives intervals.

    Examples
    --------
    >>> from river import datasets, evaluate, metrics
    >>> from tnkf_stream import TNKFForecaster
    >>> passengers, model = datasets.AirlinePassengers(), TNKFForecaster()
    >>> errors = evaluate.evaluate(passengers, model, metrics.MAE(), horizon=12)
    >>> errors.get()[0] < 25
    True
    """

    def __init__(self, regressor: TNKFRegressor | None = None) -> None:
        if not isinstance(regressor, TNKFRegressor | None):
            raise InputError(f"regressor must be a TNKFRegressor, not {type(regressor).__name__}")
        self.regressor = TNKFRegressor() if regressor is None else regressor

    def learn_one(self, y: float, x: dict[Any, Any] | None = None) -> None:
        """Learn the series' next value, with its time and inputs if it has any."""
        self.regressor.learn_one(x or {}, y)

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[float]:
        """Return the means of the next `horizon` steps. `xs` has each one's time and inputs."""
        model, steps = self.regressor, range(1, check_whole("horizon", horizon, 1, MAX_STEPS) + 1)
        if xs is not None and len(xs) != horizon:
            raise InputError(f"the horizon is {horizon}, but xs has {len(xs)} rows")
        facts = model._describe()
        if facts["step"] and facts["time"] and not any(xs or ()):
            return list(model._series(most=1).outlook(horizon).forecast.mean.tolist())
        rows = [row or {} for row in xs or [{}] * horizon]
        return list(model.predict_many(rows, ahead=None if facts["time"] else steps).tolist())
