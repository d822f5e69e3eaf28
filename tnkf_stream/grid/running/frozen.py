"""The mean of some trains as it stood at one row, without their covariance."""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.chain import Chain, contract, new_chain
from tnkf_stream.grid.filter.layout import LEVEL, Layout, summed_parameters
from tnkf_stream.grid.filter.state import EFFECT, WEIGHTS, Train, mean_influence
from tnkf_stream.grid.inputs.basis import Basis
from tnkf_stream.grid.inputs.lookup import Lookup, evaluate
from tnkf_stream.grid.inputs.scale import ratio_of


class FrozenMean(NamedTuple):
    """Trains with `weights` (trains, parameters), which stand for `centre` + `scale` · f.

    `first` holds the first train's noise, and `influence` (cores,) the mean squared effects of all.
    """

    bases: list[Basis]
    layout: Layout
    weights: Floats
    first: Train
    influence: Floats
    centre: float
    scale: float

    def offset_from(self, centre: float) -> float:
        """Return what to add to f to measure it from another `centre`."""
        return (self.centre - centre) / self.scale

    def in_units_of(self, scale: float) -> "FrozenMean":
        """Return the same function of the inputs, with f measured in another `scale`."""
        factor = ratio_of(self.scale, scale)
        status, influence = self.first.status.copy(), self.first.influence.copy()
        status["log_noise"] += 2 * math.log(factor)
        influence[EFFECT] *= factor**2
        return self._replace(
            weights=self.weights * np.where(summed_parameters(self.layout), factor, 1.0),
            first=self.first._replace(status=status, influence=influence),
            influence=self.influence * factor**2,
            scale=scale,
        )


def freeze(
    bases: list[Basis], layout: Layout, trains: list[Train], centre: float, scale: float
) -> FrozenMean:
    """Copy what lasts of the trains. A wandering level does not."""
    signs = np.array([train.status["sign"] for train in trains])
    weights = np.array([train.vectors[WEIGHTS] for train in trains])
    weights *= np.where(summed_parameters(layout), signs, 1.0)
    weights[:, LEVEL] = 0
    none = {"vectors": np.empty((3, 0)), "past": np.empty((0, 0))}
    first = deepcopy(trains[0]._replace(upper=np.empty(0, np.float32), **none))
    return FrozenMean(bases, layout, weights, first, mean_influence(trains), centre, scale)


@compiled
def means_at(
    lookup: Lookup, layout: Layout, weights: Floats, rows: Floats
) -> tuple[Floats, Singles]:
    """Return each train's f (rows, trains), and where the rows lie for a search (rows, bases)."""
    values, positions, _ = evaluate(lookup.entries, lookup.data, rows)
    means, chain = np.empty((len(rows), len(weights))), new_chain(layout)
    _contract_all(layout, weights, values, chain, means)
    return means, positions


@inner
def _contract_all(
    layout: Layout, weights: Floats, values: Floats, chain: Chain, means: Floats
) -> None:
    for row in range(len(values)):
        for k in range(len(weights)):
            means[row, k] = contract(layout, weights[k], values[row], chain)
