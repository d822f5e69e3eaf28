"""The streaming regressor."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.estimators.base import Row
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.frames import arrow_like
from tnkf_stream.estimators.outlook import Series, number_forecast
from tnkf_stream.estimators.regression import RegressionLearner, check_number
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.features.table import Table
from tnkf_stream.grid import export, feeding
from tnkf_stream.grid.stack.answering import ANSWER_WIDTH, FIRST_QUANTILE, MEAN, VARIANCE
from tnkf_stream.grid.stages import MEAN_ONLY, WITH_VARIANCE
from tnkf_stream.notices import logger
from tnkf_stream.tt.factored import FactoredMatrix


class TNKFRegressor(StreamingLearner[NumberForecast], RegressionLearner):
    """Nonlinear online regression with error bars, by a tensor-network Kalman filter.

    It needs no scaler and no encoder. Features may be numbers, text, booleans, timestamps or
    missing, and may come and go.

    Parameters
    ----------
    rank
        The rank of the tensor train. More can fit richer interactions, given enough rows.
    n_basis
        How finely interactions are resolved. A feature gets more functions where its effect is
        rough or where there are few features.
    block_size
        How many parameters have their correlations kept together. None picks a size that is
        quick; 2048 is often a little more accurate, and slower.
    kernel
        "matern52" or "rbf".
    width
        The kernel's width in standard deviations of a feature, or "auto" to choose it for each
        feature from the data.
    forgetting
        λ in (0, 1], where 1 forgets nothing, or "auto" to forget as fast as the stream drifts.
    noise_variance
        The variance of the target's noise, or None to learn it as a function of the features.
    n_neighbors
        How many nearby rows correct the prediction. With 0, the running train stands alone: there
        is no lasting model and no forecasting.
    categorical
        Names of features whose numbers are codes.
    time
        The feature that tells the time, as a moment or a number. None finds a moment that advances.
    series
        The features that name a row's series, such as its shop. By default they are found.
    periods
        The lengths of the series' cycles, in steps. By default they are found.
    holidays
        A country's code, such as "GB" or "US-CA", whose public holidays become a feature.
    ahead
        How many rows ahead queries lie, or `math.inf`. With None that follows from a row's time,
        and a row without one is the next.
    budget_mb
        The most memory for the sample of past rows and the effects of rare levels, half for each.
    seed
        Seeds all that is random in the learner. None is the same as 0.

    Examples
    --------
    >>> import math, random
    >>> from tnkf_stream import TNKFRegressor
    >>> rng = random.Random(1)
    >>> model = TNKFRegressor()
    >>> for _ in range(1000):
    ...     a, b = rng.uniform(-2, 2), rng.uniform(-2, 2)
    ...     model.learn_one({"a": a, "b": b}, a * math.sin(b) + rng.gauss(0, 0.1))
    >>> answer = model.predict_dist_one({"a": 1.0, "b": math.pi / 2})
    >>> round(answer.mu, 1), round(answer.sigma, 1)
    (1.0, 0.1)
    """

    _kind = "TNKFRegressor"

    def forecast(
        self,
        steps: int,
        X: Any = None,
        *,
        series: Any = None,
        level: float = 0.95,
        quantiles: Iterable[float] = (),
    ) -> Any:
        """Return a frame with the next `steps` of every series, or of those named by `series`.

        It has each row's series and time, and then the columns of `predict_dist_many`. `X` holds
        inputs that are known in advance, with their series and times. The frame is of `X`'s
        library, and otherwise an Arrow table.

        >>> import datetime as dt
        >>> model, first = TNKFRegressor(), dt.date(2024, 1, 1)
        >>> for n in range(98):
        ...     model.learn_one({"day": first + dt.timedelta(n)}, 10 + 5 * (n % 7 == 1) + n / 100)
        >>> for row in model.forecast(2).to_pylist():
        ...     print(row["day"].date(), round(row["prediction"]))
        2024-04-08 11
        2024-04-09 16
        """
        with self._guard.reading():
            outlook = self._series(series).outlook(
                steps, None if X is None else self._read_query(X)
            )
        if outlook.missing:
            logger.warning("%s", outlook.note())
        return arrow_like(X, outlook.table(level, quantiles))

    def _series(self, names: Any = None, most: int | None = None) -> Series:
        return Series(self._model, names, most)

    def mean_tt(self) -> list[Floats]:
        """Return the weights' mean as a TT vector: a core of shape (r, n, r') for each feature."""
        return export.mean_train(self._model.running, self._model.running.trains[0])

    def covariance_tt(self) -> FactoredMatrix:
        """Return the weights' covariance as a TT matrix that is held in factors."""
        return export.covariance_train(self._model.running, self._model.running.trains[0])

    def debug_one(self, x: Row) -> str:
        """Return a table of what the leading features and pairs add to this prediction."""
        return self._explain(x, 0, "prediction")

    def _learn_row(self, x: Row, y: Any, weight: float) -> None:
        self._learn_numbered_row(x, check_number(y), weight)

    def _learn_checked(self, table: Table, targets: Floats, weights: Floats) -> NumberForecast:
        parts = feeding.learn(self._model, table, targets, weights)
        return number_forecast(
            np.vstack([np.empty((0, ANSWER_WIDTH)), *(part.final for part in parts)])
        )

    def _predict_table(self, table: Table) -> NumberForecast:
        return number_forecast(self._answer_table(table).final)

    def _mean_table(self, table: Table) -> Floats:
        return self._answer_table(table, with_variance=False).final[:, MEAN]

    def _mean_one(self, x: Row, ahead: float | None = None) -> float:
        return self._answer_row(x, ahead, MEAN_ONLY, 1)[MEAN]

    def _moments_one(self, x: Row, ahead: float | None = None) -> tuple[float, float]:
        answer = self._answer_row(x, ahead, WITH_VARIANCE, FIRST_QUANTILE)
        return answer[MEAN], answer[VARIANCE]
