"""Stored rows through some trains, and through nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.filter.layout import Layout, empty_layout, extend, first_values
from tnkf_stream.grid.filter.sparse import SparseTerms
from tnkf_stream.grid.filter.sparse_upkeep import new_effects
from tnkf_stream.grid.filter.state import Train, new_train
from tnkf_stream.grid.filter.step import FIT, Batch, run_train
from tnkf_stream.grid.filter.weights import NO_WEIGHTS, weigh_afresh
from tnkf_stream.grid.inputs.basis import Basis
from tnkf_stream.grid.inputs.lookup import Lookup, evaluate, pack
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.settings import Context, GridSettings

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
    trains: list[Train]

    def learn(self, context: Context, rows: Floats, usual_weight: float, first: int = 0) -> Records:
        """Teach `rows` to the trains from `first` on. Returns their fits (rows, trains)."""
        return self._run(context, rows, weigh_afresh(rows, usual_weight), first, True)

    def predict(self, context: Context, rows: Floats, *, with_variance: bool = False) -> Records:
        return self._run(context, rows, NO_WEIGHTS, 0, with_variance)

    def _run(
        self, context: Context, rows: Floats, weighed: Records, first: int, with_variance: bool
    ) -> Records:
        lookup, layout, trains = self
        effects, fits = new_effects(len(trains)), np.zeros((len(rows), len(trains)), FIT)
        for start in range(0, len(rows), PART):
            part = slice(start, start + PART)
            none = np.zeros((len(rows[part]), 0), np.int64)
            terms = SparseTerms(np.zeros(len(none), np.int64), none, none, none.astype(float))
            batch = Batch(rows[part], evaluate(*lookup, rows[part])[0], terms, weighed[part])
            for k in range(first, len(trains)):
                run_train(layout, trains[k], effects, context, k, batch, with_variance, fits[part])
        return fits


def fresh_trains(
    bases: Sequence[Basis],
    count: int,
    settings: GridSettings,
    *,
    drifts: bool,
    precise: bool = False,
) -> Trains:
    """Return `count` trains at their prior on these bases. `extend` says what `precise` means."""
    layout = extend(empty_layout(settings.rank), bases, 0, settings, precise=precise)
    trains = [new_train(layout, first_values(bases)[-1], drifts=drifts) for _ in range(count)]
    return Trains(pack(bases), layout, trains)
