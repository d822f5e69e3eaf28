"""The smooth part of the lasting model: the running mean where that lasts, and else a slow train.

On a steady table the running trains already hold what lasts. Otherwise they hold what is now, so
fresh trains filter the shuffled sample without forgetting.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.filter.replay import PART, fresh_trains
from tnkf_stream.grid.inputs.basis import Basis
from tnkf_stream.grid.inputs.lookup import Lookup, pack
from tnkf_stream.grid.inputs.planning import MAX_WORDS, plan_bases
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.lasting.levels import Levels
from tnkf_stream.grid.lasting.preparing import Examples, outputs_of
from tnkf_stream.grid.lasting.progress import within
from tnkf_stream.grid.running.frozen import FrozenMean, freeze, means_at
from tnkf_stream.grid.settings import (
    INPUTS,
    LEARNED,
    LEAST_WEIGHT,
    TARGET,
    WEIGHT,
    Context,
    GridSettings,
)
from tnkf_stream.parallel import has_spare_core, on_all_cores

_PLANNING_ROWS = 4096
# A rough slow train predicts later rows as well as a fine one.
_REPLAY_ROWS, _BLOCK = 8192, 64
_PRODUCTS_AT_ONCE, _LEAST_ROWS_AT_ONCE = 1 << 21, 32
# Old rows are missed clearly more at this factor on the error, plus a share of the target's
# deviation, or of the labels. A classifier nearly always has the labels right that it just learned.
_CLEARLY_MORE, _NUMBER_GAP, _LABEL_GAP = 1.5, 0.03, 0.12
# The latest rows are one part in this many.
_LATEST_PARTS = 8


class RunningMean(NamedTuple):
    """The running model's `mean` when a fit was planned, and the `columns` that it had then."""

    mean: FrozenMean
    columns: list[Column]

    def on(self, examples: Examples) -> FrozenMean | None:
        """Return the mean for the examples' columns and units, if they have all that it needs."""
        places, bases = {column: j for j, column in enumerate(examples.columns)}, self.mean.bases
        if any(self.columns[basis.column] not in places for basis in bases):
            return None
        moved = [replace(basis, column=places[self.columns[basis.column]]) for basis in bases]
        return self.mean._replace(bases=moved).in_units_of(examples.units.scale)


class Smooth(NamedTuple):
    """A `mean`, its `margins` (rows, trains) in the examples' units, and the rows' `positions`."""

    mean: FrozenMean
    lookup: Lookup
    margins: Floats
    positions: Singles


def fit_smooth(
    running: RunningMean | None,
    examples: Examples,
    rows: Floats,
    levels: Levels,
    settings: GridSettings,
) -> Generator[float, None, Smooth]:
    """`rows` are the examples as trains take them, with their `levels`' numbers."""
    # A large category lies in sparse effects, which are no part of the running mean.
    has_large_category = (np.diff(levels.starts) > MAX_WORDS).any()
    if running and not has_large_category and (mean := running.on(examples)):
        smooth = yield from within(0.0, 0.3, _applied(mean, examples, rows))
        if not _favours_the_latest(examples, smooth.margins):
            return smooth
    mean = yield from within(0.0, 0.8, _filter_slowly(examples, rows, levels, settings))
    return (yield from within(0.8, 1.0, _applied(mean, examples, rows)))


def _favours_the_latest(examples: Examples, margins: Floats) -> bool:
    """Say whether the margins miss the older half of the rows clearly more than the latest."""
    targets, n_rows = examples.targets, len(margins)
    if examples.units.n_classes:
        labels = margins.argmax(axis=1) if margins.shape[1] > 1 else margins[:, 0] < 0
        misses, gap = labels != targets, _LABEL_GAP
    else:
        misses, gap = np.abs(targets - margins[:, 0]), _NUMBER_GAP
    edges = [n_rows // 2, n_rows * (_LATEST_PARTS - 1) // _LATEST_PARTS]
    older, _, latest = np.split(misses[examples.in_turn], edges)
    return bool(len(older) and older.mean() > _CLEARLY_MORE * latest.mean() + gap)


def _filter_slowly(
    examples: Examples, rows: Floats, levels: Levels, settings: GridSettings
) -> Generator[float, None, FrozenMean]:
    bases = _plan(rows, outputs_of(examples), examples.columns, levels, settings)
    yield 0.2
    n_classes, centre, scale = examples.units
    settings = replace(settings, block_size=settings.block_size or _BLOCK)
    trains = fresh_trains(bases, n_classes if n_classes > 2 else 1, settings, drifts=False)
    median = 0.0 if n_classes else float(np.sort(rows[:, TARGET])[len(rows) // 2])
    context = Context(n_classes, median, 1.0, LEARNED, 1.0, 0, 0, 0, 0.0)
    stride = max(_LEAST_ROWS_AT_ONCE, PART // len(trains.trains))
    n_replayed = min(len(rows), _REPLAY_ROWS)
    for start in range(0, n_replayed, stride):
        trains.learn(context, rows[start : start + stride], 1.0)
        yield 0.2 + 0.8 * start / n_replayed
    return freeze(bases, trains.layout, trains.trains, centre + scale * median, scale)


def _applied(mean: FrozenMean, examples: Examples, rows: Floats) -> Generator[float, None, Smooth]:
    margins, lookup = np.empty((len(rows), len(mean.weights))), pack(mean.bases)
    positions = np.empty((len(rows), len(mean.bases)), np.float32)
    stride = max(_LEAST_ROWS_AT_ONCE, _PRODUCTS_AT_ONCE // mean.weights.size)

    def apply(start: int) -> None:
        part = slice(start, start + stride)
        margins[part], positions[part] = means_at(lookup, mean.layout, mean.weights, rows[part])

    # The learner often waits for this, so its core can take a share.
    starts, at_once = range(0, len(rows), stride), 1 + has_spare_core()
    for first in range(0, len(starts), at_once):
        on_all_cores(apply, starts[first : first + at_once])
        yield first / len(starts)
    return Smooth(mean, lookup, margins + mean.offset_from(examples.units.centre), positions)


def _plan(
    rows: Floats, outputs: Floats, columns: list[Column], levels: Levels, settings: GridSettings
) -> list[Basis]:
    """Choose bases. A category's level means count only if it is too large for indicators."""
    weights, width = rows[:, WEIGHT], levels.numbers.shape[1]
    picked = np.flatnonzero(weights > LEAST_WEIGHT)[:_PLANNING_ROWS]
    inputs, named = rows[picked, INPUTS], list(columns)
    for column, count in zip(levels.columns, np.diff(levels.starts), strict=True):
        if count <= MAX_WORDS:
            inputs[:, len(named) : len(named) + width] = np.nan
        named += [Column(f"{columns[column].name} {j}", False) for j in range(width)]
    return plan_bases(named, inputs, outputs[picked], settings)
