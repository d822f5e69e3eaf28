"""The train as a function of its parameters: its value at a row, and its slopes there."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner, stage
from tnkf_stream.grid.filter.layout import DEVIATION, SLOT, VALUE, Layout
from tnkf_stream.grid.filter.state import EFFECT, PRESENCE, Train


class Chain(NamedTuple):
    """Room for one row's `cores` ((1 + cores) · rank²,) and `partial` products (cores + 3, rank).

    `effects` (cores,) is how much f would fall if that core's feature were missing.
    """

    cores: Floats
    partial: Floats
    effects: Floats


@stage
def new_chain(layout: Layout) -> Chain:
    n_cores, rank = len(layout.chain), layout.rank
    return Chain(
        np.empty((n_cores + 1) * rank * rank), np.empty((n_cores + 3, rank)), np.empty(n_cores)
    )


@inner
def contract(layout: Layout, weights: Floats, values: Floats, room: Chain) -> float:
    """Return f = offset + (G_1 ⋯ G_D)[0, 1] at one row's basis `values`."""
    cores, partial, _ = room
    places, priors, chain, _, rank = layout
    for slot in range(len(cores)):
        cores[slot] = 0.0
    for p in range(len(weights)):
        # Unsigned indices spare numba the test for a negative one.
        value = values[np.uint64(places[VALUE, p])]
        cores[np.uint64(places[SLOT, p])] += weights[p] * priors[DEVIATION, p] * value
    for j in range(rank):
        partial[0, j] = j == 0
    for d in range(len(chain)):
        at = chain[d] * rank * rank
        for j in range(rank):
            total = partial[d, j]
            for i in range(rank):
                total += partial[d, i] * cores[np.uint64(at + i * rank + j)]
            partial[d + 1, j] = total
    return float(cores[0] + partial[len(chain), 1])


@inner
def missing_variance(layout: Layout, train: Train, room: Chain) -> float:
    """After `contract`, return the variance that the row's missing features would have explained.

    A feature that most rows lack is not counted: the learned noise already holds its part.
    """
    total = 0.0
    for d in range(len(layout.chain)):
        if room.cores[(d + 1) * layout.rank**2 + 1] == 0:
            # This rises from 0 to 1 as the share of rows that have it goes from ½ to ¾.
            expected = max(0.0, min(4 * train.influence[PRESENCE, d] - 2, 1.0))
            total += expected * train.influence[EFFECT, d]
    return total


@inner
def differentiate(layout: Layout, values: Floats, room: Chain, slopes: Singles) -> None:
    """After `contract`, fill `slopes` (parameters,) with ∂f/∂weights, and the room's effects."""
    cores, partial, effects = room
    places, priors, chain, _, rank = layout
    right, moved = len(chain) + 1, len(chain) + 2
    for j in range(rank):
        partial[right, j] = j == 1
    for d in range(len(chain) - 1, -1, -1):
        at = chain[d] * rank * rank
        effect = 0.0
        for i in range(rank):
            total = 0.0
            for j in range(rank):
                slot = np.uint64(at + i * rank + j)
                total += cores[slot] * partial[right, j]
                cores[slot] = partial[d, i] * partial[right, j]
            effect += partial[d, i] * total
            partial[moved, i] = partial[right, i] + total
        effects[chain[d] - 1] = effect
        right, moved = moved, right
    cores[0] = 1.0
    for p in range(len(slopes)):
        value = values[np.uint64(places[VALUE, p])]
        slopes[p] = priors[DEVIATION, p] * value * cores[np.uint64(places[SLOT, p])]
