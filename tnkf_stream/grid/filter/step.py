"""The Kalman step on one train, and prediction from it.

With J = ∂f/∂weights, the innovation v and its noise R, each block b of the covariance takes

    s = R + Σ_b J_bᵀ S_b J_b      weights_b += S_b J_b · v / s      S_b −= S_b J_b J_bᵀ S_b / s
"""

import math
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.chain import (
    Chain,
    contract,
    differentiate,
    missing_variance,
    new_chain,
)
from tnkf_stream.grid.filter.clamping import clamp
from tnkf_stream.grid.filter.covariance import observe, project, variance_of
from tnkf_stream.grid.filter.forgetting import choose_fade, drift_level, fade
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.likelihood import (
    PROBIT_NOISE,
    Observation,
    Prediction,
    normal_cdf,
    observe_class,
    observe_number,
    observe_with_fixed_noise,
    total_variance,
)
from tnkf_stream.grid.filter.noise import least_reach, local_noise
from tnkf_stream.grid.filter.past_copies import copy_to_score, taken_at
from tnkf_stream.grid.filter.sparse import (
    SparseEffects,
    Terms,
    TrainEffects,
    learn_terms,
    predict_terms,
)
from tnkf_stream.grid.filter.state import (
    DIAGONAL,
    EFFECT,
    FADED,
    MOMENTUM,
    PRESENCE,
    SAMPLING_PHASE,
    SIGN,
    STEPS,
    USUAL_MODEL_VARIANCE,
    WEIGHTS,
    WILD_SHARE,
    Train,
)
from tnkf_stream.grid.filter.weights import RELATIVE, REPEATED
from tnkf_stream.grid.settings import LEARNED, TARGET, WEIGHT, Context

# The fields of a fit, in units of the standardised target.
(
    MEAN,
    NOISE,
    MODEL_VARIANCE,
    SPARSE_VARIANCE,
    MISSING_VARIANCE,
    OFF_GRID_VARIANCE,
    RESIDUAL,  # What is left of the error once the row is learned.
    PAST_MEAN,  # The mean by the copy that `copy_to_score` picks.
    LEAST_REACH,
    N_FIELDS,
) = range(10)
VARIANCES = slice(NOISE, RESIDUAL)
_ROWS_AT_ONCE = 8
_FAR_BELOW = 0.1
# However fast the stream drifts, a level that is seldom seen keeps most of what its rows said.
_MOST_SPARSE_FADE = 0.3


class Batch(NamedTuple):
    """Rows as a train takes them: their basis `values` and their sparse `terms`.

    `weighed` is what `weigh_rows` gave for the `rows`, and is empty for a query.
    """

    rows: Floats
    values: Floats
    terms: Terms
    weighed: Floats


class Scratch(NamedTuple):
    """J and Uᵀ·J, each (rows, parameters); each block's JᵀSJ; and the room that `observe` needs."""

    chain: Chain
    slopes: Singles
    projected: Singles
    shares: Floats
    work: Singles


@compiled
def run_train(
    layout: Layout,
    train: Train,
    effects: SparseEffects,
    context: Context,
    label: int,
    batch: Batch,
    with_variance: bool,
    fits: Floats,
) -> None:
    """Fill the train's part of `fits` (rows, trains, fields), and learn each row but a query.

    A classifier's train learns whether the class is `label`.
    """
    # A row that is learned changes the covariance for the next; queries share their passes.
    stride = 1 if len(batch.weighed) else max(1, min(len(batch.rows), _ROWS_AT_ONCE))
    room = np.empty((2 * stride + 3, train.vectors.shape[1]), np.float32)
    scratch = Scratch(
        new_chain(layout), room[:stride], room[stride:-3], np.empty(len(layout.blocks)), room[-3:]
    )
    _run_rows(layout, train, effects, context, label, batch, with_variance, scratch, fits[:, label])


@inner
def _run_rows(
    layout: Layout,
    train: Train,
    effects: SparseEffects,
    context: Context,
    label: int,
    batch: Batch,
    with_variance: bool,
    scratch: Scratch,
    fit: Floats,
) -> None:
    n_rows, learns, stride = len(batch.rows), len(batch.weighed) > 0, len(scratch.slopes)
    most_fade = _MOST_SPARSE_FADE if context.forgetting == LEARNED else np.inf
    for start in range(0, n_rows, stride):
        own = TrainEffects(
            effects.evidence[label], effects.priors[label], train.scalars[FADED], most_fade
        )
        count, needs_slopes, sampled = min(stride, n_rows - start), with_variance, 1.0
        for row in range(start, start + count):
            _predict_mean(layout, train, own, context, batch, row, scratch.chain, fit)
            if learns:
                sampled = _sampled_weight(
                    train, context, label, batch.rows[row, TARGET], fit[row, MEAN]
                )
            if not sampled:
                fit[row, MODEL_VARIANCE], needs_slopes = train.scalars[USUAL_MODEL_VARIANCE], False
            if needs_slopes:
                differentiate(layout, batch.values[row], scratch.chain, scratch.slopes[row - start])
        if needs_slopes:
            _predict_variance(layout, train, scratch, fit[start : start + count, MODEL_VARIANCE])
        if learns:
            if needs_slopes:
                seen, weight = _observe(train, context, label, batch, start, fit)
                _learn(
                    layout, train, own, context, batch, start, seen, sampled * weight, scratch, fit
                )
            if context.forgetting != LEARNED:
                fade(layout, train, 1 - context.forgetting, scratch.projected[0], scratch.work)
            _take_copies(train, context.n_rows + start + 1)


@inner
def _predict_mean(
    layout: Layout,
    train: Train,
    own: TrainEffects,
    context: Context,
    batch: Batch,
    row: int,
    chain: Chain,
    fit: Floats,
) -> None:
    """Fill in f = the train's contraction + the sparse effects, and all else that needs no S."""
    values, sign = batch.values[row], train.scalars[SIGN]
    sparse, fit[row, SPARSE_VARIANCE] = predict_terms(own, batch.terms, row)
    if len(batch.weighed) and len(train.past):
        past = train.past[copy_to_score(context.n_rows + row, len(train.past))]
        fit[row, PAST_MEAN] = sign * (contract(layout, past, values, chain) + sparse)
    mean = contract(layout, train.vectors[WEIGHTS], values, chain) + sparse
    fit[row, MEAN] = sign * mean
    fit[row, MISSING_VARIANCE] = missing_variance(layout, train, chain)
    fit[row, OFF_GRID_VARIANCE], fit[row, LEAST_REACH] = values[-1], least_reach(train)
    if context.noise != LEARNED:
        fit[row, NOISE] = context.noise
    else:
        fit[row, NOISE] = PROBIT_NOISE if context.n_classes else local_noise(train, values, mean)


@inner
def _sampled_weight(
    train: Train, context: Context, label: int, target: float, margin: float
) -> float:
    """Return how many rows this one stands for, or 0 to pass it by.

    Of the rows that a class is far from claiming, it learns a share in proportion to its chance.
    """
    if context.n_classes < 3 or context.noise != LEARNED or target == label:
        return 1.0
    chance = normal_cdf(margin / math.sqrt(PROBIT_NOISE + train.scalars[USUAL_MODEL_VARIANCE]))
    share = max(chance / _FAR_BELOW, 1e-3)
    if share >= 1:
        return 1.0
    due, train.scalars[SAMPLING_PHASE] = divmod(train.scalars[SAMPLING_PHASE] + share, 1.0)
    return float(due / share)


@inner
def _predict_variance(layout: Layout, train: Train, scratch: Scratch, variances: Floats) -> None:
    """Set each of `variances` to JᵀSJ = Σ_b |√d_b · U_bᵀ J_b|² for its row of the slopes."""
    blocks, diagonal = layout.blocks, train.vectors[DIAGONAL]
    for b in range(len(blocks)):
        first, size, at = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        project(train.upper, at, first, size, scratch.slopes, len(variances), scratch.projected)
        for i in range(len(variances)):
            scratch.shares[b] = variance_of(diagonal, scratch.projected[i], first, size)
            variances[i] += scratch.shares[b]


@inner
def _said(train: Train, fit: Floats, row: int) -> Prediction:
    doubt = fit[row, MODEL_VARIANCE] + fit[row, SPARSE_VARIANCE]
    missing = fit[row, MISSING_VARIANCE] + fit[row, OFF_GRID_VARIANCE]
    return Prediction(train.scalars[SIGN] * fit[row, MEAN], fit[row, NOISE], doubt, missing)


@inner
def _observe(
    train: Train, context: Context, label: int, batch: Batch, row: int, fit: Floats
) -> tuple[Observation, float]:
    """Return the row's innovation v and noise R, by the likelihood in use, and its weight."""
    said, target = _said(train, fit, row), batch.rows[row, TARGET]
    if context.n_classes:
        target = train.scalars[SIGN] * (1.0 if target == label else -1.0)
    else:
        target = clamp((target - context.centre) / context.scale, 1e30)
        wild = not abs(target - said.mean) < 8
        train.scalars[WILD_SHARE] += (
            min(batch.weighed[row, RELATIVE], 1.0) * (wild - train.scalars[WILD_SHARE]) / 96
        )
    if context.noise != LEARNED:
        return observe_with_fixed_noise(said, target), batch.rows[row, WEIGHT]
    weight = batch.weighed[row, RELATIVE]
    if context.n_classes:
        return observe_class(said, target, weight), weight
    return observe_number(train, batch.values[row], said, target, weight), weight


@inner
def _learn(
    layout: Layout,
    train: Train,
    own: TrainEffects,
    context: Context,
    batch: Batch,
    row: int,
    seen: Observation,
    weight: float,
    scratch: Scratch,
    fit: Floats,
) -> None:
    """Take the Kalman step for one row, and let the stream choose how much is forgotten."""
    said = _said(train, fit, row)
    noise = max(1e-14, min(seen.noise / weight, 1e30))
    variance, deviation = noise + said.model_variance, math.sqrt(total_variance(said))
    # A copy of the last row agrees with it, which is no sign of drift.
    adapts = context.forgetting == LEARNED and not batch.weighed[row, REPEATED]
    rate = choose_fade(train, scratch.slopes[0], seen.surprise, deviation) if adapts else 0.0
    if abs(seen.innovation) > 1e-7 * variance or variance < 1e6:
        _update(layout, train, seen.innovation, variance, scratch)
        learn_terms(own, batch.terms, row, seen.innovation, variance)
    if adapts:
        fade(layout, train, rate, scratch.projected[0], scratch.work)
        drift_level(layout, train, seen.surprise)
    left = seen.innovation * noise / variance
    if context.n_classes and context.noise == LEARNED:
        side, margin = math.copysign(1.0, seen.surprise), said.mean + seen.innovation - left
        left = 2 * side * normal_cdf(-side * margin / deviation)
    fit[row, RESIDUAL] = train.scalars[SIGN] * left
    _note_effects(train, scratch.chain.effects, said.model_variance)


@inner
def _update(
    layout: Layout, train: Train, innovation: float, variance: float, scratch: Scratch
) -> None:
    """With s = `variance`: S_b −= S_b J_b J_bᵀ S_b / s, and weights += S·J · `innovation` / s."""
    weights = train.vectors[WEIGHTS]
    momentum = train.vectors[MOMENTUM]
    diagonal = train.vectors[DIAGONAL]
    for b in range(len(layout.blocks) - 1, -1, -1):  # The last block is still in the cache.
        first, size, at = layout.blocks[b, 0], layout.blocks[b, 1], layout.blocks[b, 2]
        # To one block, the doubt about all the others is more noise.
        others = max(variance - scratch.shares[b], 1e-14 + 1e-15 * variance)
        observe(train.upper, at, first, size, diagonal, scratch.projected[0], others, scratch.work)
    step = innovation / variance
    for p in range(len(weights)):
        move = step * scratch.work[0, p]
        weights[p] += move
        # The constant keeps a long decay out of the slow subnormal range.
        momentum[p] = 0.98 * momentum[p] + move + 1e-200


@inner
def _note_effects(train: Train, effects: Floats, model_variance: float) -> None:
    """Move the running means of JᵀSJ, and of each feature's squared effect and presence."""
    scalars = train.scalars
    scalars[STEPS] += 1
    rate = max(0.002, 2 / (1 + scalars[STEPS]))
    scalars[USUAL_MODEL_VARIANCE] += max(rate, 0.02) * (
        model_variance - scalars[USUAL_MODEL_VARIANCE]
    )
    for d in range(len(effects)):
        train.influence[EFFECT, d] += rate * (effects[d] ** 2 - train.influence[EFFECT, d])
        train.influence[PRESENCE, d] += rate * ((effects[d] != 0) - train.influence[PRESENCE, d])


@inner
def _take_copies(train: Train, n_rows: int) -> None:
    for copy in range(len(train.past)):
        if taken_at(copy, n_rows) == n_rows:
            for p in range(train.past.shape[1]):
                train.past[copy, p] = train.vectors[WEIGHTS, p]
