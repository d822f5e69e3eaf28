"""The Kalman step on one train, and prediction from it.

A fit has shape (3, rows): the mean, the variance with the noise, and what is left of the error
once the row has been learned. All are in units of the standardised target.
"""

import math

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.chain import contract, differentiate
from tnkf_stream.grid.filter.covariance import observe, project, variance_of
from tnkf_stream.grid.filter.forgetting import choose_fade, drift_level, fade
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.noise import learn_noise, local_noise, tame
from tnkf_stream.grid.filter.state import (
    DIAGONAL,
    EFFECT,
    FADE,
    LOG_NOISE,
    LOST,
    MOMENTUM,
    PRESENCE,
    SIGN,
    STEPS,
    WEIGHTS,
    Train,
)
from tnkf_stream.grid.settings import LEARNED, TARGET, WEIGHT, Context

MEAN, VARIANCE, RESIDUAL = range(3)
_ROWS_AT_ONCE = 8


@compiled
def run_train(
    layout: Layout,
    train: Train,
    context: Context,
    label: int,
    values: Floats,
    rows: Floats,
    with_variance: bool,
    fit: Floats,
) -> None:
    """Fill `fit` for rows of basis `values`, learning each in turn unless `rows` is empty.

    `rows` is laid out as the window's. A classifier's train learns ±1 for the class `label`.
    """
    n_cores, size, blocks = len(layout.chain), train.vectors.shape[1], layout.blocks
    # A row that is learned changes the covariance for the next; queries share their passes.
    stride = 1 if len(rows) else max(1, min(len(values), _ROWS_AT_ONCE))
    cores = np.empty((n_cores + 1) * layout.rank * layout.rank)
    partial = np.empty((n_cores + 3, layout.rank))
    effects = np.empty(n_cores)
    shares = np.empty(len(blocks))
    slopes = np.empty((stride, size), np.float32)
    projected = np.empty((stride, size), np.float32)
    work = np.empty((3, size), np.float32)
    for start in range(0, len(values), stride):
        count = min(stride, len(values) - start)
        for i in range(count):
            mean = contract(layout, train.vectors[WEIGHTS], values[start + i], cores, partial)
            fit[MEAN, start + i], fit[VARIANCE, start + i] = train.scalars[SIGN] * mean, 1.0
            if with_variance:
                differentiate(layout, values[start + i], cores, partial, slopes[i], effects)
                fit[VARIANCE, start + i] = values[start + i, -1] + _unseen(train, effects)
        if not with_variance:
            continue
        for b in range(len(blocks)):
            project(train.upper, blocks[b, 2], blocks[b, 0], blocks[b, 1], slopes, count, projected)
        for i in range(count):
            row = start + i
            mean, unsure = train.scalars[SIGN] * fit[MEAN, row], 0.0
            for b in range(len(blocks)):
                shares[b] = variance_of(
                    train.vectors[DIAGONAL], projected[i], blocks[b, 0], blocks[b, 1]
                )
                unsure += shares[b]
            noise = context.noise
            if noise == LEARNED:
                noise = local_noise(train, values[row], mean)
            blind = fit[VARIANCE, row]
            fit[VARIANCE, row] = noise + unsure + blind
            if len(rows):
                error = _error(train, context, label, rows[row, TARGET], mean)
                residual = _learn(
                    layout, train, context, values[row], rows[row, WEIGHT], mean, error, noise,
                    blind, unsure, shares, slopes[0], projected[0], work,
                )  # fmt: skip
                fit[RESIDUAL, row] = train.scalars[SIGN] * residual
                _note_effects(train, effects)


@inner
def _error(train: Train, context: Context, label: int, target: float, mean: float) -> float:
    if not context.n_classes:
        return max(-1e30, min((target - context.centre) / context.scale, 1e30)) - mean
    side = train.scalars[SIGN] * (1.0 if target == label else -1.0)
    # A row that is already beyond its margin has nothing to teach.
    return 0.0 if context.noise == LEARNED and side * mean > 1 else float(side - mean)


@inner
def _learn(
    layout: Layout,
    train: Train,
    context: Context,
    values: Floats,
    weight: float,
    mean: float,
    error: float,
    noise: float,
    blind: float,
    unsure: float,
    shares: Floats,
    slopes: Singles,
    projected: Singles,
    work: Singles,
) -> float:
    """Learn one row, and return what is left of its error.

    Of the variance, `blind` comes from features that are missing or off the grid, `unsure` is the
    model's part, and `shares` is each block's part of that.
    """
    scalars = train.scalars
    variance = noise + unsure + blind
    deviation = math.sqrt(variance)
    surprise = error / deviation
    scalars[LOST] += ((not abs(error) < 8) - scalars[LOST]) / 96
    scalars[FADE] = 1 - context.forgetting
    if context.forgetting == LEARNED:
        scalars[FADE] = choose_fade(train, slopes, surprise, deviation)
    if context.noise == LEARNED:
        # The local variance is itself a guess, so rows are weighted only halfway by it.
        noise = math.sqrt(noise * math.exp(scalars[LOG_NOISE]))
        error = tame(train, error, deviation)
        learn_noise(train, values, mean, error, variance)
    else:
        reach = 8 * math.sqrt(variance + 1)
        error = max(-reach, min(error, reach))
    noise = max(1e-14, min((noise + blind) / weight, 1e30))
    step = error / (noise + unsure)
    if error != 0 or not context.n_classes:
        _update(layout, train, noise, unsure, shares, projected, step, work)
    if scalars[FADE] > 0:
        fade(layout, train, scalars[FADE], projected, work)
    if context.forgetting == LEARNED:
        drift_level(layout, train, surprise)
    return step * noise


@inner
def _update(
    layout: Layout,
    train: Train,
    noise: float,
    unsure: float,
    shares: Floats,
    projected: Singles,
    step: float,
    work: Singles,
) -> None:
    weights, momentum = train.vectors[WEIGHTS], train.vectors[MOMENTUM]
    for b in range(len(shares) - 1, -1, -1):  # The last block is still in the cache.
        first, size, at = layout.blocks[b, 0], layout.blocks[b, 1], layout.blocks[b, 2]
        # To one block, the doubt about all the others is more noise.
        others = noise + max(unsure - shares[b], 0.0)
        observe(train.upper, at, first, size, train.vectors[DIAGONAL], projected, others, work)
    for p in range(len(weights)):
        move = step * work[0, p]
        weights[p] += move
        # The constant keeps a long decay out of the slow subnormal range.
        momentum[p] = 0.98 * momentum[p] + move + 1e-200


@inner
def _note_effects(train: Train, effects: Floats) -> None:
    train.scalars[STEPS] += 1
    rate = max(0.002, 2 / (1 + train.scalars[STEPS]))
    for d in range(len(effects)):
        train.influence[EFFECT, d] += rate * (effects[d] ** 2 - train.influence[EFFECT, d])
        train.influence[PRESENCE, d] += rate * ((effects[d] != 0) - train.influence[PRESENCE, d])


@inner
def _unseen(train: Train, effects: Floats) -> float:
    """Return the variance that the row's missing features would have explained.

    A feature that most rows lack is not counted: the learned noise already holds its part.
    """
    total = 0.0
    for d in range(len(effects)):
        if effects[d] == 0:
            expected = max(0.0, min(4 * train.influence[PRESENCE, d] - 2, 1.0))
            total += expected * train.influence[EFFECT, d]
    return total
