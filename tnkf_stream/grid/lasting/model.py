"""The lasting model, and what it says of a row. It never changes once it is fitted."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.bases.lookup import Lookup, evaluate, pack
from tnkf_stream.grid.filter.chain import Chain, contract, missing_variance, new_chain
from tnkf_stream.grid.filter.layout import Layout, empty_layout
from tnkf_stream.grid.filter.noise import local_noise
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.lasting.boosting import fill_chances
from tnkf_stream.grid.lasting.index import Index, Search, new_search, search
from tnkf_stream.grid.lasting.levels import Levels, fill_level_numbers
from tnkf_stream.grid.lasting.preparing import YEAR
from tnkf_stream.grid.lasting.steps import Bins, Grid, Steps, bin_row, sum_steps
from tnkf_stream.grid.readout import correction
from tnkf_stream.grid.readout.correction import (
    TRAIN,
    Found,
    Units,
    gather_hints,
    has_twin,
    train_of,
)
from tnkf_stream.grid.readout.window import empty_window

# Two more hints: the steps, and what the train's straight lines add past the sample's range.
STEPS, TREND, N_HINTS = range(correction.N_HINTS, correction.N_HINTS + 3)
# Columns of `Opinions.facts`. The variances are in the lasting model's own units.
NOISE, MISSING_VARIANCE, OFF_GRID_VARIANCE, HAS_TWIN = range(4)


class Lasting(NamedTuple):
    """A slow train for each output, with steps on what it leaves and neighbours for the rest.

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
    steps: Steps
    sample: Index
    usual_distance: float


def _no_lasting() -> Lasting:
    """Return a model without trains, which the compiled stages take for none."""
    none, no_ints, near = np.empty(0), np.empty(0, np.int64), empty_window().near
    layout, table = empty_layout(2), none.reshape(0, 0)
    steps = Steps(
        Grid(no_ints, no_ints, none, no_ints), np.empty((0, 0, 4), np.int16), near.positions
    )
    train = Train(table, near.weights, table, table, none, table, table)
    levels = Levels(no_ints, no_ints, none, table)
    lookup = pack([])
    index = Index(near, near.positions, no_ints, 0)
    return Lasting(
        Units(0, 0.0, 1.0),
        table,
        table,
        levels,
        lookup,
        layout,
        table,
        0.0,
        1.0,
        none,
        train,
        steps,
        index,
        0.0,
    )


NO_LASTING = _no_lasting()


class Opinions(NamedTuple):
    """`hints` (rows, outputs, hints) and `facts` (rows, 4)."""

    hints: Floats
    facts: Floats


NO_OPINIONS = Opinions(np.empty((0, 0, N_HINTS)), np.empty((0, 4)))


class _Room(NamedTuple):
    """Scratch. `outputs` has shape (5, trains)."""

    chain: Chain
    outputs: Floats
    bins: Bins
    places: Ints
    search: Search


@compiled
def consult(lasting: Lasting, columns: Ints, rows: Floats, n_neighbors: int) -> Opinions:
    """Return what the model says of `rows`, whose `columns` are its inputs."""
    n_outputs, (entries, data) = max(lasting.units.n_classes, 1), lasting.lookup
    said = Opinions(np.zeros((len(rows), n_outputs, N_HINTS)), np.zeros((len(rows), 4)))
    inputs = np.empty((2, len(rows), lasting.limits.shape[1]))
    is_beyond = _prepare_inputs(lasting, columns, rows, inputs[0], inputs[1])
    values, positions, _ = evaluate(entries, data, inputs[1])
    unclipped = evaluate(entries, data, inputs[0])[0] if is_beyond else values
    bins = np.empty(len(lasting.steps.grid.columns), np.uint8)
    room = _Room(
        new_chain(lasting.layout),
        np.zeros((5, len(lasting.weights))),
        bins,
        np.empty(len(lasting.steps.nodes), np.int64),
        new_search(lasting.sample, n_neighbors),
    )
    _consult_rows(lasting, inputs, values, unclipped, positions, room, said)
    return said


@inner
def _prepare_inputs(
    lasting: Lasting, columns: Ints, rows: Floats, inputs: Floats, clipped: Floats
) -> bool:
    """Fill in the model's inputs, as they are and clipped, and say whether the two differ.

    A column of −1 has gone.
    """
    differ = False
    for row in range(len(rows)):
        for j in range(len(columns)):
            inputs[row, j] = rows[row, columns[j]] if columns[j] >= 0 else np.nan
        fill_level_numbers(lasting.levels, inputs[row], len(columns))
        for j in range(inputs.shape[1]):
            value, low, high = inputs[row, j], lasting.limits[0, j], lasting.limits[1, j]
            if j < len(columns) and lasting.seasons[j, 1]:
                first, length = lasting.seasons[j, 0], lasting.seasons[j, 1]
                value = first if (value - first) % YEAR < length else value
            clipped[row, j] = low if value < low else high if value > high else value
        differ |= _differ(inputs[row], clipped[row])
    return differ


@inner
def _consult_rows(
    lasting: Lasting,
    inputs: Floats,
    values: Floats,
    unclipped: Floats,
    positions: Singles,
    room: _Room,
    said: Opinions,
) -> None:
    units, layout, chain, outputs = lasting.units, lasting.layout, room.chain, room.outputs
    smooth, steps, trend = outputs[0], outputs[1], outputs[2]
    scores, chances = outputs[3], outputs[4]
    for row in range(len(values)):
        facts, is_beyond = said.facts[row], _differ(inputs[0, row], inputs[1, row])
        bin_row(lasting.steps.grid, inputs[1, row], room.bins)
        sum_steps(lasting.steps, room.bins, room.places, steps)
        for k in range(len(smooth) - 1, -1, -1):  # The first train's cores are needed last.
            beyond = (
                contract(layout, lasting.weights[k], unclipped[row], chain) if is_beyond else 0.0
            )
            within = contract(layout, lasting.weights[k], values[row], chain)
            smooth[k] = max(
                lasting.reach[0], min(lasting.gain * (lasting.offset + within), lasting.reach[1])
            )
            trend[k], scores[k] = is_beyond * lasting.gain * (beyond - within), smooth[k] + steps[k]
        facts[NOISE] = local_noise(
            lasting.first, values[row], smooth[0] / lasting.gain - lasting.offset
        )
        facts[MISSING_VARIANCE] = missing_variance(layout, lasting.first, chain)
        facts[OFF_GRID_VARIANCE] = unclipped[row, -1]
        count = search(lasting.sample, positions[row], room.search)
        found = Found(room.search.found.slots[:count], room.search.found.distances[:count])
        facts[HAS_TWIN] = has_twin(found) and not is_beyond
        if units.n_classes:
            fill_chances(scores, chances)
        for label in range(said.hints.shape[1]):
            hints, (k, sign) = said.hints[row, label], train_of(units.n_classes, label)
            share = 0.5 * sign if units.n_classes == 2 else 1.0
            hints[TRAIN] = share * smooth[k]
            hints[STEPS] = share * steps[k]
            hints[TREND] = share * trend[k]
            mean = sign * (2 * chances[k] - 1) if units.n_classes else scores[0]
            gather_hints(
                lasting.sample.near, found, lasting.usual_distance, units, label, mean, hints
            )


@inner
def _differ(first: Floats, second: Floats) -> bool:
    differ = False
    for j in range(len(first)):
        differ |= first[j] < second[j] or first[j] > second[j]
    return differ
