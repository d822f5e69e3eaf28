"""What a fit shows of the stream: whether it has changed for good, and which series it holds."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.lasting.preparing import Examples

# One squared error is clearly below another at this share of it.
CLEARLY = 0.5
_LEAST_ROWS = 100
# Residuals, cut at these quantiles, agree within a category's levels if they have this correlation
# and as many standard errors more.
_USUAL_LEVELS, _LEAST_AGREEMENT, _STANDARD_ERRORS = (0.01, 0.99), 0.05, 4


class Rival(NamedTuple):
    """The running model's error, well ahead, on the rows from number `since` on.

    It is the RMSE in the target's units, or the root of half the Brier score.
    """

    since: int
    error: float


def has_changed(examples: Examples, residuals: Floats, series: int, rival: Rival) -> bool:
    """Say whether the old rows contradict the latest.

    They do if a fit to all of them misses the latest by far more than the running model did. That
    model must also have done far better than the target before, in the same `series`: otherwise it
    has only followed a level, as on a stream that is sorted by its target.
    """
    latest = examples.numbers >= rival.since
    before, after = _successive(examples, series)
    before, after = before[latest[before]], after[latest[before]]
    if len(before) < _LEAST_ROWS or latest.all():
        return False
    squares = (residuals[after] ** 2).sum(axis=1)
    jumps = examples.targets[after] - examples.targets[before]
    if examples.units.n_classes:  # From residuals between −2 and 2 to half the Brier score.
        squares, jumps = squares / (8 if examples.units.n_classes > 2 else 4), jumps != 0
    rivals = (np.average(each, weights=examples.weights[after]) for each in (squares, jumps**2 / 2))
    return bool((rival.error / examples.units.scale) ** 2 < CLEARLY * min(rivals))


def find_series(examples: Examples, residuals: Floats) -> int:
    """Return the column of words within whose levels successive residuals agree most, or −1."""
    errors = residuals[:, 0].clip(*np.quantile(residuals[:, 0], _USUAL_LEVELS))
    best, found = _LEAST_AGREEMENT + _STANDARD_ERRORS / np.sqrt(len(errors)), -1
    for place, column in enumerate(examples.columns):
        if column.holds_words:
            before, after = _successive(examples, place)
            agreement = np.sum(errors[before] * errors[after]) / (np.sum(errors**2) + 1e-30)
            if agreement > best:
                best, found = agreement, place
    return found


def _successive(examples: Examples, series: int) -> tuple[Ints, Ints]:
    """Return each row and the stream's next with the same word in the `series` column, if any."""
    words = examples.inputs[:, series] if series >= 0 else np.zeros(len(examples.numbers))
    order = examples.in_turn[np.argsort(words[examples.in_turn], kind="stable")]
    pairs = np.flatnonzero(words[order[1:]] == words[order[:-1]])
    return order[pairs], order[pairs + 1]
