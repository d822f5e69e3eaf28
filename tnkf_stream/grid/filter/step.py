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
    SparseTerms,
    TrainEffects,
    learn_terms,
    predict_terms,
)
from tnkf_stream.grid.filter.state import DIAGONAL, EFFECT, MOMENTUM, PRESENCE, WEIGHTS, Train
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.covariance import observe, project, variance_of
from tnkf_stream.grid.kernels.records import Records, dtype_of
from tnkf_stream.grid.settings import LEARNED, TARGET, WEIGHT, Context

# So many queries meet each panel of the covariance while it is in the cache.
_ROWS_AT_ONCE = 8
# A class samples the rows to which it gives less than this chance, down to the least share.
_FAR_BELOW, _LEAST_SAMPLED = 0.1, 1e-3
# However fast the stream drifts, a level that is seldom seen keeps most of what its rows said.
_MOST_SPARSE_FADE = 0.3
# The momentum sums about the last 50 moves. Influence follows 500 rows, and JᵀSJ 50.
_MOMENTUM_KEPT, _INFLUENCE_RATE, _VARIANCE_RATE = 0.98, 0.002, 0.02
# A row that says next to nothing, such as a class that was sure, is not worth the update: one with
# this much variance, which would move the weights by less than the second number.
_SILENT_VARIANCE, _LEAST_STEP = 1e6, 1e-7


class Fit:
    """What one train says of one row, in units of the standardised target."""

    mean: float = 0.0
    past_mean: float = 0.0  # The mean by the copy that `copy_to_score` picks.
    noise: float = 0.0
    model_variance: float = 0.0
    sparse_variance: float = 0.0
    missing_variance: float = 0.0
    off_grid_variance: float = 0.0
    least_reach: float = 0.0
    residual: float = 0.0  # What is left of the error once the row is learned.


FIT = dtype_of(Fit)


class Batch(NamedTuple):
    """Rows as a train takes them: their basis `values` and their sparse `terms`.

    `weighed` is what `weigh_rows` gave for the `rows`, and is empty for a query.
    """

    rows: Floats
    values: Floats
    terms: SparseTerms
    weighed: Records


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
    fits: Records,
) -> None:
    """Fill the train's part of `fits` (rows, trains), and learn each row but a query.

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
    fits: Records,
) -> None:
    n_rows, learns, stride = len(batch.rows), len(batch.weighed) > 0, len(scratch.slopes)
    status = train.status[0]
    most_fade = _MOST_SPARSE_FADE if context.forgetting == LEARNED else np.inf
    for start in range(0, n_rows, stride):
        own = TrainEffects(effects.evidence[label], effects.priors[label], status.faded, most_fade)
        count, needs_slopes, sampled = min(stride, n_rows - start), with_variance, 1.0
        for row in range(start, start + count):
            _predict_mean(layout, train, own, context, batch, row, scratch.chain, fits[row])
            if learns:
                sampled = _sampled_weight(
                    train, context, label, batch.rows[row, TARGET], fits[row].mean
                )
            if not sampled:
                fits[row].model_variance, needs_slopes = status.usual_model_variance, False
            if needs_slopes:
                differentiate(layout, batch.values[row], scratch.chain, scratch.slopes[row - start])
        if needs_slopes:
            _predict_variance(layout, train, scratch, fits[start : start + count])
        if learns:
            if needs_slopes:
                seen, weight = _observe(train, context, label, batch, start, fits[start])
                weight *= sampled
                _learn(
                    layout, train, own, context, batch, start, seen, weight, scratch, fits[start]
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
    fit: Fit,
) -> None:
    """Fill in f = the train's contraction + the sparse effects, and all else that needs no S."""
    values, sign = batch.values[row], train.status[0].sign
    sparse, fit.sparse_variance = predict_terms(own, batch.terms, row)
    if len(batch.weighed) and len(train.past):
        past = train.past[copy_to_score(context.n_rows + row, len(train.past))]
        fit.past_mean = sign * (contract(layout, past, values, chain) + sparse)
    mean = contract(layout, train.vectors[WEIGHTS], values, chain) + sparse
    fit.mean = sign * mean
    fit.missing_variance = missing_variance(layout, train, chain)
    fit.off_grid_variance, fit.least_reach = values[-1], least_reach(train)
    if context.noise != LEARNED:
        fit.noise = context.noise
    else:
        fit.noise = PROBIT_NOISE if context.n_classes else local_noise(train, values, mean)


@inner
def _sampled_weight(
    train: Train, context: Context, label: int, target: float, margin: float
) -> float:
    """Return how many rows this one stands for, or 0 to pass it by.

    Of the rows that a class is far from claiming, it learns a share in proportion to its chance.
    """
    if context.n_classes < 3 or context.noise != LEARNED or target == label:
        return 1.0
    status = train.status[0]
    chance = normal_cdf(margin / math.sqrt(PROBIT_NOISE + status.usual_model_variance))
    share = max(chance / _FAR_BELOW, _LEAST_SAMPLED)
    if share >= 1:
        return 1.0
    due, status.sampling_phase = divmod(status.sampling_phase + share, 1.0)
    return float(due / share)


@inner
def _predict_variance(layout: Layout, train: Train, scratch: Scratch, fits: Records) -> None:
    """Set each model variance to JᵀSJ = Σ_b |√d_b · U_bᵀ J_b|² for its row of the slopes."""
    blocks, diagonal = layout.blocks, train.vectors[DIAGONAL]
    for b in range(len(blocks)):
        first, size, at = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        project(train.upper, at, first, size, scratch.slopes, len(fits), scratch.projected)
        for i in range(len(fits)):
            scratch.shares[b] = variance_of(diagonal, scratch.projected[i], first, size)
            fits[i].model_variance += scratch.shares[b]


@inner
def _prediction(train: Train, fit: Fit) -> Prediction:
    variance = fit.model_variance + fit.sparse_variance
    missing = fit.missing_variance + fit.off_grid_variance
    return Prediction(train.status[0].sign * fit.mean, fit.noise, variance, missing)


@inner
def _observe(
    train: Train, context: Context, label: int, batch: Batch, row: int, fit: Fit
) -> tuple[Observation, float]:
    """Return the row's innovation v and noise R, by the likelihood in use, and its weight."""
    predicted, target = _prediction(train, fit), batch.rows[row, TARGET]
    if context.n_classes:
        target = train.status[0].sign * (1.0 if target == label else -1.0)
    else:
        target = clamp((target - context.centre) / context.scale, 1e30)
    if context.noise != LEARNED:
        return observe_with_fixed_noise(predicted, target), batch.rows[row, WEIGHT]
    weight = batch.weighed[row].relative
    if context.n_classes:
        return observe_class(predicted, target, weight), weight
    return observe_number(train, batch.values[row], predicted, target, weight), weight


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
    fit: Fit,
) -> None:
    """Take the Kalman step for one row, and let the stream choose how much is forgotten."""
    predicted = _prediction(train, fit)
    noise = max(1e-14, min(seen.noise / weight, 1e30))
    variance, deviation = noise + predicted.model_variance, math.sqrt(total_variance(predicted))
    # A copy of the last row agrees with it, which is no sign of drift.
    adapts = context.forgetting == LEARNED and not batch.weighed[row].repeated
    rate = choose_fade(train, scratch.slopes[0], seen.surprise, deviation) if adapts else 0.0
    if abs(seen.innovation) > _LEAST_STEP * variance or variance < _SILENT_VARIANCE:
        _update(layout, train, seen.innovation, variance, scratch)
        learn_terms(own, batch.terms, row, seen.innovation, variance)
    if adapts:
        fade(layout, train, rate, scratch.projected[0], scratch.work)
        drift_level(layout, train, seen.surprise)
    left = seen.innovation * noise / variance
    if context.n_classes and context.noise == LEARNED:
        side, margin = math.copysign(1.0, seen.surprise), predicted.mean + seen.innovation - left
        left = 2 * side * normal_cdf(-side * margin / deviation)
    fit.residual = train.status[0].sign * left
    _note_effects(train, scratch.chain.effects, predicted.model_variance)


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
        # To one block, the variance of all the others is more noise.
        others = max(variance - scratch.shares[b], 1e-14 + 1e-15 * variance)
        observe(train.upper, at, first, size, diagonal, scratch.projected[0], others, scratch.work)
    step = innovation / variance
    for p in range(len(weights)):
        move = step * scratch.work[0, p]
        weights[p] += move
        # The constant keeps a long decay out of the slow subnormal range.
        momentum[p] = _MOMENTUM_KEPT * momentum[p] + move + 1e-200


@inner
def _note_effects(train: Train, effects: Floats, model_variance: float) -> None:
    """Move the running means of JᵀSJ, and of each feature's squared effect and presence."""
    status = train.status[0]
    status.steps += 1
    rate = max(_INFLUENCE_RATE, 2 / (1 + status.steps))
    gap = model_variance - status.usual_model_variance
    status.usual_model_variance += max(rate, _VARIANCE_RATE) * gap
    for d in range(len(effects)):
        train.influence[EFFECT, d] += rate * (effects[d] ** 2 - train.influence[EFFECT, d])
        train.influence[PRESENCE, d] += rate * ((effects[d] != 0) - train.influence[PRESENCE, d])


@inner
def _take_copies(train: Train, n_rows: int) -> None:
    for copy in range(len(train.past)):
        if taken_at(copy, n_rows) == n_rows:
            for p in range(train.past.shape[1]):
                train.past[copy, p] = train.vectors[WEIGHTS, p]
