"""Decides which features have a column, and so a core in the trains. The others stay sparse.

A young model gives one to each feature as it comes. Later a feature has to be common to earn one,
and a column that few rows use is given up at the next rebuild.
"""

from collections.abc import Mapping

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.features.table import MAX_FEATURES
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.settings import INPUTS, N_TRAILING

_YOUNG_ROWS = 128
# Sightings are counted over this many rows.
SIGHTING_ROWS = 256
# Up to the first number of columns, a feature that this share of the rows have may keep one.
_LEAST_SHARES = ((32, 0.004), (128, 0.1), (MAX_FEATURES, 0.5))
# Earning a column takes more than keeping one, so that no feature comes and goes over and over.
_LEAST_SIGHTINGS, _MARGIN = 16, 1.5


def room_for_arrivals(n_rows: int, n_columns: int) -> int:
    """Return how many new features may have a column at first sight."""
    most = MAX_FEATURES if not n_rows else _LEAST_SHARES[1][0] * (n_rows < _YOUNG_ROWS)
    return max(most - n_columns, 0)


def promoted(sightings: Mapping[Column, int], n_columns: int) -> list[Column]:
    """Return the rare features that have turned out to be common."""
    found: list[Column] = []
    common = [(-count, column) for column, count in sightings.items() if count >= _LEAST_SIGHTINGS]
    for count, column in sorted(common):
        if -count >= _MARGIN * _least_share(n_columns + len(found)) * SIGHTING_ROWS:
            found.append(column)
    return found


def common_columns(columns: list[Column], rows: Floats) -> list[Column]:
    """Return the columns that enough of `rows` use."""
    if len(rows) < _YOUNG_ROWS:
        return columns
    counts = (~np.isnan(rows[:, INPUTS])).sum(axis=0)
    # What all the latest rows have is new, not rare.
    counts[~np.isnan(rows[-_LEAST_SIGHTINGS:, INPUTS]).any(axis=0)] = len(rows)
    order = np.argsort(-counts, kind="stable")
    kept = [
        j for rank, j in enumerate(order) if counts[j] >= max(_least_share(rank) * len(rows), 2)
    ]
    return [columns[j] for j in sorted(kept)]


def moved(rows: Floats, sources: Ints) -> Floats:
    """Lay out `rows` for other columns. `sources` holds each one's old number, or −1."""
    picked = rows.take(np.append(sources, np.arange(-N_TRAILING, 0)), axis=1)
    picked[:, np.flatnonzero(sources < 0)] = np.nan
    return picked


def _least_share(n_columns: int) -> float:
    return next((share for most, share in _LEAST_SHARES if n_columns < most), np.inf)
