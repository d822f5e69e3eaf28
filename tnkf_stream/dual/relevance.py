"""A weight for each feature, so that the RBF kernel looks hardest at those that matter."""

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.dual.problem.kernels import Comparer

MAX_ROWS = 700
MAX_STEPS = 12
# The penalty on, and the bound of, a weight's logarithm.
PENALTY = 2.0
BOUND = 4.0


def feature_weights(points: Floats, targets: Floats, features: Ints) -> Floats:
    """Minimise the leave-one-out error of a kernel-weighted mean of `targets` (rows, outputs).

    `features` (width,) says which coordinates share a weight. The result has that shape too.
    """
    from scipy.optimize import minimize

    points, targets = points[:MAX_ROWS], targets[:MAX_ROWS]
    spread = float(points.var(axis=0).sum())
    if spread == 0:
        return np.ones(len(features))
    points = (points - points.mean(axis=0)) / np.sqrt(0.1 * spread)

    def loss(logs: Floats) -> tuple[float, Floats]:
        scaled = points * np.exp(logs)[features]
        squares = Comparer("rbf", scaled)(scaled)
        np.fill_diagonal(squares, np.inf)
        shares = np.exp(np.maximum(squares.min(axis=1, keepdims=True) - squares, -200) / 2)
        shares /= shares.sum(axis=1, keepdims=True)
        fitted = shares @ targets
        errors = fitted - targets
        total = float((errors**2).sum()) + 1e-9
        pull = shares * ((errors * fitted).sum(axis=1, keepdims=True) - errors @ targets.T)
        pull += pull.T
        slope = (scaled**2).T @ pull.sum(axis=1) - (scaled * (pull @ scaled)).sum(axis=0)
        centred = logs - logs.mean()
        return (
            len(points) / 2 * np.log(total) + PENALTY * float(centred @ centred),
            len(points) / total * np.bincount(features, slope) + 2 * PENALTY * centred,
        )

    start = np.zeros(features[-1] + 1)
    bounds = [(-BOUND, BOUND)] * len(start)
    logs = minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": MAX_STEPS}).x
    weights: Floats = np.exp(logs - logs.mean())[features]
    return weights
