"""What each feature, and each pair, contributes to the train.

With the features taken as independent, each spread as in the window, the average of the train
over any of them is a product of the cores' averages. So the terms of its analysis of variance are
exact and need no sampling.
"""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.bases.lookup import evaluate
from tnkf_stream.grid.export import slices, value_indices, with_skeleton
from tnkf_stream.grid.filter.layout import cores_of
from tnkf_stream.grid.filter.state import SIGN, WEIGHTS, Train
from tnkf_stream.grid.filter.step import MEAN, VARIANCE
from tnkf_stream.grid.model import PART, GridModel
from tnkf_stream.grid.readout.window import latest
from tnkf_stream.grid.settings import TARGET


class Effect(NamedTuple):
    """The train along one feature, with all others missing, less the train with all missing."""

    name: str
    values: Floats | list[str]
    mean: Floats
    deviation: Floats


class Terms(NamedTuple):
    """A `base`, a term for each feature (cores,), and one for each pair (cores, cores)."""

    base: float
    features: Floats
    pairs: Floats


def core_columns(model: GridModel) -> list[int]:
    """Return the input column of each core along the chain."""
    columns = list(cores_of(model.bases))
    return [columns[core - 1] for core in model.layout.chain]


def row_terms(model: GridModel, train: Train, inputs: Floats) -> Terms:
    """Split the train's value at `inputs` (1, columns), in the target's units."""
    offset, cores = _cores_at(model, train, np.vstack([_sample(model)[:, :TARGET], inputs]))
    means = [core[:-1].mean(axis=0) for core in cores]
    departures = [core[-1:] - mean for core, mean in zip(cores, means, strict=True)]
    average, alone, lefts, rights = _paths(means, departures, model.layout.rank)
    unit = model.scale * train.scalars[SIGN]
    pairs = np.zeros((len(cores), len(cores)))
    for last, carried in enumerate(_carry(lefts[:, 0], means)):
        pairs[:last, last] = carried @ rights[last, 0]
    return Terms(model.centre + unit * (offset + average), unit * alone[:, 0], unit * pairs)


def variance_terms(model: GridModel, train: Train) -> Terms:
    """Split the train's variance. `base` is the whole of it, in standardised units."""
    _, cores = _cores_at(model, train, _sample(model))
    means = [core.mean(axis=0) for core in cores]
    departures = [core - mean for core, mean in zip(cores, means, strict=True)]
    rank = model.layout.rank
    average, alone, lefts, rights = _paths(means, departures, rank)
    square = np.diag(np.eye(rank)[0])
    for core in cores:
        square = np.einsum("nij,nil->jl", core, square @ core) / len(core)
    left_moments, right_moments = (
        (side.transpose(0, 2, 1) @ side).reshape(len(cores), rank**2) / side.shape[1]
        for side in (lefts, rights)
    )
    pairs = np.zeros((len(cores), len(cores)))
    for last, carried in enumerate(_carry(left_moments, [np.kron(mean, mean) for mean in means])):
        pairs[:last, last] = carried @ right_moments[last]
    return Terms(square[1, 1] - average**2, np.mean(alone**2, axis=1), pairs)


def effects(model: GridModel, train_number: int, n_points: int = 60) -> list[Effect]:
    """Return each feature's effect over the values that it usually takes."""
    sample, found = _sample(model), []
    for column in core_columns(model):
        seen = sample[~np.isnan(sample[:, column]), column]
        grid = np.unique(seen)
        words = model.schema.vocabularies[column]
        if words is None and len(grid) > n_points:
            low, high = np.quantile(seen, [0.01, 0.99]).tolist()
            grid = np.linspace(low, high, n_points)
        inputs = np.full((len(grid) + 1, len(model.schema.names)), np.nan)
        inputs[:-1, column] = grid
        fit = model.fit_without_noise(inputs)[train_number]
        found.append(
            Effect(
                model.schema.names[column],
                grid if words is None else [words[int(code)] for code in grid],
                model.scale * (fit[MEAN, :-1] - fit[MEAN, -1]),
                model.scale * np.sqrt(fit[VARIANCE, :-1]),
            )
        )
    return found


def _sample(model: GridModel) -> Floats:
    """Return up to `PART` rows from all over the window."""
    slots = latest(model.window, model.age, model.age)
    return model.window.rows[slots[:: max(1, -(-len(slots) // PART))]]


def _cores_at(model: GridModel, train: Train, inputs: Floats) -> tuple[float, list[Floats]]:
    """Return the offset, and each core at each row with shape (rows, rank, rank)."""
    values = evaluate(*model.lookup, inputs)[0]
    offset, cores = slices(model, train.vectors[WEIGHTS])
    return offset, [
        np.einsum("nf,ifj->nij", values[:, indices], with_skeleton(core))
        for core, indices in zip(cores, value_indices(model), strict=True)
    ]


def _paths(
    means: list[Floats], departures: list[Floats], rank: int
) -> tuple[float, Floats, Floats, Floats]:
    """Put each core's departures from its mean between the means of all the others.

    Returns the product of the means; the single terms (cores, rows); and the departures closed
    on the left only and on the right only, each (cores, rows, rank).
    """
    before, after = [np.eye(rank)[0]], [np.eye(rank)[1]]
    for first, last in zip(means, reversed(means), strict=True):
        before.append(before[-1] @ first)
        after.insert(0, last @ after[0])
    shape = (len(means), len(departures[0]) if departures else 1, rank)
    lefts = np.reshape([before[d] @ each for d, each in enumerate(departures)], shape)
    rights = np.reshape([each @ after[d + 1] for d, each in enumerate(departures)], shape)
    alone = np.einsum("dnr,dr->dn", lefts, np.reshape(after[1:], (len(means), rank)))
    return float(before[-1][1]), alone, lefts, rights


def _carry(starts: Floats, means: list[Floats]) -> list[Floats]:
    """For each core, return the `starts` of all earlier cores, carried up to it by the means."""
    carried, found = starts[:0], []
    for core, mean in enumerate(means):
        found.append(carried)
        carried = np.vstack([carried @ mean, starts[core]])
    return found
