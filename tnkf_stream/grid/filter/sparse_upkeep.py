"""Sizes the table of sparse effects: it grows with its keys, and stale ones give way."""

import math

import numpy as np

from tnkf_stream.arrays import Ints
from tnkf_stream.grid.filter.sparse import (
    FIRST_CATEGORY,
    KEY,
    LAST_ROW,
    LOG_PRIOR,
    PRECISION,
    PULL,
    USUAL_SIZE,
    VISITS,
    SparseEffects,
    enter_all,
)

# A feature that came once, and not again in this many rows, was a stray.
STRAY_ROWS = 8192
_CROWDED = 0.75
_FIRST_LOG_PRIOR = math.log(0.02)


def new_effects(n_trains: int) -> SparseEffects:
    priors = np.zeros((n_trains, FIRST_CATEGORY, 3))
    priors[..., LOG_PRIOR] = _FIRST_LOG_PRIOR
    none = np.empty(0, np.int64)
    return SparseEffects(
        np.zeros((8, 4)), np.zeros((n_trains, 8, 3)), priors, none, np.zeros(2, np.int64)
    )


def with_columns(effects: SparseEffects, sources: Ints, word_columns: Ints) -> SparseEffects:
    """Return the effects for other columns. `sources` holds each one's old number, or −1."""
    priors = np.concatenate(
        [effects.priors, new_effects(len(effects.priors)).priors[:, :1]], axis=1
    )
    groups = np.append(
        np.arange(FIRST_CATEGORY), np.where(sources < 0, -1, sources + FIRST_CATEGORY)
    )
    return effects._replace(priors=priors.take(groups, axis=1), word_columns=word_columns)


def with_train(effects: SparseEffects, *, mirrors_first: bool) -> SparseEffects:
    """Return the effects with one more train's."""
    evidence = effects.evidence[:1] * mirrors_first
    return effects._replace(
        evidence=np.concatenate([effects.evidence, evidence]),
        priors=np.concatenate([effects.priors, effects.priors[:1]]),
    )


def rescale(effects: SparseEffects, ratio: float) -> None:
    """Keep the effects' meaning when the target's scale is multiplied by `ratio`."""
    effects.evidence[..., PRECISION] *= ratio * ratio
    effects.evidence[..., PULL] *= ratio


def most_keys(effects: SparseEffects, budget_bytes: int) -> int:
    """Return how many keys the budget holds before any gives way."""
    return int(_CROWDED * _largest_capacity(effects, budget_bytes))


def resized(effects: SparseEffects, n_rows: int, budget_bytes: int) -> tuple[SparseEffects, int]:
    """Return the effects with room for more, and how many keys the budget forced out."""
    held, turned_away = effects.counts.tolist()
    entries, wanted = effects.entries, held + turned_away
    largest = _largest_capacity(effects, budget_bytes)
    crowded = wanted > (_CROWDED if len(entries) >= largest else 0.4) * len(entries)
    if not (crowded or len(entries) > largest or (held and n_rows % STRAY_ROWS == 0)):
        return effects, 0
    is_feature, is_old = entries[:, USUAL_SIZE] > 0, entries[:, LAST_ROW] < n_rows - STRAY_ROWS
    slots = np.flatnonzero(
        (entries[:, KEY] != 0) & ~(is_feature & is_old & (entries[:, VISITS] == 1))
    )
    capacity = min(1 << (3 * (len(slots) + turned_away) + 7).bit_length(), largest)
    evicted = max(0, len(slots) - int(0.6 * capacity)) if crowded or capacity < len(entries) else 0
    if evicted:
        slots = slots[np.lexsort((entries[slots, KEY], entries[slots, LAST_ROW]))[evicted:]]
    fresh = effects._replace(
        entries=np.zeros((capacity, 4)),
        evidence=np.zeros((len(effects.evidence), capacity, 3)),
        counts=np.zeros(2, np.int64),
    )
    places = enter_all(fresh, entries[slots, KEY])
    fresh.entries[places], fresh.evidence[:, places] = entries[slots], effects.evidence[:, slots]
    return fresh, evicted


def _largest_capacity(effects: SparseEffects, budget_bytes: int) -> int:
    slot_bytes = effects.entries[0].nbytes + effects.evidence[:, 0].nbytes
    return 1 << max(3, (budget_bytes // slot_bytes).bit_length() - 1)
