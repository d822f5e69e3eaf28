"""Learns each batch, and passes on what was predicted for each of its rows."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date, time
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tnkf_stream.arrays import Ints
from tnkf_stream.estimators.forecast import ClassForecast, Forecast
from tnkf_stream.features.keys import key_text
from tnkf_stream.features.targets import Targets, read_values
from tnkf_stream.features.values import is_label
from tnkf_stream.outputs.destinations import Destination, Message
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.training.loop.asking import Wanted
from tnkf_stream.training.loop.learning import UNSCORED_ROWS, View
from tnkf_stream.training.loop.metrics import probability_of
from tnkf_stream.training.loop.outputs import output_columns
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.models.answers import Answer, take_forecast
from tnkf_stream.training.plan.left_out import is_named_as_id
from tnkf_stream.training.plan.roles import Examples, column_named, missing_rows

_Mask = NDArray[np.bool_]
_Columns = dict[str, pa.Array]


def rows_taken(run: Run) -> int:
    """Count the rows of all the sources that a run has had, usable or not."""
    return int(run.options.get("rows_before", 0)) + run.rows_read


class Answering:
    """A batch's answers are safe before the loop goes on, so no snapshot gets ahead of them.

    With `outside`, only rows whose target is outside that interval are passed on.
    """

    def __init__(
        self,
        run: Run,
        destination: Destination,
        outside: float | None,
        is_stopping: Callable[[], bool],
    ) -> None:
        self._run, self._destination, self._is_stopping = run, destination, is_stopping
        self._outside = outside
        self._wanted = Wanted() if outside is None else Wanted(outside)

    def learn(self, batch: Batch, examples: Examples, given: Forecast | None) -> dict[int, str]:
        """Return the reason for each row that was neither learned nor answered."""
        is_query = self._queries(batch, examples)
        unusable: dict[int, str] = {}
        messages: list[Message] = []
        # A row without a target is answered in its turn, so batches make no difference to it.
        for start, stop in _stretches(is_query) if self._outside is None else [(0, len(is_query))]:
            part = batch if stop - start == len(is_query) else batch.slice(start, stop)
            first = rows_taken(self._run) + start + 1
            if self._outside is None and is_query[start]:
                answered, skips = self._ask(part, first)
            else:
                own = examples if part is batch else self._run.examples(part)
                answered, skips = self._teach(
                    part, own, given and take_forecast(given, slice(start, stop)), first
                )
                skips = {row: why for row, why in skips.items() if not is_query[start + row]}
            messages += answered
            unusable |= {start + row: why for row, why in skips.items()}
        if messages:
            self._destination.write(messages, self._is_stopping)
        return unusable

    def _queries(self, batch: Batch, examples: Examples) -> _Mask:
        """Mark the rows that have no target, as against one that cannot be used."""
        is_query = np.zeros(batch.rows.num_rows, np.bool_)
        if examples.unusable:
            plan = self._run.plan
            rows = np.array(missing_rows(plan.targets(batch.rows)), np.int64)
            cells = read_values(column_named(batch.rows, plan.target).take(rows))
            is_query[rows] = [not is_label(cell) or cell == "" for cell in cells]
            is_query[[row.index for row in batch.rejected]] = False
        return is_query

    def _ask(self, batch: Batch, first: int) -> tuple[list[Message], dict[int, str]]:
        run = self._run
        asked = run.plan.examples(batch, labelled=False)
        if not len(asked.places):
            return [], asked.unusable
        answer = View(run.plan, run.model, run.target_range).predict_table(asked.table, asked.keys)
        nothing = pa.nulls(len(asked.places))
        columns = {"target": nothing} | output_columns(answer, self._wanted) | {"surprise": nothing}
        return self._passed_on(batch, asked, answer, columns, first)

    def _teach(
        self, batch: Batch, examples: Examples, given: Forecast | None, first: int
    ) -> tuple[list[Message], dict[int, str]]:
        if not len(examples.places):
            return [], examples.unusable
        given = given and take_forecast(given, examples.places)
        answer = self._run.learn(examples, given)
        answer = replace(answer, forecast=given or answer.forecast)
        columns = {"target": _target_column(batch, examples, self._run)}
        columns |= output_columns(answer, self._wanted, examples.targets)
        return self._passed_on(batch, examples, answer, columns, first)

    def _passed_on(
        self, batch: Batch, examples: Examples, answer: Answer, columns: _Columns, first: int
    ) -> tuple[list[Message], dict[int, str]]:
        is_kept = np.ones(len(examples.places), np.bool_)
        if self._outside is not None:
            is_kept = _is_outside(answer, columns, examples.targets, self._outside)
        is_kept[list(answer.refused)] = False
        refused = {int(examples.places[row]): why for row, why in answer.refused.items()}
        kept = np.flatnonzero(is_kept)
        places = examples.places[kept]
        values = {"row": (first + places).tolist()} | self._labels(batch.rows, places)
        columns.pop("known_key", None)
        values |= {name: read_values(column.take(kept)) for name, column in columns.items()}
        return list(_messages(values)), examples.unusable | refused

    def _labels(self, rows: pa.RecordBatch, places: Ints) -> dict[str, list[Any]]:
        """Return the cells that say which rows these are."""
        if not len(places):
            return {}
        run, names = self._run, rows.schema.names
        facts = run.model.describe()
        times = (name for name, kind in run.model.columns().items() if kind == "time")
        ids = (name for name in names if name in run.plan.ignored and is_named_as_id(name))
        roles = {
            "time": facts.get("time") or run.settings.time or next(times, None),
            "series": facts.get("series"),
            "key": run.plan.key,
            "id": "id" if "id" in names else next(ids, None),
        }
        if "topic" in names and "topic" not in roles.values():
            roles["topic"] = "topic"
        return {
            role: _cells(column_named(rows, name).take(places))
            for role, name in roles.items()
            if name is not None
        }


def _stretches(is_query: _Mask) -> Iterator[tuple[int, int]]:
    turns = np.flatnonzero(is_query[1:] != is_query[:-1]) + 1
    return pairwise([0, *turns.tolist(), len(is_query)])


def _target_column(batch: Batch, examples: Examples, run: Run) -> pa.Array:
    if isinstance(examples.targets, np.ndarray):
        return pa.array(examples.targets)
    return column_named(batch.rows, run.plan.target).take(examples.places)


def _is_outside(answer: Answer, columns: _Columns, targets: Targets, level: float) -> _Mask:
    """A class is outside if the likelier classes alone hold `level` of the probability."""
    forecast = answer.forecast
    if isinstance(forecast, ClassForecast):
        chances = forecast.probability
        own = probability_of(forecast, list(targets))
        outside = (chances * (chances > own[:, None])).sum(axis=1) >= level
    else:
        lower, upper = (columns[end].to_numpy(zero_copy_only=False) for end in ("lower", "upper"))
        outside = (targets < lower) | (targets > upper)
    return np.asarray(outside & (answer.rows >= UNSCORED_ROWS))


def _cells(column: pa.Array) -> list[Any]:
    if pa.types.is_timestamp(column.type):  # Python's clocks stop at microseconds.
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    cells = read_values(column)
    return [None if isinstance(x, float) and not math.isfinite(x) else x for x in cells]


def _messages(values: dict[str, list[Any]]) -> Iterator[Message]:
    encode = json.JSONEncoder(separators=(",", ":"), default=_as_text).encode
    for cells in zip(*values.values(), strict=True):
        fields = dict(zip(values, cells, strict=True))
        yield Message(encode(fields).encode(), key_text(fields.get("key", fields.get("series"))))


def _as_text(value: object) -> str:
    return value.isoformat() if isinstance(value, date | time) else str(value)
