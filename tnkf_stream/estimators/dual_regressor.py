"""LS-SVM regression by the paper's tensor-network Kalman filter."""

from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.dual.filter.prediction import Scores
from tnkf_stream.dual.problem.normalising import normalise
from tnkf_stream.estimators.dual_base import BOUND_DEVIATIONS, DualLearner
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.estimators.frames import frame_like
from tnkf_stream.estimators.regression import RegressionLearner
from tnkf_stream.features.table import Table
from tnkf_stream.tt.vectors import Cores


class DualTNKFRegressor(DualLearner[NumberForecast], RegressionLearner):
    """Solves `(K + I/γ)·α = y − mean(y)` row by row, with a posterior in tensor-train form.

    The training rows are the kernel's anchors, so they must be known up front: `learn_many` on a
    new model takes them and learns them. To learn one at a time, call `set_anchors` first.

    Parameters
    ----------
    kernel
        "rbf", "linear" or "poly".
    gamma, sigma2, noise_variance
        The regularisation γ, the kernel's σ² and the variance of a dual equation's error. Those
        left at None are chosen on a subset of the rows.
    degree
        Of the polynomial kernel, `(1 + x·x'/σ²)^degree`.
    prior_variance
        Of each weight. None means the paper's `γ² · noise_variance` where `gamma` is given, and
        is chosen with γ otherwise.
    forgetting
        λ in (0, 1]. P is divided by it before each row.
    eps, max_rank
        Relative tolerances and rank caps: one value for all, or a dict over "m", "c", "P", "k",
        "Pc" and "test". A cap of None lifts it. By default only P is rounded, to rank 1.
    scale
        Whether to standardise the numeric features.
    constraint
        Whether to learn the row Σα = 0 first.
    stop_norm, stop_change, stop_residual, stop_patience
        Stop early once ‖P‖ and its change, or else the KKT residual, have been within these
        bounds for `stop_patience` rows on end.
    categorical
        Names of numeric features that are codes.
    seed
        Of the subset and of the order of the rows.

    Examples
    --------
    >>> x = np.linspace(-2, 2, 64)
    >>> model = DualTNKFRegressor(
    ...     gamma=100, sigma2=0.1, noise_variance=0.01, eps=0, max_rank=None, scale=False
    ... )
    >>> model.learn_many([{"x": value} for value in x], np.sinc(x))
    >>> round(model.predict_one({"x": 0.0}), 1)
    1.0
    """

    _kind = "DualTNKFRegressor"

    def predict_bounds_many(self, X: Any) -> Any:
        """Return a frame with `prediction` and the paper's ±3σ bounds, `lower` and `upper`."""
        forecast = self._predict_table(self._read_query(X))
        mean, reach = forecast.mean, BOUND_DEVIATIONS * np.sqrt(forecast.variance)
        return frame_like(X, {"prediction": mean, "lower": mean - reach, "upper": mean + reach})

    def mean_tt(self) -> Cores:
        """Return the weights as TT-vector cores of shape (r, n, r').

        They stand in the order of `anchor_rows()`. Entries past the anchors are padding.
        """
        return self._mean_cores(0)

    def _labels_in(self, targets: Floats) -> tuple[Any, ...]:
        return ()

    def _answers(self, targets: Floats, labels: tuple[Any, ...]) -> Floats:
        return targets

    def _forecast(self, scores: Scores) -> NumberForecast:
        solver = self._ready()
        if not solver.normalised:
            return NumberForecast(scores.values()[:, 0] + solver.centre, scores.variance)
        targets = solver.schedule.answers - solver.centre
        mean, remoteness = normalise(scores.values(), solver.filter.ridge, targets)
        return NumberForecast(mean + solver.centre, scores.variance + remoteness)

    def _mean_table(self, table: Table) -> Floats:
        points = self._ready().encoder.encode(table)
        return self._forecast(self._score(points, variance=False)).mean
