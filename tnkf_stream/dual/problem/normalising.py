"""Regression scores, divided by the filter's own fit to the constant 1.

A rounded P forgets earlier equations, so one pass fits too little where anchors are sparse and too
much where they are dense. The fit to 1, the *mass*, errs in the same way, and the ratio does not.
"""

import numpy as np

from tnkf_stream.arrays import Floats

# A mass counts as none below this share of a lone anchor's.
FAINT_MASS = 1e-3


def normalise(scores: Floats, ridge: float, targets: Floats) -> tuple[Floats, Floats]:
    """Turn scores (rows, 2) into predictions of the centred `targets`, and an added variance.

    Far from the anchors, these go to the targets' mean and variance.

    >>> mean, variance = normalise(np.array([[1.0, 0.5], [0, 0]]), 1.0, np.array([-3.0, 3.0]))
    >>> mean.round(3), variance.round(3)
    (array([2., 0.]), array([0., 9.]))
    """
    mass, faint = np.maximum(scores[:, 1], 0.0), FAINT_MASS / (1 + ridge)
    total = mass**2 + faint**2
    mean = np.clip(scores[:, 0] * mass / total, targets.min(), targets.max())
    return mean, targets.var() * faint**2 / total
