"""The state of one filtered tensor train."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.filter.covariance import identity
from tnkf_stream.grid.filter.layout import LEVEL, START, Layout
from tnkf_stream.grid.filter.outliers import new_tails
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
    LOG_LEVEL_RATE,
    LAST_SURPRISE,  # An error in standard deviations.
    LOG_FADE,  # The slow part of 1 − λ.
    PULL_SIZE,  # Running mean square of what the recent moves did to each prediction.
    RECENT_SURPRISE,
    FADE,  # 1 − λ at the last row.
    FADED_SINCE_PRIOR,  # The sum of 1 − λ since the prior was last fed back, at `CURSOR`.
    CURSOR,
    WILD_SHARE,  # Running share of errors that dwarf the target's whole spread.
    SIGN,  # −1 for a train that began as the mirror image of another class's.
    FADED,  # The sum of −log λ over all rows.
    PEAK_FADE,  # The largest 1 − λ since it was last reset.
    USUAL_MODEL_VARIANCE,
    SAMPLING_PHASE,
    SHARE_AT_CENTRE,  # Running share of the targets that are exactly the centre.
    N_SCALARS,
) = range(19)


class Train(NamedTuple):
    """A Gaussian over a layout's parameters, and what adapts its noise and its forgetting.

    `vectors` (3, parameters) holds the mean, the covariance's diagonal factor and a running sum
    of the mean's recent moves. `upper` is the packed U of every block. `noise` (2, values + 1)
    holds the slopes of the log noise variance, and the running means of what they multiply.
    `influence` (2, cores) holds the running mean square of each feature's effect, and the share
    of rows that have the feature. `tails` is what `clip_outlier` keeps, and `past`
    (copies, parameters) holds the mean as it was at the rows that `past_copies` names.
    """

    vectors: Floats
    upper: Singles
    noise: Floats
    influence: Floats
    scalars: Floats
    tails: Floats
    past: Floats


def new_train(layout: Layout, n_values: int, *, drifts: bool) -> Train:
    """Return the prior."""
    scalars = np.zeros(N_SCALARS)
    scalars[[LOG_NOISE, LOG_LEVEL_RATE, LOG_FADE]] = np.log([0.3, 1e-4, 1e-5])
    scalars[[RECENT_SURPRISE, SIGN, USUAL_MODEL_VARIANCE]] = 1.0
    empty = Train(
        vectors=np.empty((3, 0)),
        upper=np.empty(0, np.float32),
        noise=np.empty((2, 0)),
        influence=np.empty((2, 0)),
        scalars=scalars,
        tails=new_tails(),
        past=np.empty((0, 0)),
    )
    train = grown(empty, layout, n_values)
    train.vectors[DIAGONAL, LEVEL] = 1e-4 * drifts
    return train


def grown(train: Train, layout: Layout, n_values: int) -> Train:
    """Return `train` with the parameters that `layout` has gained, at their prior."""
    known = train.vectors.shape[1]
    starts = layout.priors[START, known:]
    blocks = [identity(size) for first, size, _ in layout.blocks.tolist() if first >= known]
    return train._replace(
        vectors=np.hstack([train.vectors, [starts, np.ones_like(starts), np.zeros_like(starts)]]),
        upper=aligned(np.concatenate([train.upper, *blocks])),
        noise=_widened(train.noise, n_values + 1),
        influence=_widened(train.influence, len(layout.chain)),
        past=_widened(train.past, known + len(starts)),
    )


def _widened(array: Floats, width: int) -> Floats:
    return np.hstack([array, np.zeros((len(array), width - array.shape[1]))])
