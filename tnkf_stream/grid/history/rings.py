"""Each series' latest targets, on its own clock."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.kernels.clamping import clamp
from tnkf_stream.grid.kernels.records import Records, new_records

# Once a series has this many rows, a target counts as two ranges beyond all others at most. So a
# lone spike does little harm, and a real change gets through within a few rows.
_SETTLED_ROWS, _MOST_RANGES = 8, 2.0
# So many successive rows from before the ring mean that the series has started over.
_MOST_STRAYS = 3
# The share of zeros follows about 200 rows of a series, and the stack's error 50.
_ZERO_RATE, _ERROR_RATE = 0.005, 0.02
_MOST_COUNT, _LARGEST = 255, 1e300


class Series:
    """One series. Its ring reaches from step `first` to step `last`."""

    key: float = 0.0
    first: float = 0.0
    last: float = 0.0
    n_rows: float = 0.0
    n_strays: float = 0.0
    last_row: float = 0.0
    last_time: float = 0.0
    last_local_time: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf
    zero_share: float = 0.0  # Running share of the targets that are 0.
    baseline_error: float = math.nan  # Running mean of the size of the stack's error.


class Rings(NamedTuple):
    """The `series` (slots,), and the values of their `names` (slots, columns).

    `values`, the lasting model's `errors` and the `counts` of rows have shape (slots, length), a
    power of two. Step k lies at k mod length, and one without rows is filled in. `table` is a hash
    table of the slots, with −1 for a gap, and ends with the number of slots in use.
    """

    series: Annotated[Records, Series]
    names: Floats
    values: Floats
    errors: Singles
    counts: NDArray[np.uint8]
    table: Ints


class Ring(NamedTuple):
    """One series' part of the rings."""

    series: Series
    values: Floats
    errors: Singles
    counts: NDArray[np.uint8]


def new_rings(n_slots: int, length: int, n_names: int) -> Rings:
    table = np.append(np.full(1 << (2 * n_slots - 1).bit_length(), -1), 0)
    steps = (np.zeros((n_slots, length), kind) for kind in (np.float64, np.float32, np.uint8))
    return Rings(new_records(Series, n_slots), np.zeros((n_slots, n_names)), *steps, table)  # type: ignore[call-arg]


def resized(rings: Rings, kept: Ints, n_slots: int, length: int) -> Rings:
    """Return rings of another size, with the series in the slots that are `kept`."""
    fresh, before = new_rings(n_slots, length, rings.names.shape[1]), rings.values.shape[1]
    series = fresh.series[: len(kept)]
    series[:], fresh.names[: len(kept)] = rings.series[kept], rings.names[kept]
    series["first"] = np.maximum(series["first"], series["last"] - length + 1)
    steps = series["last"].astype(np.int64)[:, None] - np.arange(min(length, before))
    for old, new in (
        (rings.values, fresh.values),
        (rings.errors, fresh.errors),
        (rings.counts, fresh.counts),
    ):
        new[np.arange(len(kept))[:, None], steps % length] = old[kept[:, None], steps % before]
    _enter_all(fresh, series["key"].astype(np.int64))
    return fresh


@compiled
def _enter_all(rings: Rings, keys: Ints) -> None:
    for key in keys:
        slot_of(rings, key, True)


@inner
def slot_of(rings: Rings, key: int, enters: bool) -> int:
    """Return a series' slot, or −1. A new one is given the next if it `enters`."""
    table, mask = rings.table, len(rings.table) - 2
    at = key & mask
    while table[at] >= 0 and rings.series[table[at]].key != key:
        at = (at + 1) & mask
    if table[at] < 0 and enters and table[-1] < len(rings.series):
        table[at], rings.series[table[-1]].key = table[-1], key
        table[-1] += 1
    return int(table[at])


@inner
def at(array: Floats | Singles | NDArray[np.uint8], step: int) -> float:
    return float(array[np.uint64(step & (len(array) - 1))])


@inner
def last_known(ring: Ring, step: int) -> int:
    """Return the last step up to this one that has had a row, or one before the ring's first."""
    step = min(step, int(ring.series.last))
    while step >= ring.series.first and not at(ring.counts, step):
        step -= 1
    return step


@inner
def bridged(ring: Ring, origin: int, step: int, period: int) -> float:
    """Guess a step inside the ring without its own rows, from the cycle before."""
    rise = at(ring.values, step - period) - at(ring.values, origin - period)
    return at(ring.values, origin) + rise * (origin - period >= ring.series.first)


@inner
def tamed(series: Series, target: float) -> float:
    span = _MOST_RANGES * (series.highest - series.lowest)
    if series.n_rows < _SETTLED_ROWS or not span > 0:
        return max(-_LARGEST, min(target, _LARGEST))
    return max(series.lowest - span, -_LARGEST, min(target, series.highest + span, _LARGEST))


@inner
def write(ring: Ring, step: int, target: float, error: float, period: int) -> None:
    """Put a row in its step, which holds the mean of its rows. `period` helps to fill a gap."""
    series, mask = ring.series, len(ring.values) - 1
    error = clamp(error, 1e30) if error == error else 0.0
    series.n_strays = (series.n_strays + 1) * (step < series.first)
    if not series.n_rows or series.n_strays >= _MOST_STRAYS or step - series.last > mask:
        series.first, series.last, series.n_strays = step, step, 0
        ring.counts[step & mask] = 0
    if step < series.first:
        return
    if step > series.last:
        _fill_gap(ring, step, target, period)
        series.first, series.last = max(series.first, step - mask), step
    place = step & mask
    ring.counts[place] = count = min(ring.counts[place] + 1, _MOST_COUNT)
    ring.values[place] = (
        target if count == 1 else ring.values[place] + (target - ring.values[place]) / count
    )
    ring.errors[place] = (
        error if count == 1 else ring.errors[place] + (error - ring.errors[place]) / count
    )
    series.lowest, series.highest = min(series.lowest, target), max(series.highest, target)
    series.n_rows += 1
    series.zero_share += max(_ZERO_RATE, 1 / series.n_rows) * ((target == 0) - series.zero_share)


@inner
def note_row(
    series: Series, step: int, number: int, time: float, local_time: float, error: float
) -> None:
    """After `write`, note when the row came, and the stack's `error` on it unless that is NaN."""
    series.last_row = number
    if step == series.last:
        series.last_time, series.last_local_time = time, local_time
    if error == error and series.n_rows > 1:
        usual = abs(error) if math.isnan(series.baseline_error) else series.baseline_error
        series.baseline_error = usual + max(_ERROR_RATE, 2 / series.n_rows) * (abs(error) - usual)


@inner
def _fill_gap(ring: Ring, step: int, target: float, period: int) -> None:
    """Repeat the last period up to `step`, along a line that meets the known ends."""
    values, mask, last = ring.values, len(ring.values) - 1, int(ring.series.last)
    has_period = last - period >= ring.series.first
    lag, start = (period, at(values, last) - at(values, last - period)) if has_period else (1, 0.0)
    for empty in range(last + 1, step + 1):
        values[empty & mask] = at(values, empty - lag)
        ring.errors[empty & mask], ring.counts[empty & mask] = at(ring.errors, last), 0
    end = target - at(values, step)
    for empty in range(last + 1, step):
        values[empty & mask] += start + (end - start) * (empty - last) / (step - last)
