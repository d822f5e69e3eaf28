"""Corrects a smooth model's answer by what the nearest rows say.

A few terms about the local detail are weighed by a regression, linear for a number and softmax
for a class, which gives them no weight where they do not help.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import inner
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.running.window import Neighbourhood

# The terms: the train's own output, and then the neighbours' mean residual and their mean target
# less our answer. Each is taken at three reaches, of which the last follows the nearest row.
TRAIN, NEAR_RESIDUAL, WIDE_RESIDUAL, NEAR_GAP, WIDE_GAP, NEAREST_RESIDUAL, NEAREST_GAP, N_TERMS = (
    range(8)
)
# As multiples of the usual squared distance.
REACHES = (0.25, 2.0)
# This much weight on no correction makes an average fade to 0 far from any row.
HEAD_START, _NEAREST_HEAD_START = 0.3, 0.01
# A row has a twin where a neighbour lies within this squared distance.
_TWIN_DISTANCE = 1e-10
# A neighbour's target counts as this many spreads from the answer at most.
_MOST_GAP = 3.0
# A feature with less than this share of the usual influence is left out of the search, and every
# other counts for at least the floor.
_IDLE, _FLOOR = 0.02, 0.05
# The last reach is the nearest row's distance and this share of the usual one. A class's vote
# counts as at least the second number.
_LEAST_REACH, _LEAST_VOTE = 0.01, 0.02


class Neighbours(NamedTuple):
    """The `slots` of some rows, nearest first, with their squared `distances`."""

    slots: Ints
    distances: Floats


class Units(NamedTuple):
    """How a regressor's targets are standardised. It has no classes."""

    n_classes: int
    centre: float
    scale: float


@inner
def train_of(n_classes: int, label: int) -> tuple[int, int]:
    """Return a class's train and the sign of its margin. Two classes mirror one train."""
    return (0, 1 - 2 * label) if n_classes == 2 else (label, 1)


@inner
def gather_terms(
    near: Neighbourhood,
    found: Neighbours,
    usual: float,
    units: Units,
    label: int,
    mean: float,
    terms: Floats,
) -> None:
    """Fill in the neighbours' terms for one output. A class's `mean` runs from −1 to 1."""
    train, sign = train_of(units.n_classes, label)
    for band in range(3):
        reach = REACHES[band] * usual if band < 2 else _nearest_reach(found, usual)
        total, residuals, gaps = HEAD_START if band < 2 else _NEAREST_HEAD_START, 0.0, 0.0
        for i in range(len(found.slots)):
            slot = found.slots[i]
            closeness = (reach + 1e-30) / (reach + 1e-30 + found.distances[i])
            weight = near.weights[slot] * (closeness**2 if band < 2 else (2 * closeness) ** 4)
            if units.n_classes:
                gap = (1.0 if near.targets[slot] == label else -1.0) - mean
            else:
                gap = clamp((near.targets[slot] - units.centre) / units.scale - mean, _MOST_GAP)
            residuals += weight * sign * near.residuals[slot, train]
            gaps += weight * gap
            total += weight
        if band < 2:
            terms[NEAR_RESIDUAL + band], terms[NEAR_GAP + band] = residuals / total, gaps / total
        else:
            terms[NEAREST_RESIDUAL], terms[NEAREST_GAP] = residuals / total, gaps / total
    if units.n_classes:  # A softmax takes votes best by their logarithm.
        vote = max(1 + mean + terms[NEAREST_GAP], 0.0) / 2
        terms[NEAREST_RESIDUAL] = math.log(vote + _LEAST_VOTE)


@inner
def _nearest_reach(found: Neighbours, usual: float) -> float:
    return float(found.distances[0] + _LEAST_REACH * usual) if len(found.slots) else 0.0


@inner
def has_twin(found: Neighbours) -> bool:
    return len(found.slots) > 0 and found.distances[0] < _TWIN_DISTANCE


def metric_of(influence: Floats) -> Floats:
    """Return a scale for each coordinate, so that features that matter count more in the search."""
    shares = influence * len(influence) / (influence.sum() + 1e-30)
    return np.sqrt(np.where(shares < _IDLE, 0.0, shares + _FLOOR))
