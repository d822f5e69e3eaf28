"""Takes rows through the readout one after another."""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.filter.past_copies import copy_to_score, taken_at
from tnkf_stream.grid.filter.simd import LANES
from tnkf_stream.grid.filter.step import MEAN, PAST_MEAN
from tnkf_stream.grid.filter.weights import RELATIVE, REPEATED
from tnkf_stream.grid.horizon import bands
from tnkf_stream.grid.horizon.answering import Readout, Row, answer_row, doubts_of, zero_of
from tnkf_stream.grid.horizon.blend import Parts
from tnkf_stream.grid.horizon.recent import catch_up, fill_means, series_of
from tnkf_stream.grid.horizon.teaching import (
    note_row,
    teach_lasting,
    teach_means,
    teach_next,
    teach_past,
    teach_running,
)
from tnkf_stream.grid.lasting.model import HAS_TWIN, Opinions
from tnkf_stream.grid.readout import correction
from tnkf_stream.grid.readout.correction import (
    USUAL_DISTANCE,
    Found,
    Units,
    has_twin,
    note_distance,
)
from tnkf_stream.grid.readout.mixer import Lesson
from tnkf_stream.grid.readout.running import (
    fill_nearby_errors,
    keep_older,
    keep_row,
    running_hints,
    running_scores,
    search_window,
)
from tnkf_stream.grid.settings import Context

_MOST_HINTS = 16


class Said(NamedTuple):
    """What the models said of some `rows`. `weighed` is empty unless these are to be learned.

    `fits` (rows, trains, fields) and `positions` are the running model's, and the `opinions` are
    the lasting one's, in its `units`.
    """

    rows: Floats
    weighed: Floats
    fits: Floats
    positions: Singles
    opinions: Opinions
    units: Units


class _Room(NamedTuple):
    """Scratch: the running model's `hints` now and at a past copy, and the blend's."""

    hints: Floats
    blend_hints: Floats
    scores: Floats
    system: Floats
    found: Found
    squares: Singles


@compiled
def read_rows(readout: Readout, context: Context, said: Said, answers: Floats) -> None:
    """Fill `answers`. A row to be learned then teaches the readout and joins the window."""
    n_outputs = max(context.n_classes, 1)
    room = _Room(
        np.empty((2, n_outputs, correction.N_HINTS)),
        np.empty((n_outputs, bands.N_HINTS)),
        np.empty((4, n_outputs)),
        np.empty((_MOST_HINTS + 1, _MOST_HINTS)),
        Found(np.empty(context.n_neighbors, np.int64), np.empty(context.n_neighbors)),
        np.empty(len(readout.window.rows) + LANES, np.float32),
    )
    _read_rows(readout, context, said, room, answers)


@inner
def _read_rows(
    readout: Readout, context: Context, said: Said, room: _Room, answers: Floats
) -> None:
    units = Units(context.n_classes, context.centre, context.scale)
    near = readout.window.near
    learns = len(said.weighed) > 0
    has_lasting = said.opinions.hints.shape[1] > 0
    unit = has_lasting * max(1e-30, min(said.units.scale / units.scale, 1e30))
    for at in range(len(said.rows)):
        values, fits, facts = said.rows[at], said.fits[at], said.opinions.facts[at]
        age, number = context.age + at * learns, context.n_rows + at * learns
        count = search_window(near, age, said.positions[at], room.squares, room.found)
        found = Found(room.found.slots[:count], room.found.distances[:count])
        usual = readout.corrector.distances[USUAL_DISTANCE]
        running_hints(near, found, usual, units, fits[:, MEAN], room.hints[0])
        variant = int(has_twin(found) or facts[HAS_TWIN] > 0)
        series = series_of(readout.recent, values)
        row = Row(
            values,
            number,
            age,
            fits,
            found,
            room.hints[0],
            said.opinions.hints[at],
            said.units,
            variant,
            series,
        )
        doubts, zero = doubts_of(fits, facts, unit), zero_of(readout.bands, units, number)
        scores = room.scores
        parts = Parts(
            scores[0],
            scores[1],
            room.blend_hints,
            scores[2],
            doubts,
            zero,
            has_lasting,
            units.n_classes > 0,
        )
        if answers.shape[1]:
            answer_row(readout, context, row, parts, not learns, answers[at])
        if learns:
            _teach(readout, context, row, parts, said.weighed[at], room)
            keep_row(
                readout.window, age, values, said.weighed[at, RELATIVE], fits, said.positions[at]
            )


@inner
def _teach(
    readout: Readout, context: Context, row: Row, parts: Parts, weighed: Floats, room: _Room
) -> None:
    units = Units(context.n_classes, context.centre, context.scale)
    lesson = Lesson(weighed[RELATIVE], 1.0, 1.0, room.system)
    note_distance(readout.corrector, row.found)
    catch_up(readout.recent, row.series, row.number)
    next_loss = teach_next(readout, context, row, parts, lesson)
    if parts.has_lasting:
        teach_lasting(readout, units, row, parts, lesson, next_loss)
    n_copies = len(readout.bands.tails) - bands.NEXT - 1
    if n_copies:
        copy = copy_to_score(row.number, n_copies)
        teach_past(
            readout,
            context,
            row,
            _as_of(readout, units, row, parts, copy, room),
            lesson,
            copy,
            next_loss,
        )
    teach_running(readout, units, row, parts, lesson)
    if parts.has_lasting:
        teach_means(readout, units, row, parts, weighed[RELATIVE] * (1 - weighed[REPEATED]))
    note_row(readout.bands, row.values, row.number + 1)


@inner
def _as_of(readout: Readout, units: Units, row: Row, parts: Parts, copy: int, room: _Room) -> Parts:
    """Return the parts as they would have been when a past copy was taken."""
    near, corrector, running = readout.window.near, readout.corrector, room.scores[3]
    count = keep_older(
        row.found, len(near.targets), row.age, row.number - taken_at(copy, row.number)
    )
    found = Found(row.found.slots[:count], row.found.distances[:count])
    usual = corrector.distances[USUAL_DISTANCE]
    running_hints(near, found, usual, units, row.fits[:, PAST_MEAN], room.hints[1])
    running_scores(
        corrector.mixers.weights[row.variant], room.hints[1], units, row.fits[0, PAST_MEAN], running
    )
    fill_means(readout.recent, row.series, copy, parts.hints[:, bands.FIRST_MEAN :])
    fill_nearby_errors(readout.window, found, usual, parts.hints[:, bands.FIRST_NEARBY :])
    lasting = parts.lasting if parts.has_lasting else running
    return Parts(
        running,
        lasting,
        parts.hints,
        parts.scores,
        parts.doubts,
        parts.zero,
        parts.has_lasting,
        parts.classifies,
    )
