"""The state of one filtered tensor train."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.grid.filter.layout import LEVEL, START, Layout
from tnkf_stream.grid.filter.outliers import new_tails
from tnkf_stream.grid.kernels.covariance import identity
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.kernels.simd import aligned

# Rows of `Train.vectors`, of `Train.influence` and of `Train.noise`.
WEIGHTS, DIAGONAL, MOMENTUM = range(3)
EFFECT, PRESENCE = range(2)
NOISE_SLOPES, NOISE_CENTRES = range(2)
# The level's variance for each row, as a share of the noise: next to none until errors agree.
_FIRST_LEVEL_RATE = 1e-4


class Status:
    """A train's scalars. A surprise is an error in standard deviations, and a fade is 1 − λ."""

    steps: float = 0.0
    sign: float = 1.0  # −1 for a train that began as the mirror image of another class's.
    usual_model_variance: float = 1.0
    sampling_phase: float = 0.0
    # What `noise` keeps.
    log_noise: float = math.log(0.3)
    recent_error: float = 0.0  # Running mean square.
    share_at_centre: float = 0.0  # Running share of the targets that are exactly the centre.
    # What `forgetting` keeps.
    log_level_rate: float = math.log(_FIRST_LEVEL_RATE)
    last_surprise: float = 0.0
    recent_surprise: float = 1.0  # Running mean square.
    log_slow_fade: float = math.log(1e-5)
    momentum_square: float = 0.0  # Running mean square of what recent moves did to predictions.
    fade: float = 0.0
    peak_fade: float = 0.0
    faded: float = 0.0  # The sum of −log λ over all rows.
    faded_since_prior: float = 0.0  # The sum of fades since the prior was fed back, at `cursor`.
    cursor: float = 0.0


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
    status: Annotated[Records, Status]
    tails: Floats
    past: Floats


def empty_train() -> Train:
    """Return a train without parameters."""
    vectors, noise, influence, past = (np.empty((height, 0)) for height in (3, 2, 2, 0))
    upper = np.empty(0, np.float32)
    return Train(vectors, upper, noise, influence, new_records(Status), new_tails(), past)


def new_train(layout: Layout, n_values: int, *, drifts: bool) -> Train:
    """Return the prior."""
    train = grown(empty_train(), layout, n_values)
    train.vectors[DIAGONAL, LEVEL] = _FIRST_LEVEL_RATE * drifts
    return train


def grown(train: Train, layout: Layout, n_values: int) -> Train:
    """Return `train` with the parameters that `layout` has gained, at their prior."""
    known = train.vectors.shape[1]
    vectors = _widened(train.vectors, layout.priors.shape[1])
    vectors[WEIGHTS, known:], vectors[DIAGONAL, known:] = layout.priors[START, known:], 1.0
    blocks = [identity(size) for first, size, _ in layout.blocks.tolist() if first >= known]
    return train._replace(
        vectors=vectors,
        upper=aligned(np.concatenate([train.upper, *blocks])),
        noise=_widened(train.noise, n_values + 1),
        influence=_widened(train.influence, len(layout.chain)),
        past=_widened(train.past, vectors.shape[1]),
    )


def with_copies(train: Train, n_copies: int) -> Train:
    """Return the train with this many past copies, of which the new ones are taken now."""
    added = [train.vectors[None, WEIGHTS]] * (n_copies - len(train.past))
    return train._replace(past=np.concatenate([train.past, *added]))


def mean_influence(trains: list[Train]) -> Floats:
    """Return each feature's mean squared effect over the trains, with shape (cores,)."""
    return np.asarray(sum(train.influence[EFFECT] for train in trains) / len(trains))


def _widened(array: Floats, width: int) -> Floats:
    wider = np.zeros((len(array), width))
    wider[:, : array.shape[1]] = array
    return wider
