"""What a fit shows of the stream: whether it has changed for good, and which series it holds."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.lasting.preparing import Examples

CLEARLY = 0.5
_LEAST_ROWS = 128


class Challenge(NamedTuple):
    """The running model's error, well ahead, on the rows from number `since` on.

    It is the RMSE in the target's units, or the root of half the Brier score.
    """

    since: int
    error: float


def has_changed(examples: Examples, residuals: Floats, challenge: Challenge) -> bool:
    """Say whether the old rows contradict the latest.

    They do if a fit to all of them misses the latest by far more than the running model did. That
    model must also have beaten a constant, or the stream is merely sorted by its target.
    """
    latest = examples.numbers >= challenge.since
    if latest.sum() < _LEAST_ROWS or latest.all():
        return False
    weights, targets, n_classes = (
        examples.weights[latest],
        examples.targets[latest],
        examples.units.n_classes,
    )
    if n_classes:
        squares = (residuals[latest] ** 2).sum(axis=1) / (8 if n_classes > 2 else 4)
        shares = np.bincount(targets.astype(np.int64), weights) / weights.sum()
        constant = (1 - shares @ shares) / 2
    else:
        squares = residuals[latest, 0] ** 2
        constant = np.average(
            (targets - np.average(targets, weights=weights)) ** 2, weights=weights
        )
    loss = (challenge.error / examples.units.scale) ** 2
    return bool(loss < CLEARLY * min(np.average(squares, weights=weights), constant))


def find_series(examples: Examples, residuals: Floats) -> int:
    """Return the column of words within whose levels successive residuals agree most, or −1."""
    order = np.argsort(examples.numbers)
    errors = residuals[order, 0]
    errors = errors.clip(*np.quantile(errors, [0.01, 0.99]))
    best, found = 0.05, -1
    for place, column in enumerate(examples.columns):
        if column.holds_words:
            words = examples.inputs[order, place]
            by_level = np.argsort(words, kind="stable")
            pairs = np.flatnonzero(words[by_level[1:]] == words[by_level[:-1]])
            before, after = errors[by_level[pairs]], errors[by_level[pairs + 1]]
            agreement = np.sum(before * after) / (np.sum(errors**2) + 1e-30) - 4 / np.sqrt(
                len(errors)
            )
            if agreement > best:
                best, found = agreement, place
    return found
