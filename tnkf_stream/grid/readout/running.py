"""The running trains' answer, corrected by the nearest of the latest rows."""

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.step import RESIDUAL
from tnkf_stream.grid.readout.correction import (
    HEAD_START,
    REACHES,
    TRAIN,
    Found,
    Units,
    gather_hints,
    train_of,
)
from tnkf_stream.grid.readout.mixer import log_softmax, mix
from tnkf_stream.grid.readout.neighbours import measure_distances, pick_nearest
from tnkf_stream.grid.readout.window import GROUP, Neighbourhood, Window
from tnkf_stream.grid.settings import TARGET


@inner
def search_window(
    near: Neighbourhood, age: int, query: Singles, squares: Singles, room: Found
) -> int:
    """Fill `room` with the nearest of the window's rows, and return how many there are."""
    if not len(room.slots):
        return 0
    held = min(age, len(near.targets))
    bound = measure_distances(near.positions, held, near.metric, query, squares)
    return pick_nearest(squares, held, bound, room.slots, room.distances)


@inner
def keep_older(found: Found, capacity: int, age: int, n_newest: int) -> int:
    """Drop from `found` the `n_newest` rows of the window, and return how many are left."""
    count = 0
    for i in range(len(found.slots)):
        if (age - 1 - found.slots[i]) % capacity >= n_newest:
            found.slots[count], found.distances[count] = found.slots[i], found.distances[i]
            count += 1
    return count


@inner
def running_hints(
    near: Neighbourhood, found: Found, usual: float, units: Units, means: Floats, hints: Floats
) -> None:
    """Fill `hints` (outputs, hints), given each train's mean."""
    for label in range(len(hints)):
        train, sign = train_of(units.n_classes, label)
        mean = sign * means[train]
        hints[label, TRAIN] = clamp(mean, 3.0) if units.n_classes else 0.0
        mean = clamp(mean, 1.0) if units.n_classes else mean
        gather_hints(near, found, usual, units, label, mean, hints[label])


@inner
def running_scores(
    weights: Floats, hints: Floats, units: Units, mean: float, scores: Floats
) -> None:
    """Fill `scores` with the corrected `mean`, or with each class's log probability."""
    for k in range(len(scores)):
        scores[k] = 0.0 if units.n_classes else mean
    mix(weights, hints, scores)
    if units.n_classes:
        log_softmax(scores)


@inner
def fill_nearby_errors(window: Window, found: Found, usual: float, hints: Floats) -> None:
    """Fill `hints` (outputs, 2) with the lasting model's error on near rows, at two reaches."""
    for band in range(2):
        reach, total = REACHES[band] * usual + 1e-30, HEAD_START
        for k in range(len(hints)):
            hints[k, band] = 0.0
        for i in range(len(found.slots)):
            errors = window.lasting_errors[found.slots[i]]
            weight = (
                window.near.weights[found.slots[i]] * (reach / (reach + found.distances[i])) ** 2
            )
            if errors[0] == errors[0]:
                total += weight
                for k in range(len(hints)):
                    hints[k, band] += weight * errors[k]
        for k in range(len(hints)):
            hints[k, band] /= total


@inner
def keep_row(
    window: Window, age: int, row: Floats, weight: float, fits: Floats, positions: Singles
) -> None:
    """Put a row in the window, with its trains' `fits` (trains, fields)."""
    near, slot = window.near, age % len(window.rows)
    for j in range(len(row)):
        window.rows[slot, j] = row[j]
    near.targets[slot], near.weights[slot] = row[TARGET], np.float32(weight)
    for k in range(len(fits)):
        near.residuals[slot, k] = fits[k, RESIDUAL]
    for j in range(len(positions)):
        near.positions[slot // GROUP, j, slot % GROUP] = positions[j]
