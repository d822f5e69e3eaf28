"""Decides which features have a column, and so a core in the trains. The others stay sparse.

A young model gives one to each feature as it comes. Later a feature has to be common to earn one,
and a column that few rows use is given up at the next rebuild.
"""

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.features.table import MAX_FEATURES
from tnkf_stream.grid.bases.schema import Column
from tnkf_stream.grid.filter.sparse_upkeep import with_columns
from tnkf_stream.grid.lasting.memory import Sample
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.settings import INPUTS, N_TRAILING

YOUNG_ROWS = 128
# Sightings are counted over this many rows.
_STRETCH = 256
# Up to the first number of columns, a feature that this share of the rows have may keep one.
_LEAST_SHARES = ((32, 0.004), (128, 0.1), (MAX_FEATURES, 0.5))
_LEAST_SIGHTINGS = 16


def room_for_arrivals(model: GridModel) -> int:
    """Return how many new features may have a column at first sight."""
    most = MAX_FEATURES if not model.n_rows else _LEAST_SHARES[1][0] * (model.n_rows < YOUNG_ROWS)
    return max(most - len(model.schema.columns), 0)


def promote_common(model: GridModel) -> None:
    """Give a column to each rare feature that has turned out to be common."""
    sightings, columns = model.schema.sightings, list(model.schema.columns)
    common = [(-count, column) for column, count in sightings.items() if count >= _LEAST_SIGHTINGS]
    for count, column in sorted(common):
        # A margin, so that no feature comes and goes over and over.
        if -count >= 1.5 * _least_share(len(columns)) * _STRETCH:
            columns.append(column)
            del sightings[column]
    if model.n_rows % _STRETCH == 0:
        sightings.clear()
    set_columns(model, columns)


def common_columns(model: GridModel, rows: Floats) -> list[Column]:
    """Return the columns that enough of `rows` use."""
    if len(rows) < YOUNG_ROWS:
        return model.schema.columns
    counts = (~np.isnan(rows[:, INPUTS])).sum(axis=0)
    # What all the latest rows have is new, not rare.
    counts[~np.isnan(rows[-_LEAST_SIGHTINGS:, INPUTS]).any(axis=0)] = len(rows)
    order = np.argsort(-counts, kind="stable")
    kept = [
        j for rank, j in enumerate(order) if counts[j] >= max(_least_share(rank) * len(rows), 2)
    ]
    return [model.schema.columns[j] for j in sorted(kept)]


def set_columns(model: GridModel, columns: list[Column]) -> None:
    """Lay out all stored rows anew. Taking a column away calls for a rebuild."""
    schema = model.schema
    if columns == schema.columns:
        return
    sources = np.array([schema.places.get(column, -1) for column in columns], np.int64)

    def moved(rows: Floats) -> Floats:
        picked = rows.take(np.append(sources, np.arange(-N_TRAILING, 0)), axis=1)
        picked[:, np.flatnonzero(sources < 0)] = np.nan
        return picked

    model.schema = schema.with_columns(columns)
    model.window = model.window._replace(rows=moved(model.window.rows))
    model.memory.parts = [Sample(moved(part.rows), part.numbers) for part in model.memory.parts]
    model.limits = np.hstack([model.limits, [[np.inf], [-np.inf]]]).take(sources, axis=1)
    words = np.flatnonzero([column.holds_words for column in columns])
    model.effects = with_columns(model.effects, sources, words)
    if model.recent.column >= 0:
        place = model.schema.places.get(schema.columns[model.recent.column], -1)
        model.recent = model.recent._replace(column=place)
    if len(columns) < len(schema.columns):
        model.refit = (
            None  # Its sample has changed, and a restored model would see only the new one.
        )


def _least_share(n_columns: int) -> float:
    return next((share for most, share in _LEAST_SHARES if n_columns < most), np.inf)
