"""The lasting model, and what it says of a row. It never changes once it is fitted."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.chain import Chain, contract, missing_variance, new_chain
from tnkf_stream.grid.filter.layout import Layout, empty_layout
from tnkf_stream.grid.filter.noise import local_noise
from tnkf_stream.grid.filter.state import Train, empty_train
from tnkf_stream.grid.inputs.lookup import Lookup, evaluate, pack
from tnkf_stream.grid.kernels.records import Records, dtype_of, new_records
from tnkf_stream.grid.lasting.boosting import fill_chances
from tnkf_stream.grid.lasting.forest import Bins, Forest, Grid, bin_row, sum_trees
from tnkf_stream.grid.lasting.index import Index, Search, new_search, search
from tnkf_stream.grid.lasting.levels import Levels, fill_level_numbers
from tnkf_stream.grid.running import correction
from tnkf_stream.grid.running.correction import (
    TRAIN,
    Neighbours,
    Units,
    gather_terms,
    has_twin,
    train_of,
)
from tnkf_stream.grid.running.window import empty_window

# Two more terms: the trees, and what the train's straight lines add past the sample's range.
TREES, TREND, N_TERMS = range(correction.N_TERMS, correction.N_TERMS + 3)
YEAR = 366


class Facts:
    """A row's variances, in the lasting model's own units, and 1 if it has a twin in the sample."""

    noise: float = 0.0
    missing_variance: float = 0.0
    off_grid_variance: float = 0.0
    has_twin: float = 0.0


FACTS = dtype_of(Facts)


class Predictor(NamedTuple):
    """A slow train for each output, with trees on what it leaves and neighbours for the rest.

    Its inputs are some of the row's columns, with unseen `seasons` as one day and clipped to
    `limits` (2, inputs), and then their `levels`' numbers. The trains have `weights`
    (trains, parameters), and each gives `gain` · (`offset` + f), cut to `reach` (2,): a mean or a
    logit. `first` is the first train without its covariance, for its noise. Rows usually lie
    `usual_distance` apart.
    """

    units: Units
    seasons: Floats
    limits: Floats
    levels: Levels
    lookup: Lookup
    layout: Layout
    weights: Floats
    offset: float
    gain: float
    reach: Floats
    first: Train
    forest: Forest
    sample: Index
    usual_distance: float


def _no_predictor() -> Predictor:
    """Return a model without trains, which the compiled stages take for none."""
    none, no_ints, near = np.empty(0), np.empty(0, np.int64), empty_window().near
    table, nodes = none.reshape(0, 0), np.empty((0, 0, 4), np.int16)
    inputs = Units(0, 0.0, 1.0), table, table, Levels(no_ints, no_ints, none, table), pack([])
    trains = empty_layout(2), table, 0.0, 1.0, none, empty_train()
    forest = Forest(Grid(no_ints, no_ints, none, no_ints), nodes, near.positions)
    index = Index(near, near.positions, no_ints, 0)
    return Predictor._make((*inputs, *trains, forest, index, 0.0))


NO_PREDICTOR = _no_predictor()


class LastingOutputs(NamedTuple):
    """`terms` (rows, outputs, terms) and `facts` (rows,)."""

    terms: Floats
    facts: Records


NO_OUTPUTS = LastingOutputs(np.empty((0, 0, N_TERMS)), new_records(Facts, 0))


class _Room(NamedTuple):
    """Scratch. `work` has shape (5, trains)."""

    chain: Chain
    work: Floats
    bins: Bins
    places: Ints
    search: Search


@compiled
def consult(model: Predictor, columns: Ints, rows: Floats, n_neighbors: int) -> LastingOutputs:
    """Return what the model says of `rows`, whose `columns` are its inputs."""
    n_outputs, (entries, data) = max(model.units.n_classes, 1), model.lookup
    outputs = LastingOutputs(np.zeros((len(rows), n_outputs, N_TERMS)), np.zeros(len(rows), FACTS))
    inputs = np.empty((2, len(rows), model.limits.shape[1]))
    is_beyond = _prepare_inputs(model, columns, rows, inputs[0], inputs[1])
    values, positions, _ = evaluate(entries, data, inputs[1])
    unclipped = evaluate(entries, data, inputs[0])[0] if is_beyond else values
    bins = np.empty(len(model.forest.grid.columns), np.uint8)
    room = _Room(
        new_chain(model.layout),
        np.zeros((5, len(model.weights))),
        bins,
        np.empty(len(model.forest.nodes), np.int64),
        new_search(model.sample, n_neighbors),
    )
    _consult_rows(model, inputs, values, unclipped, positions, room, outputs)
    return outputs


@inner
def _prepare_inputs(
    model: Predictor, columns: Ints, rows: Floats, inputs: Floats, clipped: Floats
) -> bool:
    """Fill in the model's inputs, as they are and clipped, and say whether the two differ.

    A column of −1 has gone.
    """
    differ = False
    for row in range(len(rows)):
        for j in range(len(columns)):
            inputs[row, j] = rows[row, columns[j]] if columns[j] >= 0 else np.nan
        fill_level_numbers(model.levels, inputs[row], len(columns))
        for j in range(inputs.shape[1]):
            value, low, high = inputs[row, j], model.limits[0, j], model.limits[1, j]
            if j < len(columns) and model.seasons[j, 1]:
                first, length = model.seasons[j, 0], model.seasons[j, 1]
                value = first if (value - first) % YEAR < length else value
            clipped[row, j] = low if value < low else high if value > high else value
        differ |= _differ(inputs[row], clipped[row])
    return differ


@inner
def _consult_rows(
    model: Predictor,
    inputs: Floats,
    values: Floats,
    unclipped: Floats,
    positions: Singles,
    room: _Room,
    outputs: LastingOutputs,
) -> None:
    units, layout, chain, work = model.units, model.layout, room.chain, room.work
    smooth, trees, trend = work[0], work[1], work[2]
    scores, chances = work[3], work[4]
    for row in range(len(values)):
        facts, is_beyond = outputs.facts[row], _differ(inputs[0, row], inputs[1, row])
        bin_row(model.forest.grid, inputs[1, row], room.bins)
        sum_trees(model.forest, room.bins, room.places, trees)
        for k in range(len(smooth) - 1, -1, -1):  # The first train's cores are needed last.
            beyond = contract(layout, model.weights[k], unclipped[row], chain) if is_beyond else 0.0
            within = contract(layout, model.weights[k], values[row], chain)
            smooth[k] = max(
                model.reach[0], min(model.gain * (model.offset + within), model.reach[1])
            )
            trend[k], scores[k] = is_beyond * model.gain * (beyond - within), smooth[k] + trees[k]
        facts.noise = local_noise(model.first, values[row], smooth[0] / model.gain - model.offset)
        facts.missing_variance = missing_variance(layout, model.first, chain)
        facts.off_grid_variance = unclipped[row, -1]
        count = search(model.sample, positions[row], room.search)
        found = Neighbours(room.search.found.slots[:count], room.search.found.distances[:count])
        facts.has_twin = has_twin(found) and not is_beyond
        if units.n_classes:
            fill_chances(scores, chances)
        for label in range(outputs.terms.shape[1]):
            terms, (k, sign) = outputs.terms[row, label], train_of(units.n_classes, label)
            share = 0.5 * sign if units.n_classes == 2 else 1.0
            terms[TRAIN] = share * smooth[k]
            terms[TREES] = share * trees[k]
            terms[TREND] = share * trend[k]
            mean = sign * (2 * chances[k] - 1) if units.n_classes else scores[0]
            gather_terms(model.sample.near, found, model.usual_distance, units, label, mean, terms)


@inner
def _differ(first: Floats, second: Floats) -> bool:
    differ = False
    for j in range(len(first)):
        differ |= first[j] < second[j] or first[j] > second[j]
    return differ
