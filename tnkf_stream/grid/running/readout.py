"""The running trains' answer, corrected by the nearest of the latest rows."""

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.neighbours import GROUP, measure_distances, pick_nearest
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.kernels.regression import log_softmax, mix
from tnkf_stream.grid.running.correction import TRAIN, Neighbours, Units, gather_terms, train_of
from tnkf_stream.grid.running.window import Neighbourhood, Window
from tnkf_stream.grid.settings import TARGET

# The spacing follows about 100 rows, none of which counts as more than five times it.
_SPACING_RATE, _MOST_SPACING = 0.01, 5
_MOST_MARGIN = 3.0


@inner
def search_window(
    near: Neighbourhood, age: int, query: Singles, squares: Singles, room: Neighbours
) -> int:
    """Fill `room` with the nearest of the window's rows, and return how many there are."""
    if not len(room.slots):
        return 0
    held = min(age, len(near.targets))
    bound = measure_distances(near.positions, held, near.metric, query, squares)
    return pick_nearest(squares, held, bound, room.slots, room.distances)


@inner
def keep_older(found: Neighbours, capacity: int, age: int, n_newest: int) -> int:
    """Drop from `found` the `n_newest` rows of the window, and return how many are left."""
    count = 0
    for i in range(len(found.slots)):
        if (age - 1 - found.slots[i]) % capacity >= n_newest:
            found.slots[count], found.distances[count] = found.slots[i], found.distances[i]
            count += 1
    return count


@inner
def running_terms(
    near: Neighbourhood, found: Neighbours, usual: float, units: Units, means: Floats, terms: Floats
) -> None:
    """Fill `terms` (outputs, terms), given each train's mean."""
    for label in range(len(terms)):
        train, sign = train_of(units.n_classes, label)
        mean = sign * means[train]
        terms[label, TRAIN] = clamp(mean, _MOST_MARGIN) if units.n_classes else 0.0
        mean = clamp(mean, 1.0) if units.n_classes else mean
        gather_terms(near, found, usual, units, label, mean, terms[label])


@inner
def running_scores(
    weights: Floats, terms: Floats, units: Units, mean: float, scores: Floats
) -> None:
    """Fill `scores` with the corrected `mean`, or with each class's log probability."""
    for k in range(len(scores)):
        scores[k] = 0.0 if units.n_classes else mean
    mix(weights, terms, scores)
    if units.n_classes:
        log_softmax(scores)


@inner
def note_spacing(window: Window, found: Neighbours) -> None:
    spacing = window.spacing[0]
    spacing.seen += 1
    if len(found.slots):
        third = found.distances[min(2, len(found.slots) - 1)]
        distance = min(third, _MOST_SPACING * spacing.usual + 1e-3)
        spacing.usual += max(_SPACING_RATE, 1 / spacing.seen) * (distance - spacing.usual)


@inner
def keep_row(
    window: Window, age: int, row: Floats, weight: float, fits: Records, positions: Singles
) -> None:
    """Put a row in the window, with its trains' `fits` (trains,)."""
    near, slot = window.near, age % len(window.rows)
    for j in range(len(row)):
        window.rows[slot, j] = row[j]
    near.targets[slot], near.weights[slot] = row[TARGET], np.float32(weight)
    for k in range(len(fits)):
        near.residuals[slot, k] = fits[k].residual
    for j in range(len(positions)):
        near.positions[slot // GROUP, j, slot % GROUP] = positions[j]
