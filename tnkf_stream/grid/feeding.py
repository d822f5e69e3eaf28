"""Turns tables and single rows into the model's arrays, and learns them between its reviews."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.features.moments import instant_of
from tnkf_stream.features.table import ASSUMED_AHEAD, GIVEN_MEAN, ROWS_AHEAD, Table
from tnkf_stream.features.values import Cells
from tnkf_stream.grid.inputs.columns import room_for_arrivals
from tnkf_stream.grid.inputs.schema import Column, Encoded, features_of, hashed
from tnkf_stream.grid.lasting.lookahead import Lookahead
from tnkf_stream.grid.lasting.predictor import LastingOutputs
from tnkf_stream.grid.model import Answers, GridModel
from tnkf_stream.grid.settings import AHEAD, TARGET, TIME, WEIGHT
from tnkf_stream.grid.stack.answering import VARIANCE
from tnkf_stream.grid.stages import LEARNING

# A change of structure means encoding the rest of these rows again.
_CHUNK = 4096
_NO_CELLS = Cells({}, {}, {})


class OneRow(NamedTuple):
    """A row's `inputs` with its time, and its `rare` features. A plain row has no `cells`."""

    inputs: list[float]
    rare: list[float]
    cells: Cells

    def values(
        self, ahead: float, target: float = math.nan, weight: float = math.nan
    ) -> list[float]:
        return [*self.inputs, ahead, target, weight, *self.rare]


def encode(model: GridModel, table: Table) -> Encoded:
    """Return a table's rows with their times and distances."""
    table = model.schema.read(table, model.settings)
    encoded = model.schema.encode(table)
    if (
        times := _times(model, table.instants, table.numbers).get(model.clock.likeliest)
    ) is not None:
        encoded.rows[:, TIME] = times
    predicted, assumed = (table.extras.get(name, math.nan) for name in (ROWS_AHEAD, ASSUMED_AHEAD))
    encoded.rows[:, AHEAD] = np.where(np.isnan(predicted), -np.float64(assumed), predicted)
    return encoded


def encode_row(model: GridModel, features: Mapping[Any, Any]) -> OneRow:
    schema, settings = model.schema, model.settings
    if settings.time is None and (inputs := schema.plain_inputs(features)) is not None:
        inputs.append(math.nan)
        return OneRow(inputs, [], _NO_CELLS)
    return _encode_cells(model, schema.read_one(features, settings))


def _encode_cells(model: GridModel, cells: Cells) -> OneRow:
    inputs, rare = model.schema.encode_one(cells)
    clock = model.clock.likeliest
    inputs.append(_times_of(model, cells).get(clock, math.nan) if clock else math.nan)
    return OneRow(inputs, rare, cells)


def learn_row(model: GridModel, row: OneRow, target: float, weight: float) -> None:
    """Do what `learn` does, for one row of a known class."""
    cells, met = row.cells, _columns_of(row.cells) if row.rare else []
    may_start_clock = not model.n_rows and model.settings.time is not None
    if may_start_clock or not cells.moments.keys() <= model.schema.zones.keys():
        learn(model, Table.from_cells([cells]), np.array([target]), np.array([weight]))
        return
    if met and (room := _room(model)):
        arrivals = sorted(column for column in met if column not in model.schema.places)
        model.set_columns(model.schema.columns + arrivals[:room])
        row = _encode_cells(model, cells)
    schema, is_due = model.schema, model.rows_until_review == 1
    model.run_row(row.values(math.nan, target, weight), LEARNING, 0)
    if row.rare:
        schema.note_sightings(met)
    for name, word in cells.words.items():
        schema.note_words(name, (word,))
        if (name, True) in model.history.series:
            model.history.note_words([hashed(name, word)], [word])
    if is_due:
        model.review(_times_of(model, cells))


def _columns_of(cells: Cells) -> list[Column]:
    numbers = [Column(name, False) for name in cells.numbers]
    return numbers + [Column(name, True) for name in cells.words]


def learn(model: GridModel, table: Table, targets: Floats, weights: Floats) -> list[Answers]:
    """Learn the rows, and return their answers in parts.

    Classes must be numbered in the order of their first rows.
    """
    parts: list[Answers] = []
    done = 0
    while done < table.n_rows:
        # A young model takes in new features as they come, so it looks no further than it learns.
        count = model.rows_until_review if _room(model) else _CHUNK
        rows = slice(done, done + count)
        done += _learn_while_steady(model, table.take(rows), targets[rows], weights[rows], parts)
    return parts


def _learn_while_steady(
    model: GridModel, table: Table, targets: Floats, weights: Floats, parts: list[Answers]
) -> int:
    """Learn rows until their encoding or the lasting model changes, and return how many."""
    table = table.keep_as_written(model.settings.categorical | model.schema.dates_as_words)
    model.schema.note_zones(table)
    table = model.schema.read(table, model.settings)
    if (count := _admit_arrivals(model, table)) < table.n_rows:
        table, targets, weights = table.take(slice(count)), targets[:count], weights[:count]
    times = _times(model, table.instants, table.numbers)
    if not model.n_rows:
        model.clock.note(1, {name: float(each[0]) for name, each in times.items() if name})
    schema, clock, encoded = model.schema, model.clock.likeliest, encode(model, table)
    encoded.rows[:, TARGET], encoded.rows[:, WEIGHT] = targets, weights
    rare = {column: values for column, values in features_of(table) if column not in schema.places}
    names = list(rare)
    sighted = np.array([_present(*each) for each in rare.items()]).reshape(len(rare), table.n_rows)
    encoded.rows[:, AHEAD] = np.nan
    fitted, done = model.lasting.fitted, 0
    lookahead = Lookahead(model.lasting, model.lasting_columns(), model.n_rows, encoded.rows)
    while done < table.n_rows and model.schema is schema and model.clock.likeliest == clock:
        if model.lasting.fitted is not fitted:
            break
        room = model.rows_until_review
        examples = encoded.take(slice(done, done + room))
        count = _absorb(model, examples, lookahead.outputs(done, done + room), parts)
        rows = slice(done, done + count)
        if GIVEN_MEAN in table.extras and not model.settings.classifies and not model.clock.name:
            errors = targets[rows] - table.extras[GIVEN_MEAN][rows]
            model.stack.learn_lateness(errors, parts[-1].final[:, VARIANCE])
        if names:
            schema.note_sightings(names[at] for at in sighted[:, rows].nonzero()[0].tolist())
        for column in model.history.series:
            if column.holds_words and column.name in table.words and column in schema.places:
                hashes = encoded.rows[rows, schema.places[column]]
                model.history.note_words(hashes.tolist(), table.words[column.name][rows].tolist())
        if count == room:
            model.review({name: float(each[rows.stop - 1]) for name, each in times.items() if name})
        done = rows.stop
    for name, words in table.words.items():
        if Column(name, True) in schema.places:
            model.schema.note_words(name, dict.fromkeys(words[:done].tolist()))
    return done


def _absorb(
    model: GridModel, examples: Encoded, lasting: LastingOutputs, parts: list[Answers]
) -> int:
    """Learn rows up to the next new class, or that class's first row. Returns how many."""
    targets = examples.rows[:, TARGET]
    if model.settings.classifies and targets.max() >= model.running.n_classes:
        examples = examples.take(slice(max(1, int(np.argmax(targets >= model.running.n_classes)))))
        if targets[0] >= model.running.n_classes:
            parts.append(model.predict(examples, with_variance=True))
            model.add_class()
            model.absorb(examples)
            return 1
    count = len(examples.rows)
    parts.append(model.absorb(examples, LastingOutputs(*(each[:count] for each in lasting))))
    return count


def _admit_arrivals(model: GridModel, table: Table) -> int:
    """Give columns to the new features of the first row, and return how many rows bring no more."""
    if not (room := _room(model)):
        return table.n_rows
    arrivals = sorted(
        (int(present.argmax()), column)
        for column, values in features_of(table)
        if column not in model.schema.places and (present := _present(column, values)).any()
    )
    model.set_columns(model.schema.columns + [column for row, column in arrivals if not row][:room])
    return next((row for row, _ in arrivals if row), table.n_rows)


def _room(model: GridModel) -> int:
    return room_for_arrivals(model.n_rows, len(model.schema.columns))


def _present(column: Column, values: Any) -> Any:
    return values.astype(bool) if column.holds_words else ~np.isnan(values)


def _times(
    model: GridModel, instants: Mapping[str, Any], numbers: Mapping[str, Any]
) -> Mapping[str | None, Any]:
    """Return the features that may tell the time: all moments, or the one that was named."""
    if (name := model.settings.time) is None:
        return instants  # type: ignore[return-value]
    found = instants.get(name, numbers.get(name))
    return {} if found is None else {name: found}


def _times_of(model: GridModel, cells: Cells) -> Mapping[Any, float]:
    return _times(
        model, {name: instant_of(moment) for name, moment in cells.moments.items()}, cells.numbers
    )
