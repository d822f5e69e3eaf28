"""From class labels to right-hand sides, and from scores back to margins and probabilities.

The outputs are a ±1 target for each class (one in all for two classes), and last a target of all
ones. The fit to that one is the *mass* of the anchors near a point: it gives the scale against
which a margin, however tiny, is read as a probability.
"""

import numpy as np

from tnkf_stream.arrays import Floats, Ints

# The share of probability that is spread evenly, since least squares has no tails to give it.
SMOOTHING = 0.02


def signs_of(classes: Floats, n_classes: int) -> Floats:
    return 2.0 * classes - 1.0 if n_classes == 2 else np.ones(len(classes))


def targets_of(classes: Ints, n_classes: int) -> Floats:
    """Return an array of shape (rows, outputs).

    >>> targets_of(np.array([0, 1]), 2)
    array([[-1.,  1.],
           [ 1.,  1.]])
    """
    scored = [1] if n_classes == 2 else range(n_classes)
    signed = np.where(classes[:, None] == list(scored), 1.0, -1.0)
    return np.column_stack([signed, np.ones(len(classes))])


def margins_of(scores: Floats, n_classes: int) -> Floats:
    """Turn scores (rows, outputs) into margins (rows, classes)."""
    return scores[:, :1] * [-1.0, 1.0] if n_classes == 2 else scores[:, :-1]


def probabilities_of(scores: Floats, n_classes: int, kernel_name: str) -> Floats:
    """Turn scores (rows, outputs) into probabilities (rows, classes), in the margins' order."""
    margins = margins_of(scores, n_classes)
    # A linear kernel has no bias, so it cannot fit a constant.
    mass = np.ones((len(scores), 1)) if kernel_name == "linear" else scores[:, -1:]
    best = margins.max(axis=1, keepdims=True)
    # A margin runs from −mass to mass. Where the fit breaks that, the best class must still lead.
    floor = np.where(mass > -best, np.maximum(mass, best), 2 * np.abs(best))
    shares = np.maximum(margins + floor, 0.0)
    totals = shares.sum(axis=1, keepdims=True)
    even = np.full(shares.shape, 1 / n_classes)
    shares = np.divide(shares, totals, out=even.copy(), where=totals > 0)
    smoothed: Floats = (1 - SMOOTHING) * shares + SMOOTHING * even
    return smoothed
