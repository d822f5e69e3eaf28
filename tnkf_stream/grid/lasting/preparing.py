"""Turns a sample into the examples that a fit takes: shuffled, weighted and standardised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.bases.scale import LARGEST
from tnkf_stream.grid.bases.schema import Column
from tnkf_stream.grid.filter.outliers import WITNESSES
from tnkf_stream.grid.lasting.memory import Sample, standing_weights
from tnkf_stream.grid.readout.correction import Units
from tnkf_stream.grid.settings import TARGET, GridSettings


class Examples(NamedTuple):
    """`inputs` (rows, columns), and each row's standardised target, weight and place in the stream."""

    columns: list[Column]
    inputs: Floats
    targets: Floats
    weights: Floats
    numbers: Ints
    units: Units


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
    inputs, targets = sample.rows.take(used, axis=1), sample.rows[:, TARGET]
    rows, weights = _without_copies(inputs, targets, standing_weights(sample, threshold, settings))
    order = rng.permutation(len(rows))
    rows, weights = rows[order], weights[order] / weights.mean()
    targets, units = targets[rows], Units(n_classes, 0.0, 1.0)
    if not n_classes:
        targets, units = _standardised(targets, weights)
    return Examples(
        [columns[j] for j in used], inputs[rows], targets, weights, sample.numbers[rows], units
    )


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
    _, first, copy_of = np.unique(whole, return_index=True, return_inverse=True)
    n_inputs = len(np.unique(hashes))
    by_chance = (len(inputs) - n_inputs) * np.mean(targets != np.roll(targets, len(targets) // 2))
    if len(first) >= 256 and len(first) - n_inputs < 0.02 * by_chance:
        order = np.argsort(first)
        return first[order], (np.bincount(copy_of, weights) / np.bincount(copy_of))[order]
    return np.arange(len(inputs)), weights


def _standardised(targets: Floats, weights: Floats) -> tuple[Floats, Units]:
    """Centre and scale the targets, after cutting any that is far beyond all but a few others."""
    targets = targets.clip(-LARGEST, LARGEST)
    ordered = np.sort(targets[weights > 1e-2])
    median, rank = ordered[len(ordered) // 2], min(WITNESSES, len(ordered))
    reach = 3 * max(ordered[-rank] - median, median - ordered[rank - 1])
    unit = float(reach or abs(median) or 1.0)
    fenced = (targets - median).clip(-reach, reach) / unit
    mean = float(np.average(fenced, weights=weights))
    spread = float(np.sqrt(np.average((fenced - mean) ** 2, weights=weights))) or 1.0
    return (fenced - mean) / spread, Units(0, float(median + unit * mean), unit * spread)
