"""The filter's state as tensor trains over the whole grid, in the target's own units.

There is one core for each feature, in the chain's order. Index 0 of a mode is the constant
function, and the feature's basis functions follow.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.filter.layout import DEVIATION, SLOT, VALUE, cores_of, first_values
from tnkf_stream.grid.filter.state import DIAGONAL, WEIGHTS, Train
from tnkf_stream.grid.inputs.lookup import evaluate
from tnkf_stream.grid.kernels.covariance import unpack
from tnkf_stream.grid.running.model import RunningModel
from tnkf_stream.tt import vectors
from tnkf_stream.tt.factored import FactoredMatrix


def value_indices(model: RunningModel) -> list[Ints]:
    """Return, for each core along the chain, where its mode's functions are among the values."""
    cores, firsts = cores_of(model.bases), first_values(model.bases)
    indices = {core: [0] for core in model.layout.chain.tolist()}
    for basis, first in zip(model.bases, firsts, strict=False):
        indices[cores[basis.column]] += range(first, first + basis.size)
    return [np.array(each) for each in indices.values()]


def slices(model: RunningModel, weights: Floats) -> tuple[float, list[Floats]]:
    """Return the offset, and each core without its skeleton, with shape (rank, mode, rank)."""
    places, priors, chain, _, rank = model.layout
    entries = weights * priors[DEVIATION]
    core, slot = np.divmod(places[SLOT], rank**2)
    found = []
    for number, indices in zip(chain, value_indices(model), strict=True):
        own = core == number
        learned = np.zeros((rank, len(indices), rank))
        function = np.searchsorted(indices, places[VALUE, own])
        learned[slot[own] // rank, function, slot[own] % rank] = entries[own]
        found.append(learned)
    return float(entries[core == 0].sum()), found


def with_skeleton(core: Floats) -> Floats:
    whole = core.copy()
    whole[:, 0] = np.eye(len(core))
    return whole


def kernel_row(model: RunningModel, inputs: Floats) -> list[Floats]:
    """Return the rank-1 row for `inputs` of shape (1, columns)."""
    values = evaluate(*model.lookup, inputs)[0][0]
    return vectors.rank_one([values[indices] for indices in value_indices(model)] or [[1.0]])


def mean_train(model: RunningModel, train: Train) -> list[Floats]:
    offset, cores = slices(model, train.vectors[WEIGHTS])
    unit = model.scale * train.status["sign"].item()
    return _closed(
        [with_skeleton(core) for core in cores], 0, 1, unit, model.centre + unit * offset
    )


def covariance_train(model: RunningModel, train: Train) -> FactoredMatrix:
    """Map each column of U·√d through the train's tangent space at the mean."""
    diagonal, upper = train.vectors[DIAGONAL].copy(), train.upper.copy()
    frames = [with_skeleton(core) for core in slices(model, train.vectors[WEIGHTS])[1]]
    rank, scale = model.layout.rank, model.scale
    frozen = replace(model)  # Later rows may give the model another layout.

    def factors() -> Iterator[list[Floats]]:
        for first, size, at in frozen.layout.blocks.tolist():
            roots = unpack(upper[at:], size) * np.sqrt(diagonal[first : first + size])
            for root in roots.T:
                direction = np.zeros(len(diagonal))
                direction[first : first + size] = root
                offset, moves = slices(frozen, direction)
                # The upper right block of a product of these holds the derivative.
                cores = [
                    np.concatenate(
                        [np.dstack([frame, move]), np.dstack([np.zeros_like(frame), frame])]
                    )
                    for frame, move in zip(frames, moves, strict=True)
                ]
                yield _closed(cores, 0, rank + 1, scale, scale * offset)

    return FactoredMatrix(factors)


def _closed(cores: list[Floats], row: int, column: int, unit: float, offset: float) -> list[Floats]:
    """Return `unit` times one entry of the cores' product, plus `offset` on the constant."""
    if not cores:
        return [np.full((1, 1, 1), offset)]
    cores = [unit * cores[0][[row]], *cores[1:]]
    cores[-1] = cores[-1][:, :, [column]]
    return vectors.add(cores, vectors.scale(vectors.unit(vectors.mode_sizes(cores), 0), offset))
