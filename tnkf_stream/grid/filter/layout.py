"""Which entries of the cores are learned, and how they are grouped into covariance blocks.

Core d is G_d(x) = I + Σ_j φ_j(x)·B_d[j], and f(x) = offset + (G_1 ⋯ G_D)[0, 1]. Channel 0 carries
a 1 and channel 1 the running sum, so the entry 0 → 1 is a feature's own effect, and interactions
pass through the further channels. A parameter is one entry of one B_d[j], divided by its prior
deviation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.inputs.basis import Basis, prior_share
from tnkf_stream.grid.kernels.covariance import packed_size
from tnkf_stream.grid.kernels.simd import LANES
from tnkf_stream.grid.settings import GridSettings

# The first two parameters are offsets: a level that may wander, then the bias.
LEVEL = 0
# Rows of `Layout.places` and of `Layout.priors`.
VALUE, SLOT = 0, 1
DEVIATION, START = 0, 1
# A row of ten features may cost as much as one block of this many parameters, and a wider row as
# several such blocks, up to the second number.
_BLOCK, _MOST_BLOCKS = 400, 4
MIN_BLOCK, MAX_BLOCK = 64, 8192
# Beyond ten features, a row's cost grows by this power of their number. A precise stream may cost
# this many blocks.
_USUAL_CORES, _COST_POWER, _PRECISE_BLOCKS = 10, 0.8, 4
# The prior deviations of an entry between further channels, and of one that leaves the 1 or joins
# the sum. Their variances are for the usual number of cores, and grow up to a factor for fewer.
_INNER_DEVIATION, _OUTER_DEVIATION, _MOST_PRIOR_GAIN = 0.45, 0.33, 2.5
# Those hold for this many further channels. Interactions start from draws of this size.
_USUAL_CHANNELS, _START_DEVIATION = 3, 0.5


class Layout(NamedTuple):
    """The parameters of one train. The classes of a classifier all share one layout.

    `places` (2, parameters) holds each parameter's basis value, and its slot in the flattened
    cores (1 + cores, rank, rank), of which slot 0 is the offset. `priors` (2, parameters) holds
    its deviation and its starting value. `chain` (cores,) orders the cores, which count from 1.
    `blocks` (blocks, 3) holds each block's first parameter, size and offset into the packed U.
    """

    places: Ints
    priors: Floats
    chain: Ints
    blocks: Ints
    rank: int


class _Entries(NamedTuple):
    values: Ints
    slots: Ints
    deviations: Floats


_OFFSETS = _Entries(np.zeros(2, np.int64), np.zeros(2, np.int64), np.ones(2))


def empty_layout(rank: int) -> Layout:
    none = np.empty(0, np.int64)
    return Layout(none.reshape(2, 0), np.empty((2, 0)), none, none.reshape(0, 3), rank)


def cores_of(bases: Sequence[Basis]) -> dict[int, int]:
    """Map each input column to its core."""
    columns = dict.fromkeys(basis.column for basis in bases)
    return {column: core for core, column in enumerate(columns, start=1)}


def cores_at(bases: Sequence[Basis]) -> list[int]:
    """Return the place of each basis's core among the cores, counting from 0."""
    cores = cores_of(bases)
    return [cores[basis.column] - 1 for basis in bases]


def summed_parameters(layout: Layout) -> NDArray[np.bool_]:
    """Mark the offsets and the entries into the running sum. Scaling those scales f."""
    slots, rank = layout.places[SLOT], layout.rank
    return np.asarray((slots == 0) | ((slots % rank == 1) & (slots // rank % rank != 1)))


def first_values(bases: Sequence[Basis]) -> list[int]:
    """Return where each basis starts among the evaluated values, and then where the last ends."""
    return list(accumulate((basis.size for basis in bases), initial=1))


def extend(
    layout: Layout,
    bases: Sequence[Basis],
    n_known: int,
    settings: GridSettings,
    *,
    precise: bool = False,
) -> Layout:
    """Add parameters for `bases[n_known:]` in new blocks. The old ones keep their places.

    A `precise` stream gets larger blocks: where there is next to no noise, the correlations that
    lie between blocks are what limits the fit.
    """
    cores, firsts = cores_of(bases), first_values(bases)
    chain = layout.chain.tolist()
    # The cores at the ends have one row or one column, so late ones go in before the last.
    at = len(chain) - 1 if len(chain) > 1 else len(chain)
    chain[at:at] = range(len(chain) + 1, len(cores) + 1)
    added = list(zip(bases[n_known:], firsts[n_known:], strict=False))
    entries = [
        *([] if layout.blocks.size else [_OFFSETS]),
        _own_effects(bases[n_known:], firsts[n_known], cores, layout.rank),
    ]
    n_own = sum(len(part.values) for part in entries)
    entries += [
        _interactions(basis, first, cores[basis.column], chain, layout.rank)
        for basis, first in added
        if basis.n_interacting
    ]
    count = sum(len(part.values) for part in entries)
    places = np.zeros((2, count + -count % LANES), np.int64)
    priors = np.zeros(places.shape)
    places[VALUE, :count], places[SLOT, :count], priors[DEVIATION, :count] = map(
        np.concatenate, zip(*entries, strict=True)
    )
    if count > n_own:  # Interactions are products, so from all zeros no gradient would reach them.
        draws = np.random.default_rng([settings.seed, n_known]).standard_normal(count - n_own)
        priors[START, n_own:count] = _START_DEVIATION * draws
    allowance = _PRECISE_BLOCKS if precise else 1
    size = settings.block_size or _affordable(places.shape[1], len(chain), allowance)
    return Layout(
        np.concatenate([layout.places, places], axis=1),
        np.concatenate([layout.priors, priors], axis=1),
        np.array(chain, np.int64),
        _add_blocks(layout.blocks, places.shape[1], size),
        layout.rank,
    )


def _own_effects(bases: Sequence[Basis], first: int, cores: dict[int, int], rank: int) -> _Entries:
    slots = [cores[basis.column] * rank**2 + 1 for basis in bases for _ in range(basis.size)]
    deviations = np.concatenate([np.empty(0), *(basis.additive for basis in bases)])
    shrink = prior_share(len(cores)) ** 0.5
    return _Entries(first + np.arange(len(slots)), np.array(slots, np.int64), shrink * deviations)


def _interactions(basis: Basis, first: int, core: int, chain: list[int], rank: int) -> _Entries:
    slots, deviations = _open_entries(rank, len(chain), core == chain[0], core == chain[-1])
    count = basis.n_interacting
    return _Entries(
        np.arange(first, first + count).repeat(len(slots)),
        np.concatenate([core * rank**2 + slots] * count),
        np.concatenate([deviations] * count),
    )


@lru_cache(64)
def _open_entries(rank: int, n_cores: int, is_first: bool, is_last: bool) -> tuple[Ints, Floats]:
    """Return the slots of a core through which features interact, and their prior deviations."""
    deviations = np.full((rank, rank), _INNER_DEVIATION)
    # Nothing flows back into the 1 or out of the sum: such entries cost time and accuracy.
    deviations[:, 0] = deviations[1, :] = 0
    # 0 → 0 and 1 → 1 stay, since they let a feature scale all that comes after or before it.
    deviations[0, :] = deviations[:, 1] = _OUTER_DEVIATION
    deviations[0, 1] = 0
    deviations *= np.sqrt(min(_USUAL_CORES / n_cores, _MOST_PRIOR_GAIN))
    # More channels share the same prior variance, so that rank adds freedom and not doubt.
    share = (_USUAL_CHANNELS / max(rank - 2, 1)) ** 0.25
    deviations[2:] *= share
    deviations[:, 2:] *= share
    if is_first:
        deviations[1:] = 0
    if is_last:
        deviations[:, np.arange(rank) != 1] = 0
    slots = np.flatnonzero(deviations)
    return slots, deviations.ravel()[slots]


def _affordable(count: int, n_cores: int, allowance: int) -> float:
    """Return how large the blocks of `count` parameters may be, within the time for a row."""
    width = n_cores / _USUAL_CORES
    budget = _BLOCK**2 * max(allowance, min(width, width**_COST_POWER, _MOST_BLOCKS))
    return float(max(budget / count, MIN_BLOCK))


def _add_blocks(blocks: Ints, count: int, block_size: float) -> Ints:
    """Cut `count` more parameters into even blocks of at most about `block_size`."""
    n_blocks = math.ceil(count / block_size)
    edges = [count // LANES * block // n_blocks * LANES for block in range(n_blocks + 1)]
    rows = blocks.tolist()
    for start, stop in pairwise(edges):
        first, before, at = rows[-1] if rows else (0, 0, 0)
        rows.append((first + before, stop - start, at + packed_size(before)))
    return np.array(rows, np.int64)
