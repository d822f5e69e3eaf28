"""Effects of what has no basis function: rare features, and the levels of large categories.

Each is one more weight in the Kalman filter, independent of all others and found by its hash.
It is held as the information (τ, η) that its rows gave, so with a prior variance p its variance is
1 / (τ + 1/p) and its mean η times that. Each group of effects learns its own p.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.clamping import clamp

# Columns of `SparseEffects.entries`. A feature's values are divided by its usual size.
KEY, LAST_ROW, VISITS, USUAL_SIZE = range(4)
# The last axes of `SparseEffects.evidence` and of `SparseEffects.priors`.
PRECISION, PULL, FADED_AT = range(3)
LOG_PRIOR, SLOPE_SIZE, LEARNED_FROM = range(3)
# The groups. A category's follows these, at its column's number.
PRESENCES, VALUES, FIRST_CATEGORY = range(3)
# Entries of `SparseEffects.counts`: the keys that are held, and those that found no room.
HELD, TURNED_AWAY = range(2)
FULL = 0.85
_LOG_PRIORS = (math.log(1e-5), math.log(10.0))


class SparseEffects(NamedTuple):
    """A hash table with linear probing, whose capacity is a power of two. Key 0 marks a gap.

    `entries` has shape (capacity, 4), `evidence` (trains, capacity, 3) and `priors`
    (trains, groups, 3). `word_columns` lists the inputs that hold categories.
    """

    entries: Floats
    evidence: Floats
    priors: Floats
    word_columns: Ints
    counts: Ints


class Terms(NamedTuple):
    """The sparse part of some rows: `counts` (rows,), and the rest (rows, most terms).

    A term's slot is −1 where its key is not in the table.
    """

    counts: Ints
    slots: Ints
    groups: Ints
    values: Floats


@compiled
def find_terms(
    effects: SparseEffects, rows: Floats, covered: NDArray[np.bool_], rare: Floats, first_row: int
) -> Terms:
    """Look up the words of `rows` that no basis has `covered`, and the `rare` features.

    `rare` (rows, 2 · most) holds pairs of a key and a value, and then NaN. Rows that are being
    learned give the number of the first as `first_row`, and their keys are entered. Queries: −1.
    """
    shape = len(rows), len(effects.word_columns) + rare.shape[1]
    terms = Terms(
        np.zeros(len(rows), np.int64),
        np.empty(shape, np.int64),
        np.empty(shape, np.int64),
        np.ones(shape),
    )
    for row in range(len(rows)):
        now, count = first_row + row if first_row >= 0 else -1, 0
        for column in effects.word_columns:
            if not (covered[row, column] or math.isnan(rows[row, column])):
                terms.slots[row, count] = visit(effects, rows[row, column], now)
                terms.groups[row, count] = FIRST_CATEGORY + column
                count += 1
        for pair in range(0, rare.shape[1], 2):
            key, value = rare[row, pair], rare[row, pair + 1]
            if not math.isnan(key):
                for group in (PRESENCES, VALUES):
                    slot = visit(effects, key + group, now)
                    terms.slots[row, count], terms.groups[row, count] = slot, group
                    scaled = _scaled(effects.entries, slot, value if group else 1.0, now >= 0)
                    terms.values[row, count] = scaled
                    count += 1
        terms.counts[row] = count
    return terms


@compiled
def enter_all(effects: SparseEffects, keys: Floats) -> Ints:
    """Enter each key, and return its slot."""
    slots = np.empty(len(keys), np.int64)
    for at in range(len(keys)):
        slots[at] = visit(effects, keys[at], 0)
    return slots


@inner
def visit(effects: SparseEffects, key: float, now: int) -> int:
    """Return the key's slot, or −1. Unless `now` is −1, enter it as seen at that row."""
    entries, last = effects.entries, len(effects.entries) - 1
    slot = int(key) & last
    while entries[slot, KEY] != key and entries[slot, KEY] != 0:
        slot = (slot + 1) & last
    if entries[slot, KEY] == 0:
        if now < 0 or effects.counts[HELD] + 1 > FULL * len(entries):
            effects.counts[TURNED_AWAY] += now >= 0
            return -1
        entries[slot, KEY] = key
        effects.counts[HELD] += 1
    if now >= 0:
        entries[slot, LAST_ROW] = now
        entries[slot, VISITS] += 1
    return slot


@inner
def _scaled(entries: Floats, slot: int, value: float, learns: bool) -> float:
    usual = entries[slot, USUAL_SIZE] if slot >= 0 else 0.0
    scaled = clamp(value / (usual or abs(value) or 1.0), 8.0)
    if learns and slot >= 0:
        size = abs(scaled) * usual if usual else abs(value)
        entries[slot, USUAL_SIZE] += (size - usual) / entries[slot, VISITS]
    return scaled


class TrainEffects(NamedTuple):
    """One train's `evidence` and `priors`.

    Evidence fades as the train does, whose sum of −log λ is `faded`, but by no more than
    `most_fade` from one visit to the next.
    """

    evidence: Floats
    priors: Floats
    faded: float
    most_fade: float


@inner
def predict_terms(own: TrainEffects, terms: Terms, row: int) -> tuple[float, float]:
    """Return the mean and the variance of the sum of a row's terms."""
    mean = variance = 0.0
    for term in range(terms.counts[row]):
        group, value = terms.groups[row, term], terms.values[row, term]
        if own.priors[group, LEARNED_FROM]:  # Otherwise the model has never met such a thing.
            effect, spread, _ = _posterior(own, terms.slots[row, term], group)
            mean += value * effect
            variance += value * value * spread
    return mean, variance


@inner
def learn_terms(
    own: TrainEffects, terms: Terms, row: int, innovation: float, variance: float
) -> None:
    """Give each term the row's evidence, for which the other terms' doubt is more noise."""
    slope = innovation / variance
    for term in range(terms.counts[row]):
        slot = terms.slots[row, term]
        group = terms.groups[row, term]
        value = terms.values[row, term]
        effect, spread, kept = _posterior(own, slot, group)
        share = value * value * spread
        if slot >= 0:
            held, noise = own.evidence[slot], max(variance - share, 0.05 * variance)
            held[PRECISION] = kept * held[PRECISION] + value * value / noise
            held[PULL] = kept * held[PULL] + value * (value * effect + innovation) / noise
            held[FADED_AT] = own.faded
        # The slope of the row's log likelihood in log p, through the term's mean and variance.
        prior = own.priors[group]
        gain = value * effect * slope + 0.5 * share * (slope * slope - 1 / variance)
        _nudge_prior(prior, gain * spread / math.exp(prior[LOG_PRIOR]))


@inner
def _posterior(own: TrainEffects, slot: int, group: int) -> tuple[float, float, float]:
    """Return an effect's mean and variance, and the share of its evidence that still counts."""
    prior = math.exp(own.priors[group, LOG_PRIOR])
    if slot < 0:
        return 0.0, prior, 0.0
    held = own.evidence[slot]
    kept = math.exp(-max(0.0, min(own.faded - held[FADED_AT], own.most_fade)))
    spread = 1 / (kept * held[PRECISION] + 1 / prior)
    return kept * held[PULL] * spread, spread, kept


@inner
def _nudge_prior(prior: Floats, slope: float) -> None:
    prior[LEARNED_FROM] += 1
    prior[SLOPE_SIZE] += max(0.002, 1 / prior[LEARNED_FROM]) * (slope * slope - prior[SLOPE_SIZE])
    rate = max(0.005, 0.5 / math.sqrt(prior[LEARNED_FROM] + 10))
    moved = prior[LOG_PRIOR] + rate * slope / math.sqrt(prior[SLOPE_SIZE] + 1e-60)
    prior[LOG_PRIOR] = max(_LOG_PRIORS[0], min(moved, _LOG_PRIORS[1]))
