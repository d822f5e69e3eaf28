"""Effects of what has no basis function: rare features, and the levels of large categories.

Each is one more weight in the Kalman filter, independent of all others and found by its hash.
It is held as the information (τ, η) that its rows gave, so with a prior variance p its variance is
1 / (τ + 1/p) and its mean η times that. Each group of effects learns its own p.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled, inner, stage
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records

# The groups. A category's follows these, at its column's number.
PRESENCES, VALUES, FIRST_CATEGORY = range(3)
# Probing gets slow in a table that is fuller than this.
_FULL = 0.85
# A rare feature's value counts as this many times its usual size at most.
_MOST_VALUE = 8.0
# To one term, at least this share of the row's variance is noise.
_LEAST_NOISE = 0.05
# A prior variance stays in these bounds, and moves by normalised steps that shrink to the least.
_LOG_PRIORS = (math.log(1e-5), math.log(10.0))
_FIRST_STEP, _LEAST_STEP, _SLOPE_RATE, _PRIOR_UPDATES = 0.5, 0.005, 0.002, 10


class Entry:
    """A slot of the table. Key 0 marks a gap. A feature's values are divided by `usual_size`."""

    key: float = 0.0
    last_row: float = 0.0
    visits: float = 0.0
    usual_size: float = 0.0


class Evidence:
    """τ and η, and how far the train had faded when they last changed."""

    precision: float = 0.0
    information: float = 0.0
    faded_at: float = 0.0


class Prior:
    """A group's log p, and the running mean square of the likelihood's slope in it."""

    log_variance: float = math.log(0.02)
    slope_square: float = 0.0
    n_updates: float = 0.0


class Occupancy:
    """How many keys are held, and how many have found no room."""

    held: float = 0.0
    turned_away: float = 0.0


class SparseEffects(NamedTuple):
    """A hash table with linear probing, whose capacity is a power of two.

    `entries` has shape (capacity,), `evidence` (trains, capacity) and `priors` (trains, groups).
    `word_columns` lists the inputs that hold categories.
    """

    entries: Annotated[Records, Entry]
    evidence: Annotated[Records, Evidence]
    priors: Annotated[Records, Prior]
    word_columns: Ints
    occupancy: Annotated[Records, Occupancy]


class SparseTerms(NamedTuple):
    """The sparse part of some rows: `counts` (rows,), and the rest (rows, most terms).

    A term's slot is −1 where its key is not in the table.
    """

    counts: Ints
    slots: Ints
    groups: Ints
    values: Floats


@stage
def find_terms(
    effects: SparseEffects, rows: Floats, covered: NDArray[np.bool_], rare: Floats, first_row: int
) -> SparseTerms:
    """Look up the words of `rows` that no basis has `covered`, and the `rare` features.

    `rare` (rows, 2 · most) holds pairs of a key and a value, and then NaN. Rows that are being
    learned give the number of the first as `first_row`, and their keys are entered. Queries: −1.
    """
    shape = len(rows), len(effects.word_columns) + rare.shape[1]
    terms = SparseTerms(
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
    slot, occupancy = int(key) & last, effects.occupancy[0]
    while entries[slot].key != key and entries[slot].key != 0:
        slot = (slot + 1) & last
    if entries[slot].key == 0:
        if now < 0 or occupancy.held + 1 > _FULL * len(entries):
            occupancy.turned_away += now >= 0
            return -1
        entries[slot].key = key
        occupancy.held += 1
    if now >= 0:
        entries[slot].last_row = now
        entries[slot].visits += 1
    return slot


@inner
def _scaled(entries: Records, slot: int, value: float, learns: bool) -> float:
    usual = entries[slot].usual_size if slot >= 0 else 0.0
    scaled = clamp(value / (usual or abs(value) or 1.0), _MOST_VALUE)
    if learns and slot >= 0:
        size = abs(scaled) * usual if usual else abs(value)
        entries[slot].usual_size += (size - usual) / entries[slot].visits
    return scaled


class TrainEffects(NamedTuple):
    """One train's `evidence` and `priors`.

    Evidence fades as the train does, whose sum of −log λ is `faded`, but by no more than
    `most_fade` from one visit to the next.
    """

    evidence: Records
    priors: Records
    faded: float
    most_fade: float


@inner
def predict_terms(own: TrainEffects, terms: SparseTerms, row: int) -> tuple[float, float]:
    """Return the mean and the variance of the sum of a row's terms."""
    mean = variance = 0.0
    for term in range(terms.counts[row]):
        group, value = terms.groups[row, term], terms.values[row, term]
        if own.priors[group].n_updates:  # Otherwise the model has never met such a thing.
            effect, spread, _ = _posterior(own, terms.slots[row, term], group)
            mean += value * effect
            variance += value * value * spread
    return mean, variance


@inner
def learn_terms(
    own: TrainEffects, terms: SparseTerms, row: int, innovation: float, variance: float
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
            held, noise = own.evidence[slot], max(variance - share, _LEAST_NOISE * variance)
            held.precision = kept * held.precision + value * value / noise
            held.information = (
                kept * held.information + value * (value * effect + innovation) / noise
            )
            held.faded_at = own.faded
        # The slope of the row's log likelihood in log p, through the term's mean and variance.
        prior = own.priors[group]
        gain = value * effect * slope + 0.5 * share * (slope * slope - 1 / variance)
        _nudge_prior(prior, gain * spread / math.exp(prior.log_variance))


@inner
def _posterior(own: TrainEffects, slot: int, group: int) -> tuple[float, float, float]:
    """Return an effect's mean and variance, and the share of its evidence that still counts."""
    prior = math.exp(own.priors[group].log_variance)
    if slot < 0:
        return 0.0, prior, 0.0
    held = own.evidence[slot]
    kept = math.exp(-max(0.0, min(own.faded - held.faded_at, own.most_fade)))
    spread = 1 / (kept * held.precision + 1 / prior)
    return kept * held.information * spread, spread, kept


@inner
def _nudge_prior(prior: Prior, slope: float) -> None:
    prior.n_updates += 1
    share = max(_SLOPE_RATE, 1 / prior.n_updates)
    prior.slope_square += share * (slope * slope - prior.slope_square)
    rate = max(_LEAST_STEP, _FIRST_STEP / math.sqrt(prior.n_updates + _PRIOR_UPDATES))
    moved = prior.log_variance + rate * slope / math.sqrt(prior.slope_square + 1e-60)
    prior.log_variance = max(_LOG_PRIORS[0], min(moved, _LOG_PRIORS[1]))
