"""Stored rows through some trains, and through nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.bases.lookup import Lookup, evaluate
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.sparse import Terms
from tnkf_stream.grid.filter.sparse_upkeep import new_effects
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.filter.step import N_FIELDS, Batch, run_train
from tnkf_stream.grid.filter.weights import tally_of, weigh_rows
from tnkf_stream.grid.settings import Context

# Basis values are made for this many rows at a time, which bounds the memory of a large batch.
PART = 512


def positions_of(lookup: Lookup, rows: Floats) -> Singles:
    """Return where each row lies for the neighbour search, with shape (rows, bases)."""
    starts = range(0, len(rows), PART)
    return np.concatenate([evaluate(*lookup, rows[start : start + PART])[1] for start in starts])


class Trains(NamedTuple):
    """The trains of one model, with the bases and the layout that they share."""

    lookup: Lookup
    layout: Layout
    trains: Sequence[Train]

    def learn(self, context: Context, rows: Floats, usual_weight: float, first: int = 0) -> Floats:
        """Teach `rows` to the trains from `first` on. Returns fits (rows, trains, fields)."""
        weighed = weigh_rows(tally_of(usual_weight), np.full(rows.shape[1], np.inf), rows)
        return self._run(context, rows, weighed, first, True)

    def predict(self, context: Context, rows: Floats, *, with_variance: bool = False) -> Floats:
        return self._run(context, rows, np.empty((0, 2)), 0, with_variance)

    def _run(
        self, context: Context, rows: Floats, weighed: Floats, first: int, with_variance: bool
    ) -> Floats:
        effects = new_effects(len(self.trains))
        parts = [np.empty((0, len(self.trains), N_FIELDS))]
        for start in range(0, len(rows), PART):
            part = rows[start : start + PART]
            none = np.zeros((len(part), 0), np.int64)
            terms = Terms(np.zeros(len(part), np.int64), none, none, none.astype(float))
            batch = Batch(
                part, evaluate(*self.lookup, part)[0], terms, weighed[start : start + PART]
            )
            parts.append(np.zeros((len(part), len(self.trains), N_FIELDS)))
            for k in range(first, len(self.trains)):
                run_train(
                    self.layout,
                    self.trains[k],
                    effects,
                    context,
                    k,
                    batch,
                    with_variance,
                    parts[-1],
                )
        return np.concatenate(parts)
