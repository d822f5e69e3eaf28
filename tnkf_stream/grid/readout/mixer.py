"""The few weights that turn hints into an answer, learned by online Newton steps."""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner

N_HINTS = 5
# Entries of `Mixer.scalars`.
SEEN, USUAL_DISTANCE, LOG_SPREAD = range(3)
_MEMORY = 0.9995


class Mixer(NamedTuple):
    """`mix` (hints,) weighs the hints, and `curvature` (hints, hints) is its running Hessian.

    `metric` (bases,) scales the coordinates of the neighbour search.
    """

    mix: Floats
    curvature: Floats
    scalars: Floats
    metric: Singles


def new_mixer(*, classifies: bool) -> Mixer:
    mix = np.zeros(N_HINTS)
    mix[0] = 1.5 * classifies
    return Mixer(mix, np.zeros((N_HINTS, N_HINTS)), np.zeros(3), np.zeros(0, np.float32))


@inner
def softmax(scores: Floats) -> None:
    top, total = -np.inf, 0.0
    for k in range(len(scores)):
        top = max(top, scores[k])
    for k in range(len(scores)):
        scores[k] = math.exp(max(scores[k] - top, -30.0))
        total += scores[k]
    for k in range(len(scores)):
        scores[k] /= total


@inner
def learn_number(
    mixer: Mixer, hints: Floats, error: float, variance: float, calibrate: bool, system: Floats
) -> None:
    """Learn from one answer's error. `system` is scratch of shape (hints + 1, hints)."""
    deviation = math.sqrt(variance)
    error = max(-4 * deviation, min(error, 4 * deviation))
    if calibrate:
        # This settles where 5% of the targets fall outside the 95% interval.
        rate = max(0.05, 10 / (mixer.scalars[SEEN] + 30))
        log_spread = mixer.scalars[LOG_SPREAD] + rate * ((abs(error) > 1.96 * deviation) - 0.05)
        mixer.scalars[LOG_SPREAD] = max(-1.5, min(log_spread, 1.5))
    for h in range(N_HINTS):  # No one row may outweigh a hundred.
        variance = max(variance, hints[h] * hints[h] / 100)
    for h in range(N_HINTS):
        system[N_HINTS, h] = hints[h] * error / variance
        for g in range(N_HINTS):
            mixer.curvature[h, g] += hints[h] * hints[g] / variance
    _newton_step(mixer, system, 20.0)


@inner
def learn_class(
    mixer: Mixer, hints: Floats, probabilities: Floats, label: int, system: Floats
) -> None:
    """Learn from one label, given `hints` of shape (classes, hints)."""
    expected = system[0]
    for h in range(N_HINTS):
        expected[h] = 0.0
        for k in range(len(hints)):
            expected[h] += probabilities[k] * hints[k, h]
        system[N_HINTS, h] = hints[label, h] - expected[h]
    for k in range(len(hints)):
        for h in range(N_HINTS):
            for g in range(N_HINTS):
                spread = (hints[k, h] - expected[h]) * (hints[k, g] - expected[g])
                mixer.curvature[h, g] += probabilities[k] * spread
    _newton_step(mixer, system, 5.0)


@inner
def _newton_step(mixer: Mixer, system: Floats, ridge: float) -> None:
    """Move the mix by (curvature + ridge·I)⁻¹ times the gradient in the last row of `system`."""
    gradient = system[N_HINTS]
    for h in range(N_HINTS):
        for g in range(N_HINTS):
            system[h, g] = mixer.curvature[h, g] + ridge * (h == g)
            mixer.curvature[h, g] *= _MEMORY
    for h in range(N_HINTS):
        for below in range(h + 1, N_HINTS):
            ratio = system[below, h] / system[h, h]
            gradient[below] -= ratio * gradient[h]
            for g in range(h + 1, N_HINTS):
                system[below, g] -= ratio * system[h, g]
    for h in range(N_HINTS - 1, -1, -1):
        for g in range(h + 1, N_HINTS):
            gradient[h] -= system[h, g] * gradient[g]
        gradient[h] /= system[h, h]
        mixer.mix[h] += gradient[h]
