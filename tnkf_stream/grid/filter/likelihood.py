"""Turns a target into the Gaussian observation that a Kalman step takes."""

import math
from typing import NamedTuple

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.noise import has_rare_events, learn_noise, least_reach
from tnkf_stream.grid.filter.outliers import clip_outlier, voice_of
from tnkf_stream.grid.filter.state import LOG_NOISE, SHARE_AT_CENTRE, STEPS, Train

# A class is where its margin, plus noise of this variance, is above 0.
PROBIT_NOISE = 0.1
_WRONG_LABELS = 5e-4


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
def total_variance(said: Prediction) -> float:
    return said.noise + said.model_variance + said.missing_variance


@inner
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@inner
def observe_with_fixed_noise(said: Prediction, target: float) -> Observation:
    """The plain filter's observation. Only an error that dwarfs the target's spread is cut."""
    error, variance = target - said.mean, total_variance(said)
    reach = 8 * math.sqrt(variance + 1)
    noise = said.noise + said.missing_variance
    return Observation(clamp(error, reach), noise, error / math.sqrt(variance))


@inner
def observe_number(
    train: Train, values: Floats, said: Prediction, target: float, weight: float
) -> Observation:
    """Clip the error, and learn the noise from it."""
    error, variance = target - said.mean, total_variance(said)
    deviation = math.sqrt(variance)
    scalars = train.scalars
    scalars[SHARE_AT_CENTRE] += max(0.002, 1 / (scalars[STEPS] + 2)) * (
        (target == 0) - scalars[SHARE_AT_CENTRE]
    )
    # The local variance is itself a guess, so rows are weighted only halfway by it, or not at all.
    usual = math.exp(scalars[LOG_NOISE])
    noise = (
        usual if has_rare_events(train) else math.sqrt(said.noise * usual)
    ) + said.missing_variance
    clipped = clip_outlier(train.tails, error, deviation, least_reach(train), weight)
    learn_noise(train, values, said.mean, clipped, variance, weight)
    return Observation(clipped, noise, voice_of(weight) * error / deviation)


@inner
def observe_class(said: Prediction, side: float, weight: float) -> Observation:
    """Match the moments of a probit likelihood for the label `side` = ±1 (assumed density).

    With s the total variance, z = side · f / √s and r = φ(z) / Φ(z), the log likelihood has the
    slope side · r / √s and the curvature r · (r + z) / s. The Gaussian with the same two is used.
    """
    variance = total_variance(said)
    deviation = math.sqrt(variance)
    z = side * said.mean / deviation
    chance = _WRONG_LABELS + (1 - 2 * _WRONG_LABELS) * normal_cdf(z)
    ratio = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi) / chance
    # A label that looks wrong has negative curvature, which the factors of S cannot take.
    curvature = max(0.1 * ratio, min(ratio * (ratio + z), 0.99), 1e-12) / variance
    noise = max(1 / curvature - said.model_variance, said.noise)
    surprise = side * math.sqrt(min(weight, 1.0) * (1 - chance) / chance)
    return Observation(side * ratio / deviation * (noise + said.model_variance), noise, surprise)
