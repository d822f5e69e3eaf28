"""A few weights that turn terms into an answer, learned by online Newton steps.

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
# The starting weights count for this many rows with terms of one deviation.
_NUMBER_RIDGE, _CLASS_RIDGE = 20.0, 5.0
# No one row may outweigh so many others.
_MOST_LEVERAGE = 100
# A confident mistake has a steep slope and no curvature, so its class counts as this likely.
_LEAST_CHANCE = 0.1
# No class is less likely than e to this power, and one below the second number adds no curvature.
LEAST_LOG_CHANCE, _NEGLIGIBLE_CHANCE = -30.0, 1e-4


class Regressions(NamedTuple):
    """Pairs of cells, each a novel row's and then a twin's.

    `weights` and their `priors` have shape (cells, terms), `curvature` (cells, terms, terms) and
    `seen` (cells,).
    """

    weights: Floats
    priors: Floats
    curvature: Floats
    seen: Floats


def new_regressions(weights: Floats) -> Regressions:
    """Return a pair of cells for each row of starting `weights`."""
    weights = np.repeat(weights, N_VARIANTS, axis=0)
    return Regressions(
        weights,
        weights.copy(),
        np.zeros((*weights.shape, weights.shape[1])),
        np.zeros(len(weights)),
    )


def reset(regressions: Regressions) -> Regressions:
    return Regressions(
        regressions.priors.copy(),
        regressions.priors,
        0 * regressions.curvature,
        0 * regressions.seen,
    )


@inner
def answering(regressions: Regressions, cell: int) -> int:
    """Return the cell that answers in place of `cell`: a twin's must first have seen enough."""
    novel, seen = cell - cell % N_VARIANTS, regressions.seen
    return novel if seen[cell] < min(_ENOUGH_TWINS, 2 * seen[novel] + 1) else cell


@inner
def mix(weights: Floats, terms: Floats, scores: Floats) -> None:
    """Add the weighted `terms` (outputs, terms) to `scores` (outputs,)."""
    for k in range(len(terms)):
        for h in range(len(weights)):
            scores[k] += weights[h] * terms[k, h]


@inner
def log_softmax(scores: Floats) -> None:
    top, total = -np.inf, 0.0
    for k in range(len(scores)):
        top = max(top, scores[k])
    for k in range(len(scores)):
        scores[k] = max(scores[k] - top, LEAST_LOG_CHANCE)
        total += math.exp(scores[k])
    log_total = math.log(total)
    for k in range(len(scores)):
        scores[k] -= log_total


class Update(NamedTuple):
    """A row's `weight`, and the share of what it says that other rows do not.

    A share `kept` of the Hessian stays from row to row. `system` is room for (terms + 1)² values.
    """

    weight: float
    independence: float
    kept: float
    system: Floats


@inner
def learn_number(
    regressions: Regressions,
    cell: int,
    terms: Floats,
    error: float,
    variance: float,
    update: Update,
) -> None:
    """Learn from the clipped error of the answer that `terms` (terms,) gave."""
    size, curvature = len(terms), regressions.curvature[cell]
    for h in range(size):
        variance = max(variance, terms[h] * terms[h] / _MOST_LEVERAGE)
    precision = update.weight * update.independence / variance
    for h in range(size):
        update.system[size, h] = terms[h] * error * precision
        for g in range(h + 1):
            curvature[h, g] += terms[h] * terms[g] * precision
    _newton_step(regressions, cell, update, _NUMBER_RIDGE)


@inner
def learn_class(
    regressions: Regressions,
    cell: int,
    terms: Floats,
    log_chances: Floats,
    label: int,
    update: Update,
) -> None:
    """Learn from a label, given `terms` (classes, terms) and the answer that they gave."""
    size, curvature = terms.shape[1], regressions.curvature[cell]
    expected = update.system[0]
    for h in range(size):
        expected[h] = 0.0
    for k in range(len(terms)):
        chance = math.exp(log_chances[k])
        for h in range(size):
            expected[h] += chance * terms[k, h]
    for h in range(size):
        update.system[size, h] = (
            update.weight * update.independence * (terms[label, h] - expected[h])
        )
    for k in range(len(terms)):
        chance = max(math.exp(log_chances[k]), _LEAST_CHANCE * (k == label))
        if chance > _NEGLIGIBLE_CHANCE:
            for h in range(size):
                gap = update.weight * update.independence * chance * (terms[k, h] - expected[h])
                for g in range(h + 1):
                    curvature[h, g] += gap * (terms[k, g] - expected[g])
    _newton_step(regressions, cell, update, _CLASS_RIDGE)


@inner
def _newton_step(regressions: Regressions, cell: int, update: Update, ridge: float) -> None:
    """Move the weights, given the loss's slope in the system's row `size`."""
    system = update.system
    curvature = regressions.curvature[cell]
    size = regressions.weights.shape[1]
    for h in range(size):
        for g in range(h + 1):
            system[h, g] = curvature[h, g]
            curvature[h, g] *= update.kept
        system[h, h] += ridge + 1e-9 * system[h, h]
        # What fades of the rows' evidence goes back to the prior.
        system[size, h] += (
            (1 - update.kept) * ridge * (regressions.priors[cell, h] - regressions.weights[cell, h])
        )
    solve(system, size)
    for h in range(size):
        regressions.weights[cell, h] += system[size, h]
    regressions.seen[cell] += 1


@inner
def solve(system: Floats, size: int) -> None:
    """Solve in place by L·D·Lᵀ, for a matrix whose lower half is filled and the row below it."""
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
