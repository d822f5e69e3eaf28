"""Running means of the lasting model's error: over the whole stream, and for each of its series.

A series is a level of one category, such as a shop. Each mean moves by m += rate · (error − m), and
is also kept as it was at each of the past copies.
"""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.past_copies import MAX_COPIES, taken_at
from tnkf_stream.grid.lasting.levels import find_key
from tnkf_stream.grid.running.correction import HEAD_START, REACHES, Neighbours
from tnkf_stream.grid.running.window import Window

NOW = -1
N_RATES = 3
# Half-lives of 0.3, 24 and 500 rows for the stream, and of 0.8, 4 and 23 visits for a series.
_RATES = ((0.9, 0.028, 0.0014), (0.6, 0.15, 0.03))
MOST_MEANS = 1 << 17


class Recent(NamedTuple):
    """The means of the stream, and then of the series with these sorted `keys` in this `column`.

    `means` has shape (1 + keys, copies + 1, outputs, rates), and `last_rows` (1 + keys,).
    """

    column: int
    keys: Floats
    means: Singles
    last_rows: Ints


def new_recent(column: int, keys: Floats, n_outputs: int, old: Recent | None = None) -> Recent:
    """Return means of 0, but for the series that `old` has followed."""
    means = np.zeros((1 + len(keys), MAX_COPIES + 1, n_outputs, N_RATES), np.float32)
    recent = Recent(column, keys, means, np.zeros(len(means), np.int64))
    if old is not None:
        _, here, there = np.intersect1d(keys, old.keys, assume_unique=True, return_indices=True)
        means[1 + here, :, : old.means.shape[2]] = old.means[1 + there]
        recent.last_rows[1 + here] = old.last_rows[1 + there]
    return recent


@inner
def series_of(recent: Recent, row: Floats) -> int:
    """Return the place of the row's series among the means, or 0."""
    return (
        1 + find_key(recent.keys, 0, len(recent.keys), row[recent.column])
        if recent.column >= 0
        else 0
    )


@inner
def fill_means(recent: Recent, series: int, copy: int, terms: Floats) -> None:
    """Fill `terms` (outputs, 2 · rates) with the stream's and the series' means at a copy."""
    for k in range(len(terms)):
        for rate in range(N_RATES):
            terms[k, rate] = recent.means[0, copy, k, rate]
            terms[k, N_RATES + rate] = recent.means[series, copy, k, rate] if series else 0.0


@inner
def catch_up(recent: Recent, series: int, n_rows: int) -> None:
    """Take the copies that have fallen due since the last row of the stream and of the series."""
    for place in (0, series):
        means = recent.means[place]
        for copy in range(MAX_COPIES):
            if recent.last_rows[place] < taken_at(copy, n_rows):
                for k in range(means.shape[1]):
                    for rate in range(N_RATES):
                        means[copy, k, rate] = means[NOW, k, rate]
        recent.last_rows[place] = n_rows


@inner
def learn_means(recent: Recent, series: int, errors: Floats, weight: float) -> None:
    for kind in range(1 + (series > 0)):
        means = recent.means[kind * series, NOW]
        for rate in range(N_RATES):
            step = min(_RATES[kind][rate] * weight, 1.0)
            for k in range(len(errors)):
                means[k, rate] += step * (errors[k] - means[k, rate]) + 1e-20


@inner
def fill_nearby_errors(
    window: Window, lasting_errors: Singles, found: Neighbours, terms: Floats
) -> None:
    """Fill `terms` (outputs, 2) with the lasting model's error on near rows, at two reaches."""
    for band in range(2):
        reach, total = REACHES[band] * window.spacing[0].usual + 1e-30, HEAD_START
        for k in range(len(terms)):
            terms[k, band] = 0.0
        for i in range(len(found.slots)):
            errors = lasting_errors[found.slots[i]]
            closeness = reach / (reach + found.distances[i])
            weight = window.near.weights[found.slots[i]] * closeness**2
            if errors[0] == errors[0]:
                total += weight
                for k in range(len(terms)):
                    terms[k, band] += weight * errors[k]
        for k in range(len(terms)):
            terms[k, band] /= total
