"""Sizes the table of sparse effects: it grows with its keys, and stale ones give way."""

import numpy as np

from tnkf_stream.arrays import Ints
from tnkf_stream.grid.filter.sparse import (
    FIRST_CATEGORY,
    Entry,
    Evidence,
    Occupancy,
    Prior,
    SparseEffects,
    enter_all,
)
from tnkf_stream.grid.kernels.records import Records, new_records

# A feature that came once, and not again in this many rows, was a stray.
_STRAY_ROWS = 8192
# A table grows when it is this full. At its largest it may fill further, and is then thinned.
_GROWING, _CROWDED, _THINNED = 0.4, 0.75, 0.6
_LEAST_CAPACITY = 8


def new_effects(n_trains: int) -> SparseEffects:
    priors = new_records(Prior, (n_trains, FIRST_CATEGORY))
    return _empty_table(_LEAST_CAPACITY, priors, np.empty(0, np.int64))


def with_columns(effects: SparseEffects, sources: Ints, word_columns: Ints) -> SparseEffects:
    """Return the effects for other columns. `sources` holds each one's old number, or −1."""
    priors = np.hstack([effects.priors, new_records(Prior, (len(effects.priors), 1))])
    categories = np.where(sources < 0, -1, sources + FIRST_CATEGORY)
    groups = np.append(np.arange(FIRST_CATEGORY), categories)
    return effects._replace(priors=priors.take(groups, axis=1), word_columns=word_columns)


def with_train(effects: SparseEffects, *, mirrors_first: bool) -> SparseEffects:
    """Return the effects with one more train's."""
    first = effects.evidence[:1]
    return effects._replace(
        evidence=np.vstack([effects.evidence, first if mirrors_first else np.zeros_like(first)]),
        priors=np.vstack([effects.priors, effects.priors[:1]]),
    )


def rescale(effects: SparseEffects, ratio: float, signs: list[float]) -> None:
    """Keep the effects' meaning when the scale grows by `ratio`, and each train drops its sign."""
    effects.evidence["precision"] *= ratio * ratio
    effects.evidence["information"] *= ratio * np.array(signs)[:, None]


def most_keys(effects: SparseEffects, budget_bytes: int) -> int:
    """Return how many keys the budget holds before any gives way."""
    return int(_CROWDED * _largest_capacity(effects, budget_bytes))


def resized(effects: SparseEffects, n_rows: int, budget_bytes: int) -> tuple[SparseEffects, int]:
    """Return the effects with room for more, and how many keys the budget forced out."""
    held, turned_away = map(int, effects.occupancy.item())
    entries, largest = effects.entries, _largest_capacity(effects, budget_bytes)
    fullest = _CROWDED if len(entries) >= largest else _GROWING
    crowded = held + turned_away > fullest * len(entries)
    if not (crowded or len(entries) > largest or (held and n_rows % _STRAY_ROWS == 0)):
        return effects, 0
    is_feature, is_old = entries["usual_size"] > 0, entries["last_row"] < n_rows - _STRAY_ROWS
    is_stray = is_feature & is_old & (entries["visits"] == 1)
    slots = np.flatnonzero((entries["key"] != 0) & ~is_stray)
    capacity = min(1 << (3 * (len(slots) + turned_away) + 7).bit_length(), largest)
    surplus = max(0, len(slots) - int(_THINNED * capacity))
    evicted = surplus if crowded or capacity < len(entries) else 0
    if evicted:
        slots = slots[np.lexsort((entries["key"][slots], entries["last_row"][slots]))[evicted:]]
    fresh = _empty_table(capacity, effects.priors, effects.word_columns)
    places = enter_all(fresh, entries["key"][slots])
    fresh.entries[places], fresh.evidence[:, places] = entries[slots], effects.evidence[:, slots]
    return fresh, evicted


def _empty_table(capacity: int, priors: Records, word_columns: Ints) -> SparseEffects:
    entries, evidence = new_records(Entry, capacity), new_records(Evidence, (len(priors), capacity))
    return SparseEffects(entries, evidence, priors, word_columns, new_records(Occupancy))


def _largest_capacity(effects: SparseEffects, budget_bytes: int) -> int:
    slot_bytes = effects.entries[:1].nbytes + effects.evidence[:, 0].nbytes
    return max(_LEAST_CAPACITY, 1 << (budget_bytes // slot_bytes).bit_length() >> 1)
