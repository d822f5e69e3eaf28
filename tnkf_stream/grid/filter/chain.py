"""The train as a function of its parameters: its value at a row, and its slopes there."""

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner
from tnkf_stream.grid.filter.layout import DEVIATION, SLOT, VALUE, Layout


@inner
def contract(
    layout: Layout, weights: Floats, values: Floats, cores: Floats, partial: Floats
) -> float:
    """Return f at one row's basis `values`, leaving what `differentiate` needs in the scratch.

    That is `cores` ((1 + cores) · rank²,) and `partial` (cores + 3, rank).
    """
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
def differentiate(
    layout: Layout, values: Floats, cores: Floats, partial: Floats, slopes: Singles, effects: Floats
) -> None:
    """After `contract`, fill `slopes` (parameters,) with ∂f/∂weights.

    `effects` (cores,) receives how much f would fall if that core's feature were missing.
    """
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
