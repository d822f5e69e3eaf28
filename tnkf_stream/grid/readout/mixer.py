"""A few weights that turn hints into an answer, learned by online Newton steps.

With the loss's gradient g and its running Hessian H, the weights move by −(H + ridge·I)⁻¹ g.
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import inner

# A row whose features were seen before has a twin that may give its target away, as on a second
# pass. Such rows have weights of their own, so that they mislead no others.
NOVEL, TWIN, N_VARIANTS = range(3)
_ENOUGH_TWINS = 200
_NUMBER_RIDGE, _CLASS_RIDGE = 20.0, 5.0


class Mixers(NamedTuple):
    """Pairs of mixers, each a novel row's and then a twin's.

    `weights` and their `priors` have shape (mixers, hints), `curvature` (mixers, hints, hints) and
    `seen` (mixers,).
    """

    weights: Floats
    priors: Floats
    curvature: Floats
    seen: Floats


def new_mixers(weights: Floats) -> Mixers:
    """Return a pair of mixers for each row of starting `weights`."""
    weights = np.repeat(weights, N_VARIANTS, axis=0)
    return Mixers(
        weights,
        weights.copy(),
        np.zeros((*weights.shape, weights.shape[1])),
        np.zeros(len(weights)),
    )


def reset(mixers: Mixers) -> Mixers:
    return Mixers(mixers.priors.copy(), mixers.priors, 0 * mixers.curvature, 0 * mixers.seen)


@inner
def answering(mixers: Mixers, mixer: int) -> int:
    """Return the mixer that answers in place of `mixer`: a twin's must first have seen enough."""
    return mixer - mixer % N_VARIANTS if mixers.seen[mixer] < _ENOUGH_TWINS else mixer


@inner
def mix(weights: Floats, hints: Floats, scores: Floats) -> None:
    """Add the weighted `hints` (outputs, hints) to `scores` (outputs,)."""
    for k in range(len(hints)):
        for h in range(len(weights)):
            scores[k] += weights[h] * hints[k, h]


@inner
def log_softmax(scores: Floats) -> None:
    top, total = -np.inf, 0.0
    for k in range(len(scores)):
        top = max(top, scores[k])
    for k in range(len(scores)):
        scores[k] = max(scores[k] - top, -30.0)
        total += math.exp(scores[k])
    log_total = math.log(total)
    for k in range(len(scores)):
        scores[k] -= log_total


class Lesson(NamedTuple):
    """A row's `weight`, and the share of what it says that other rows do not.

    A share `kept` of the Hessian stays from row to row. `system` is room for (hints + 1)² values.
    """

    weight: float
    novelty: float
    kept: float
    system: Floats


@inner
def learn_number(
    mixers: Mixers, mixer: int, hints: Floats, error: float, variance: float, lesson: Lesson
) -> None:
    """Learn from the clipped error of the answer that `hints` (hints,) gave."""
    size, curvature = len(hints), mixers.curvature[mixer]
    for h in range(size):  # No one row may outweigh a hundred.
        variance = max(variance, hints[h] * hints[h] / 100)
    precision = lesson.weight * lesson.novelty / variance
    for h in range(size):
        lesson.system[size, h] = hints[h] * error * precision
        for g in range(h + 1):
            curvature[h, g] += hints[h] * hints[g] * precision
    _newton_step(mixers, mixer, lesson, _NUMBER_RIDGE)


@inner
def learn_class(
    mixers: Mixers, mixer: int, hints: Floats, log_chances: Floats, label: int, lesson: Lesson
) -> None:
    """Learn from a label, given `hints` (classes, hints) and the answer that they gave."""
    size, curvature = hints.shape[1], mixers.curvature[mixer]
    expected = lesson.system[0]
    for h in range(size):
        expected[h] = 0.0
    for k in range(len(hints)):
        chance = math.exp(log_chances[k])
        for h in range(size):
            expected[h] += chance * hints[k, h]
    for h in range(size):
        lesson.system[size, h] = lesson.weight * lesson.novelty * (hints[label, h] - expected[h])
    for k in range(len(hints)):
        # A confident mistake has a steep slope and no curvature, so it is lent some.
        chance = max(math.exp(log_chances[k]), 0.1 * (k == label))
        if chance > 1e-4:
            for h in range(size):
                gap = lesson.weight * lesson.novelty * chance * (hints[k, h] - expected[h])
                for g in range(h + 1):
                    curvature[h, g] += gap * (hints[k, g] - expected[g])
    _newton_step(mixers, mixer, lesson, _CLASS_RIDGE)


@inner
def _newton_step(mixers: Mixers, mixer: int, lesson: Lesson, ridge: float) -> None:
    """Solve by L·D·Lᵀ for the slope in the system's row `size`. Only lower halves are filled."""
    system, curvature, size = lesson.system, mixers.curvature[mixer], mixers.weights.shape[1]
    for h in range(size):
        for g in range(h + 1):
            system[h, g] = curvature[h, g]
            curvature[h, g] *= lesson.kept
        system[h, h] += ridge + 1e-9 * system[h, h]
        # What fades of the rows' evidence goes back to the prior.
        system[size, h] += (
            (1 - lesson.kept) * ridge * (mixers.priors[mixer, h] - mixers.weights[mixer, h])
        )
    for h in range(size):
        inverse = 1 / system[h, h]
        for below in range(size, h, -1):
            ratio = system[below, h] * inverse
            for g in range(h + 1, min(below + 1, size)):
                system[below, g] -= ratio * system[g, h]
            system[below, h] = ratio
    step = system[size]
    for h in range(size - 1, -1, -1):
        for g in range(h + 1, size):
            step[h] -= system[g, h] * step[g]
        mixers.weights[mixer, h] += step[h]
    mixers.seen[mixer] += 1
