"""The state of one filtered tensor train."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.filter.covariance import identity
from tnkf_stream.grid.filter.layout import LEVEL, START, Layout
from tnkf_stream.grid.filter.simd import aligned

# Rows of `Train.vectors`.
WEIGHTS, DIAGONAL, MOMENTUM = range(3)
# Rows of `Train.influence`.
EFFECT, PRESENCE = range(2)
# Rows of `Train.noise`.
NOISE_SLOPES, NOISE_CENTRES = range(2)
# Entries of `Train.scalars`. Their order is part of the stored format.
(
    STEPS,
    LOG_NOISE,
    RECENT_ERROR,  # Running mean square of the errors.
    HIGH_ERRORS,  # Fading counts of errors in each tail.
    LOW_ERRORS,
    LOG_LEVEL_RATE,
    LAST_SURPRISE,  # An error in standard deviations.
    LOG_FADE,  # The slow part of 1 − λ.
    PULL_SIZE,  # Running mean square of what the recent moves did to each prediction.
    RECENT_SURPRISE,
    FADE,  # 1 − λ at the last row.
    DEBT,  # How much has faded since the prior was last fed back, at `CURSOR`.
    CURSOR,
    LOST,  # Running share of errors that dwarf the target's whole spread.
    SIGN,  # −1 for a train that began as the mirror image of another class's.
) = range(15)


class Train(NamedTuple):
    """A Gaussian over a layout's parameters, and what adapts its noise and its forgetting.

    `vectors` (3, parameters) holds the mean, the covariance's diagonal factor and a running sum
    of the mean's recent moves. `upper` is the packed U of every block. `noise` (2, values + 1)
    holds the slopes of the log noise variance, and the running means of what they multiply.
    `influence` (2, cores) holds the running mean square of each feature's effect, and the share
    of rows that have the feature.
    """

    vectors: Floats
    upper: Singles
    noise: Floats
    influence: Floats
    scalars: Floats


def new_train(layout: Layout, n_values: int, *, drifts: bool) -> Train:
    """Return the prior."""
    scalars = np.zeros(SIGN + 1)
    scalars[[LOG_NOISE, LOG_LEVEL_RATE, LOG_FADE]] = np.log([0.3, 1e-4, 1e-5])
    scalars[[RECENT_SURPRISE, SIGN]] = 1.0
    none = np.empty(0)
    empty = Train(
        none.reshape(3, 0), none.astype(np.float32), none.reshape(2, 0), none.reshape(2, 0), scalars
    )
    train = grown(empty, layout, n_values)
    train.vectors[DIAGONAL, LEVEL] = 1e-4 * drifts
    return train


def grown(train: Train, layout: Layout, n_values: int) -> Train:
    """Return `train` with the parameters that `layout` has gained, at their prior."""
    known = train.vectors.shape[1]
    starts = layout.priors[START, known:]
    blocks = [identity(size) for first, size, _ in layout.blocks.tolist() if first >= known]
    return Train(
        np.hstack([train.vectors, [starts, np.ones_like(starts), np.zeros_like(starts)]]),
        aligned(np.concatenate([train.upper, *blocks])),
        np.hstack([train.noise, np.zeros((2, n_values + 1 - train.noise.shape[1]))]),
        np.hstack([train.influence, np.zeros((2, len(layout.chain) - train.influence.shape[1]))]),
        train.scalars,
    )
