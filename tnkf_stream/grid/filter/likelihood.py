"""Turns a target into the Gaussian observation that a Kalman step takes."""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.noise import has_rare_events, learn_noise, least_reach, note_target
from tnkf_stream.grid.filter.outliers import clip_outlier, error_factor
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.kernels.clamping import clamp

# A class is where its margin, plus noise of this variance, is above 0.
PROBIT_NOISE = 0.1
# Some labels are simply wrong, so none counts as less likely than this.
_WRONG_LABELS = 5e-4
# The plain filter cuts an error only at this many times the target's whole spread.
_PLAIN_REACH = 8
# A label that looks wrong has negative curvature, which the factors of S cannot take. So it is at
# least this share of the slope, and it stays below 1, where the label would have no noise.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.1, 0.99


class Prediction(NamedTuple):
    """A train's mean at a row, and the parts of its variance.

    `model_variance` is JᵀSJ with the sparse effects' share, and `missing_variance` comes from
    features that are missing or off the grid.
    """

    mean: float
    noise: float
    model_variance: float
    missing_variance: float


class Observation(NamedTuple):
    """The innovation v and its noise R at weight 1. `surprise` is 0 ± 1 if the model is right."""

    innovation: float
    noise: float
    surprise: float


@inner
def total_variance(predicted: Prediction) -> float:
    return predicted.noise + predicted.model_variance + predicted.missing_variance


@inner
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@inner
def observe_with_fixed_noise(predicted: Prediction, target: float) -> Observation:
    """The plain filter's observation. Only an error that dwarfs the target's spread is cut."""
    error, variance = target - predicted.mean, total_variance(predicted)
    reach = _PLAIN_REACH * math.sqrt(variance + 1)
    noise = predicted.noise + predicted.missing_variance
    return Observation(clamp(error, reach), noise, error / math.sqrt(variance))


@inner
def observe_number(
    train: Train, values: Floats, predicted: Prediction, target: float, weight: float
) -> Observation:
    """Clip the error, and learn the noise from it."""
    error, variance = target - predicted.mean, total_variance(predicted)
    deviation = math.sqrt(variance)
    note_target(train, target)
    # The local variance is itself a guess, so rows are weighted only halfway by it, or not at all.
    usual = math.exp(train.status[0].log_noise)
    noise = usual if has_rare_events(train) else math.sqrt(predicted.noise * usual)
    noise += predicted.missing_variance
    clipped = clip_outlier(train.tails, error, deviation, least_reach(train), weight)
    learn_noise(train, values, predicted.mean, clipped, variance, weight)
    return Observation(clipped, noise, error_factor(weight) * error / deviation)


@inner
def observe_class(predicted: Prediction, side: float, weight: float) -> Observation:
    """Match the moments of a probit likelihood for the label `side` = ±1 (assumed density).

    With s the total variance, z = side · f / √s and r = φ(z) / Φ(z), the log likelihood has the
    slope side · r / √s and the curvature r · (r + z) / s. The Gaussian with the same two is used.
    """
    variance = total_variance(predicted)
    deviation = math.sqrt(variance)
    z = side * predicted.mean / deviation
    chance = _WRONG_LABELS + (1 - 2 * _WRONG_LABELS) * normal_cdf(z)
    ratio = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi) / chance
    curvature = min(ratio * (ratio + z), _MOST_CURVATURE)
    curvature = max(_LEAST_CURVATURE * ratio, curvature, 1e-12) / variance
    noise = max(1 / curvature - predicted.model_variance, predicted.noise)
    surprise = side * math.sqrt(min(weight, 1.0) * (1 - chance) / chance)
    return Observation(
        side * ratio / deviation * (noise + predicted.model_variance), noise, surprise
    )
