"""Ridge regressions that gather rows cheaply, and are solved now and then."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.regression import solve


class Ridges(NamedTuple):
    """Each cell's `weights` (cells, terms), and its `moments` (cells, terms + 1, terms).

    The moments are the lower half of Σ w·x·xᵀ, and then Σ w·y·x.
    """

    weights: Floats
    moments: Floats


def new_ridges(n_cells: int, prior: list[float]) -> Ridges:
    return Ridges(np.tile(prior, (n_cells, 1)), np.zeros((n_cells, len(prior) + 1, len(prior))))


@inner
def predict(ridges: Ridges, cell: int, terms: Floats) -> float:
    total, weights = 0.0, ridges.weights[cell]
    for j in range(len(weights)):
        total += weights[j] * terms[j]
    return total


@inner
def gather(ridges: Ridges, cell: int, terms: Floats, target: float, weight: float) -> None:
    moments, size = ridges.moments[cell], len(terms)
    for i in range(size + 1):
        factor, row = weight * (terms[i] if i < size else target), moments[i]
        for j in range(min(i + 1, size)):
            row[j] += factor * terms[j]


@inner
def refit(
    ridges: Ridges, cell: int, prior: Floats, ridge: float, kept: float, room: Floats
) -> None:
    """Solve (Σ w·x·xᵀ + ridge·I)·weights = Σ w·y·x + ridge·prior, and fade the moments.

    `room` has the shape of one cell's moments, or a larger one.
    """
    moments, size = ridges.moments[cell], len(prior)
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            room[i, j] = moments[i, j]
            moments[i, j] *= kept
    for i in range(size):
        penalty = ridge + 1e-10 * room[i, i]
        room[i, i] += penalty
        room[size, i] += penalty * prior[i]
    solve(room, size)
    for i in range(size):
        ridges.weights[cell, i] = room[size, i]
