"""From the trains' output to the answer: a correction from nearby rows, and calibration.

A low-rank train is smooth, and leaves local detail in its residuals. A few hints about that
detail are weighed by a tiny online model, linear for a number and softmax for a class, which
gives them no weight where they do not help.
"""

import math

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.simd import LANES
from tnkf_stream.grid.filter.step import MEAN, RESIDUAL, VARIANCE
from tnkf_stream.grid.readout.mixer import (
    LOG_SPREAD,
    N_HINTS,
    SEEN,
    USUAL_DISTANCE,
    Mixer,
    learn_class,
    learn_number,
    softmax,
)
from tnkf_stream.grid.readout.neighbours import measure_distances, pick_nearest
from tnkf_stream.grid.readout.window import GROUP, Window
from tnkf_stream.grid.settings import LEARNED, TARGET, Context

# Neighbours are averaged twice: within these multiples of the usual squared distance.
_REACHES = (0.25, 2.0)


@compiled
def read_rows(
    mixer: Mixer,
    window: Window,
    context: Context,
    fits: Floats,
    positions: Singles,
    rows: Floats,
    answers: Floats,
) -> None:
    """Fill `answers` from the trains' `fits`, which have shape (trains, 3, rows).

    An answer is the mean and the variance in the target's units, or each class's probability.
    Unless `rows` is empty, each is learned after it is answered, and joins the window.
    """
    hints = np.empty((max(context.n_classes, 1), N_HINTS))
    system = np.empty((N_HINTS + 1, N_HINTS))
    slots, distances = np.empty(context.n_neighbors, np.int64), np.empty(context.n_neighbors)
    squares = np.empty(len(window.rows) + LANES, np.float32)
    used, n_used = np.empty(len(mixer.metric), np.int64), 0
    for j in range(len(used)):
        used[n_used] = j
        n_used += mixer.metric[j] > 0
    used, age, scale = used[:n_used], context.age, context.scale
    for row in range(len(positions)):
        answer, held, found = answers[row], min(age, len(window.rows)), 0
        if context.n_neighbors:
            query = positions[row]
            bound = measure_distances(window.positions, held, used, mixer.metric, query, squares)
            found = pick_nearest(squares, held, bound, slots, distances)
        for k in range(len(hints)):
            _gather(mixer, window, context, fits, row, k, slots[:found], distances, hints[k])
            answer[k] = 0.0
            for h in range(N_HINTS):
                answer[k] += mixer.mix[h] * hints[k, h]
        if context.n_classes:
            softmax(answer)
            if len(rows):
                learn_class(mixer, hints, answer, int(rows[row, TARGET]), system)
        else:
            mean = fits[0, MEAN, row] + answer[0]
            variance = fits[0, VARIANCE, row] * math.exp(mixer.scalars[LOG_SPREAD])
            answer[0] = max(-1e308, min(context.centre + scale * mean, 1e308))
            answer[1] = max(1e-300, min(variance * scale * scale, 1e300))
            if len(rows):
                error = (rows[row, TARGET] - context.centre) / scale - mean
                learn_number(mixer, hints[0], error, variance, context.noise == LEARNED, system)
        if len(rows):
            _note_distance(mixer, distances[:found])
            _keep(window, age % len(window.rows), rows[row], fits, row, positions[row])
            age += 1


@inner
def _gather(
    mixer: Mixer,
    window: Window,
    context: Context,
    fits: Floats,
    row: int,
    label: int,
    slots: Ints,
    distances: Floats,
    hints: Floats,
) -> None:
    """Fill `hints`: the margin, the neighbours' residuals, and their targets less our mean."""
    # With two classes there is one train, and the second class mirrors the first.
    train, sign = (0, 1 - 2 * label) if context.n_classes == 2 else (label, 1)
    mean = sign * fits[train, MEAN, row]
    hints[0] = max(-3.0, min(mean, 3.0)) if context.n_classes else 0.0
    for band in range(len(_REACHES)):
        reach = _REACHES[band] * mixer.scalars[USUAL_DISTANCE] + 1e-30
        # The head start makes both averages fade to 0 far from any row.
        total, residuals, gaps = 0.3, 0.0, 0.0
        for i in range(len(slots)):
            weight = (reach / (reach + distances[i])) ** 2
            target = window.rows[slots[i], TARGET]
            if context.n_classes:
                gap = (1.0 if target == label else -1.0) - max(-1.0, min(mean, 1.0))
            else:
                gap = max(-3.0, min((target - context.centre) / context.scale - mean, 3.0))
            residuals += weight * sign * window.residuals[slots[i], train]
            gaps += weight * gap
            total += weight
        hints[1 + band], hints[3 + band] = residuals / total, gaps / total


@inner
def _note_distance(mixer: Mixer, distances: Floats) -> None:
    """Follow the squared distance to the third nearest row."""
    mixer.scalars[SEEN] += 1
    if len(distances):
        usual = mixer.scalars[USUAL_DISTANCE]
        distance = min(distances[min(2, len(distances) - 1)], 5 * usual + 1e-3)
        mixer.scalars[USUAL_DISTANCE] += max(0.01, 1 / mixer.scalars[SEEN]) * (distance - usual)


@inner
def _keep(
    window: Window, slot: int, values: Floats, fits: Floats, row: int, positions: Singles
) -> None:
    for j in range(len(values)):
        window.rows[slot, j] = values[j]
    for k in range(len(fits)):
        window.residuals[slot, k] = fits[k, RESIDUAL, row]
    for j in range(len(positions)):
        window.positions[slot // GROUP, j, slot % GROUP] = positions[j]
