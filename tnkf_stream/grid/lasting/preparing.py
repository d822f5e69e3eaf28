"""Turns a sample into the examples that a fit takes: shuffled, weighted and standardised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.features.moments import YEAR_SECONDS, YEARDAY, direction_of
from tnkf_stream.grid.filter.outliers import WITNESSES
from tnkf_stream.grid.inputs.scale import LARGEST
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.lasting.predictor import YEAR as YEAR_DAYS
from tnkf_stream.grid.lasting.reservoir import Sample, standing_weights
from tnkf_stream.grid.running.correction import Units
from tnkf_stream.grid.settings import LEAST_WEIGHT, PLANNED_CLASSES, TARGET, TIME, GridSettings

# A year repeats if at least so many of its fortnights have this correlation with the year before.
_PARTS_A_YEAR, _LEAST_PARTS, _REPEATING = 26, 6, 0.4
# Within the first year, this share of the rows counts as one day with all unseen days.
_LATEST_SHARE = 0.25
# Queries are expected up to this share of the time that the rows span beyond the last. A fit to
# few rows stays in use for much longer.
_USUAL_REACH, _FEW_ROWS = 0.2, 1024
# Days advance if they go back at most this often for each time that they go on.
_MOST_BACKWARD = 0.2
# Copies are merged among at least so many distinct rows, unless the same inputs come with other
# targets this share as often as chance would have it. The usual count of copies is this quantile.
_LEAST_DISTINCT, _BY_CHANCE, _USUAL_COPIES = 256, 0.02, 0.75
# A target is cut at this many times the distance of the few that lie furthest out.
_TARGET_REACH = 3


class Examples(NamedTuple):
    """`inputs` (rows, columns), and each row's standardised target, weight and place.

    `in_turn` puts the rows back in the stream's order. `seasons` (columns, 2) is the predictor's.
    """

    columns: list[Column]
    inputs: Floats
    targets: Floats
    weights: Floats
    numbers: Ints
    in_turn: Ints
    units: Units
    seasons: Floats


def prepare_examples(
    sample: Sample,
    threshold: float,
    columns: Sequence[Column],
    n_classes: int,
    settings: GridSettings,
    rng: np.random.Generator,
) -> Examples:
    """Return the sample's rows in a random order, with the columns that they have."""
    used = [j for j in range(len(columns)) if not np.isnan(sample.rows[:, j]).all()]
    times, targets = sample.rows[:, TIME], sample.rows[:, TARGET]
    if direction_of(times) > 0 and _year_may_turn(times) and not _year_repeats(times, targets):
        # The day of the year would then pass last year's level off as a season.
        used = [j for j in used if not columns[j].name.endswith(YEARDAY)]
    inputs = sample.rows.take(used, axis=1)
    rows, weights = _without_copies(inputs, targets, standing_weights(sample, threshold, settings))
    seasons = np.zeros((len(used), 2))
    for j, days in enumerate(inputs.T):
        if columns[used[j]].name.endswith(YEARDAY):
            first, length = seasons[j] = _unseen_season(days)
            days[(days - first) % YEAR_DAYS < length] = first
    order = rng.permutation(len(rows))
    rows, weights = rows[order], weights[order] / weights.mean()
    targets, units = targets[rows], Units(n_classes, 0.0, 1.0)
    if not n_classes:
        targets, units = _standardised(targets, weights)
    return Examples(
        [columns[j] for j in used],
        inputs[rows],
        targets,
        weights,
        sample.numbers[rows],
        np.argsort(order),
        units,
        seasons,
    )


def outputs_of(examples: Examples) -> Floats:
    """Return the centred targets (rows, outputs), with ±1 for each of the commonest classes."""
    targets, n_classes = examples.targets, examples.units.n_classes
    if not n_classes:
        return targets[:, None]
    counts = np.bincount(targets.astype(np.int64), examples.weights, n_classes)
    labels = np.argsort(-counts, kind="stable")[: PLANNED_CLASSES if n_classes > 2 else 1]
    return np.asarray(2 * ((targets[:, None] == labels) - counts[labels] / counts.sum()))


def _unseen_season(days: Floats) -> tuple[float, float]:
    """Return the first day and the length of the part of the year that counts as one day.

    Until a year has passed, the day of the year only counts the rows, and the last one would stand
    for all that follow. So the latest days and the unseen ones are taken together.
    """
    days = days[~np.isnan(days)]
    steps = (np.diff(days) + YEAR_DAYS // 2) % YEAR_DAYS - YEAR_DAYS // 2
    advances = np.sum(steps < 0) < _MOST_BACKWARD * np.sum(steps > 0)
    if not (advances and steps.sum() < YEAR_DAYS):
        return 0.0, 0.0
    first = days[int((1 - _LATEST_SHARE) * len(days))]
    return float(first), float(YEAR_DAYS - (first - days[0]) % YEAR_DAYS)


def _year_may_turn(times: Floats) -> bool:
    span = np.nanmax(times) - np.nanmin(times)
    return len(times) < _FEW_ROWS or bool(span * (1 + _USUAL_REACH) >= YEAR_SECONDS)


def _year_repeats(times: Floats, targets: Floats) -> bool:
    """Say whether the target's rank, less its trend, is like that of a year before."""
    known = ~np.isnan(times)
    parts = (
        ((times[known] - times[known].min()) * _PARTS_A_YEAR // YEAR_SECONDS)
        .clip(0, 1e4)
        .astype(np.int64)
    )
    counts = np.bincount(parts)
    seen, ranks = np.flatnonzero(counts), np.searchsorted(np.sort(targets), targets[known])
    later = seen[np.isin(seen - _PARTS_A_YEAR, seen)]
    if len(later) < _LEAST_PARTS:
        return False
    means = np.bincount(parts, ranks) / counts.clip(1)
    slope = np.median(means[later] - means[later - _PARTS_A_YEAR]) / _PARTS_A_YEAR
    means -= slope * np.arange(len(means))
    now, before = (each - each.mean() for each in (means[later], means[later - _PARTS_A_YEAR]))
    return bool(np.sum(now * before) > _REPEATING * np.sum(now**2 + before**2) / 2)


def _without_copies(inputs: Floats, targets: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """Return the rows to learn and their weights. Copies, as from a second pass, become one row.

    Rows with few distinct values also repeat, but then the same inputs come with other targets.
    """
    factors = np.random.default_rng(0).integers(
        2**63, size=inputs.shape[1] + 1, dtype=np.uint64
    ) | np.uint64(1)
    bits, target_bits = (each.view(np.uint64) for each in (inputs, np.ascontiguousarray(targets)))
    hashes = (bits ^ bits >> np.uint64(32)) @ factors[1:]
    whole = hashes + (target_bits ^ target_bits >> np.uint64(32)) * factors[0]
    _, copy_of, counts = np.unique(whole, return_inverse=True, return_counts=True)
    n_inputs = len(np.unique(hashes))
    by_chance = (len(inputs) - n_inputs) * np.mean(targets != np.roll(targets, len(targets) // 2))
    if len(counts) < _LEAST_DISTINCT or len(counts) - n_inputs >= _BY_CHANCE * by_chance:
        return np.arange(len(inputs)), weights
    # A row that has far more copies than most is a common one, and stays common.
    most = int(2 * np.quantile(counts, _USUAL_COPIES) - 1)
    order = np.argsort(copy_of, kind="stable")
    starts = np.flatnonzero(
        (np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)) % most == 0
    )
    in_turn = np.argsort(order[starts])
    return order[starts][in_turn], np.add.reduceat(weights[order], starts)[in_turn]


def _standardised(targets: Floats, weights: Floats) -> tuple[Floats, Units]:
    """Centre and scale the targets, after cutting any that is far beyond all but a few others."""
    targets = targets.clip(-LARGEST, LARGEST)
    ordered = np.sort(targets[weights > LEAST_WEIGHT])
    median, rank = ordered[len(ordered) // 2], min(WITNESSES, len(ordered))
    reach = _TARGET_REACH * max(ordered[-rank] - median, median - ordered[rank - 1])
    unit = float(reach or abs(median) or 1.0)
    fenced = (targets - median).clip(-reach, reach) / unit
    mean = float(np.average(fenced, weights=weights))
    spread = float(np.sqrt(np.average((fenced - mean) ** 2, weights=weights))) or 1.0
    return (fenced - mean) / spread, Units(0, float(median + unit * mean), unit * spread)
