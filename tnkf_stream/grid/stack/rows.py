"""Takes rows through the readout one after another."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import inner, stage
from tnkf_stream.grid.filter.past_copies import copy_to_score, taken_at
from tnkf_stream.grid.filter.weights import RowWeight
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.kernels.regression import Update
from tnkf_stream.grid.kernels.simd import LANES
from tnkf_stream.grid.lasting.predictor import LastingOutputs
from tnkf_stream.grid.running import correction
from tnkf_stream.grid.running.correction import Neighbours, Units, has_twin
from tnkf_stream.grid.running.readout import (
    keep_older,
    keep_row,
    note_spacing,
    running_scores,
    running_terms,
    search_window,
)
from tnkf_stream.grid.settings import Context
from tnkf_stream.grid.stack import bands
from tnkf_stream.grid.stack.answering import Readout, Row, answer_row, variances_of, zero_of
from tnkf_stream.grid.stack.blend import Estimates
from tnkf_stream.grid.stack.recent import catch_up, fill_means, fill_nearby_errors, series_of
from tnkf_stream.grid.stack.teaching import (
    note_row,
    teach_lasting,
    teach_means,
    teach_next,
    teach_past,
    teach_running,
)

_MOST_TERMS = 16


class Outputs(NamedTuple):
    """What both models say of some `rows`. `weighed` is empty unless these are to be learned.

    `fits` (rows, trains) and `positions` are the running model's. The `lasting` model's outputs are
    in its own `units`.
    """

    rows: Floats
    weighed: Records
    fits: Records
    positions: Singles
    lasting: LastingOutputs
    units: Units


class _Room(NamedTuple):
    """Scratch: the running model's `terms` now and at a past copy, and the blend's."""

    terms: Floats
    blend_terms: Floats
    scores: Floats
    system: Floats
    found: Neighbours
    squares: Singles


@stage
def read_rows(
    readout: Readout, context: Context, outputs: Outputs, answers: Floats, baselines: Records
) -> None:
    """Fill `answers` and `baselines`, of which a single one serves all rows if none is wanted.

    A row to be learned then teaches the readout and joins the window.
    """
    n_outputs = max(context.n_classes, 1)
    room = _Room(
        np.empty((2, n_outputs, correction.N_TERMS)),
        np.empty((n_outputs, bands.N_TERMS)),
        np.empty((4, n_outputs)),
        np.empty((_MOST_TERMS + 1, _MOST_TERMS)),
        Neighbours(np.empty(context.n_neighbors, np.int64), np.empty(context.n_neighbors)),
        np.empty(len(readout.window.rows) + LANES, np.float32),
    )
    _read_rows(readout, context, outputs, room, answers, baselines)


@inner
def _read_rows(
    readout: Readout,
    context: Context,
    outputs: Outputs,
    room: _Room,
    answers: Floats,
    baselines: Records,
) -> None:
    units = Units(context.n_classes, context.centre, context.scale)
    near = readout.window.near
    learns = len(outputs.weighed) > 0
    has_lasting = outputs.lasting.terms.shape[1] > 0
    unit = has_lasting * max(1e-30, min(outputs.units.scale / units.scale, 1e30))
    for at in range(len(outputs.rows)):
        values, fits, facts = outputs.rows[at], outputs.fits[at], outputs.lasting.facts[at]
        age, number = context.age + at * learns, context.n_rows + at * learns
        count = search_window(near, age, outputs.positions[at], room.squares, room.found)
        found = Neighbours(room.found.slots[:count], room.found.distances[:count])
        usual = readout.window.spacing[0].usual
        running_terms(near, found, usual, units, fits["mean"], room.terms[0])
        variant = int(has_twin(found) or facts.has_twin > 0)
        series = series_of(readout.recent, values)
        lasting = outputs.lasting.terms[at], outputs.units
        baseline = baselines[min(at, len(baselines) - 1)]
        baseline.weight = outputs.weighed[at].relative if learns else 1.0
        row = Row(
            values, number, age, fits, found, room.terms[0], *lasting, variant, series, baseline
        )
        variances, zero = variances_of(fits, facts, unit), zero_of(readout.bands, units)
        arrays = room.scores[0], room.scores[1], room.blend_terms, room.scores[2]
        estimates = Estimates(*arrays, variances, zero, has_lasting, units.n_classes > 0)
        if answers.shape[1]:
            answer_row(readout, context, row, estimates, not learns, answers[at])
        if learns:
            _teach(readout, context, row, estimates, outputs.weighed[at], room)
            keep_row(
                readout.window,
                age,
                values,
                outputs.weighed[at].relative,
                fits,
                outputs.positions[at],
            )


@inner
def _teach(
    readout: Readout,
    context: Context,
    row: Row,
    estimates: Estimates,
    weighed: RowWeight,
    room: _Room,
) -> None:
    units = Units(context.n_classes, context.centre, context.scale)
    update = Update(weighed.relative, 1.0, 1.0, room.system)
    note_spacing(readout.window, row.found)
    if not row.number and not units.n_classes:  # The first answer was not even in the right units.
        note_row(readout.bands, row.values, 1)
        return
    catch_up(readout.recent, row.series, row.number)
    next_loss = teach_next(readout, context, row, estimates, update)
    if estimates.has_lasting:
        teach_lasting(readout, units, row, estimates, update, next_loss)
    n_copies = len(readout.bands.tails) - bands.NEXT - 1
    if n_copies:
        copy = copy_to_score(row.number, n_copies)
        past = _as_of(readout, units, row, estimates, copy, room)
        teach_past(readout, context, row, past, update, copy, next_loss)
    teach_running(readout, units, row, estimates, update)
    if estimates.has_lasting:
        teach_means(readout, units, row, estimates, weighed.relative * (1 - weighed.repeated))
    note_row(readout.bands, row.values, row.number + 1)


@inner
def _as_of(
    readout: Readout, units: Units, row: Row, estimates: Estimates, copy: int, room: _Room
) -> Estimates:
    """Return the estimates as they would have been when a past copy was taken."""
    near, running = readout.window.near, room.scores[3]
    count = keep_older(
        row.found, len(near.targets), row.age, row.number - taken_at(copy, row.number)
    )
    found = Neighbours(row.found.slots[:count], row.found.distances[:count])
    usual = readout.window.spacing[0].usual
    running_terms(near, found, usual, units, row.fits["past_mean"], room.terms[1])
    running_scores(
        readout.running_weights.weights[row.variant],
        room.terms[1],
        units,
        row.fits[0].past_mean,
        running,
    )
    fill_means(readout.recent, row.series, copy, estimates.terms[:, bands.FIRST_MEAN :])
    fill_nearby_errors(
        readout.window, readout.lasting_errors, found, estimates.terms[:, bands.FIRST_NEARBY :]
    )
    lasting = estimates.lasting if estimates.has_lasting else running
    return Estimates(running, lasting, *estimates[2:])
