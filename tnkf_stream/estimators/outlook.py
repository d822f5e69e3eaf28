"""The next steps of a model's series, and their latest ones, under their own names and times."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.arguments import check_names, check_whole
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.features.table import ROWS_AHEAD, Table, as_word
from tnkf_stream.features.values import column_of, read_row
from tnkf_stream.grid import feeding
from tnkf_stream.grid.history.steps import locate, moved_on, next_steps
from tnkf_stream.grid.history.timeline import DAY
from tnkf_stream.grid.inputs.schema import Encoded
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.stack.answering import ANSWER_WIDTH, FIRST_QUANTILE
from tnkf_stream.notices import listed, quoted

MAX_STEPS, MAX_ROWS = 100_000, 20_000_000
# The column that counts the steps of a series without a time.
STEP = "step"


@dataclass(frozen=True)
class Outlook:
    """A row for each step of each series. `labels` has the series' names, and then the time.

    `missing` names the inputs that some of the rows were not given.
    """

    labels: dict[str, pa.Array]
    forecast: NumberForecast
    missing: list[str]

    def note(self) -> str:
        return f"The forecast was not given {listed(self.missing)}, which count as missing."

    def table(self, level: float = 0.95, quantiles: Iterable[float] = ()) -> pa.Table:
        return pa.table(self.labels | self.forecast.columns(level, quantiles))


def number_forecast(answers: Floats) -> NumberForecast:
    mean, variance, model_variance = answers[:, :FIRST_QUANTILE].T.copy()
    return NumberForecast(mean, variance, answers[:, FIRST_QUANTILE:], model_variance)


class Series:
    """A model's series: those with these `names`, or all in the order in which they came."""

    def __init__(self, model: GridModel, names: Any = None, most: int | None = None) -> None:
        history = model.history
        if (past := history.past(model.schema)) is None or history.finding is None:
            raise InputError(f"the model cannot forecast: {_why_not(model)}")
        self._model, self._past, self._time = model, past, history.finding.time
        self._is_moment = self._time in model.schema.zones
        self._zone = model.schema.zones.get(self._time or "") or None
        self._slots = np.arange(history.n_series)
        if names is None and most is not None:  # Those that were seen last are still running.
            last = past.rings.series["last"][self._slots]
            self._slots = np.sort(np.argsort(-last, kind="stable")[:most])
        elif names is not None:
            self._slots = self._find(
                check_names("series", names if isinstance(names, Iterable) else [names])
            )

    def names(self) -> list[str]:
        """Return each series' name. Where several columns name it, a slash joins their values."""
        parts = [map(_as_text, column) for column in self._names().values()]
        return ["/".join(each) for each in zip(*parts, strict=True)] or [""]

    def outlook(self, steps: int, inputs: Table | None = None) -> Outlook:
        """Forecast so many steps. `inputs` has rows for some of them, each with its time."""
        model, count = self._model, check_whole("steps", steps, 1, MAX_STEPS)
        if count * len(self._slots) > MAX_ROWS:
            raise InputError(
                f"a forecast has at most {MAX_ROWS:,} rows: name fewer series or steps"
            )
        ahead = next_steps(self._past, self._slots, count, is_moment=self._is_moment)
        labels = self._labels(ahead)
        table = Table.from_arrow(pa.table(labels).drop_columns([] if self._time else [STEP]))
        if not self._time:
            table = Table(ahead.size, table.numbers, table.words)
            table = table.with_extra(
                ROWS_AHEAD, ahead.ravel().astype(float) * model.history.n_series
            )
        encoded = feeding.encode(model, table)
        answers, is_given = np.empty((ahead.size, ANSWER_WIDTH)), np.zeros(ahead.size, np.bool_)
        missing = {column_of(column.name) for column in model.schema.columns} - set(labels)
        if inputs is not None:
            given = feeding.encode(model, inputs)
            picks = self._match(encoded, given, list(labels))
            is_given = picks >= 0
            answers[is_given] = model.predict(given.take(picks[is_given]), with_variance=True).final
            if is_given.all():
                missing -= {*map(column_of, inputs.numbers), *inputs.words}
        bare = encoded.take(np.flatnonzero(~is_given))
        answers[~is_given] = model.predict(bare, with_variance=True).final
        return Outlook(labels, number_forecast(answers), sorted(missing))

    def recent(self, steps: int) -> tuple[pa.Array, Floats]:
        """Return the times and the targets, or NaN, of each series' last so many steps."""
        rings, back = self._past.rings, np.arange(1 - steps, 1)
        own = rings.series[self._slots]
        held = own["last"].astype(np.int64)[:, None] + back
        places = self._slots[:, None], held % rings.values.shape[1]
        is_known = (held >= own["first"][:, None]) & (rings.counts[places] > 0)
        times = self._labels(np.tile(back, (len(own), 1)))[self._time or STEP]
        return times, np.where(is_known, rings.values[places], np.nan)

    def seasonal_naive(self, table: Table) -> Floats:
        """Return the value of a whole number of periods before each row, or NaN."""
        return locate(self._past, feeding.encode(self._model, table).rows)[2]

    def _match(self, steps: Encoded, given: Encoded, labels: list[str]) -> Ints:
        """Return the `given` row that has each step's series and time, or −1."""
        if not self._time:
            raise InputError("rows without a time cannot be placed: predict them with `ahead`")
        wanted, places = (
            zip(*(each.tolist() for each in locate(self._past, rows)[:2]), strict=True)
            for rows in (steps.rows, given.rows)
        )
        numbers = {place: number for number, place in enumerate(places)}
        picks = np.array([numbers.get(place, -1) for place in wanted])
        if (picks < 0).all():
            raise InputError(f"no row of the inputs has the {listed(labels)} of a step to come")
        return picks

    def _names(self) -> dict[str, list[Any]]:
        model = self._model
        found: dict[str, list[Any]] = {}
        values = self._past.rings.names[self._slots].T.tolist()
        for (name, holds_words), own in zip(model.history.series, values, strict=True):
            words = model.schema.words.get(name, {}) | model.history.words
            cells = [words.get(each) if holds_words else _plain(each) for each in own]
            if name in found:  # A column of both numbers and words stands twice.
                cells = [
                    _as_text(b if a is None else a) for a, b in zip(found[name], cells, strict=True)
                ]
            found[name] = cells
        return found

    def _find(self, wanted: list[str]) -> Ints:
        if not self._model.history.series:
            raise InputError("the model has found one series only, so none can be named")
        slots = dict(zip(self.names(), self._slots.tolist(), strict=True))
        # A name such as 007 was learned as the number that it spells.
        spelled = [
            name if name in slots else as_word(read_row({"": name})[0].get("", np.nan))
            for name in wanted
        ]
        if unknown := [
            name for name, found in zip(wanted, spelled, strict=True) if found not in slots
        ]:
            raise InputError(
                f"there is no series {quoted(unknown[0])}; the model has {listed(list(slots))}"
            )
        return np.array([slots[name] for name in spelled], np.int64)

    def _labels(self, ahead: Ints) -> dict[str, pa.Array]:
        owners = np.repeat(np.arange(len(self._slots)), ahead.shape[1])
        labels = {name: pa.array(cells).take(owners) for name, cells in self._names().items()}
        return labels | {
            self._time or STEP: self._times(ahead) if self._time else pa.array(ahead.ravel())
        }

    def _times(self, ahead: Ints) -> pa.Array:
        own, timeline = self._past.rings.series[self._slots], self._past.timeline
        if not self._is_moment:
            times = moved_on(self._past, own["last_time"], ahead).ravel()
            return pa.array(
                times.astype(np.int64)
                if (times == np.rint(times)).all() and abs(times).max() < 2**53
                else times
            )
        if self._zone and timeline.step < DAY and not timeline.in_months:
            # Hours go on evenly through a change of summer time, and days keep their hour.
            times = moved_on(self._past, own["last_time"], ahead).ravel()
        else:
            times = moved_on(self._past, own["last_local_time"], ahead).ravel()
            times = _instants(self._zone, times) if self._zone else times
        return pa.array(np.rint(times * 1e6).astype(np.int64), pa.timestamp("us", self._zone))


def _instants(zone: str, local: Floats) -> Floats:
    """Undo `local_seconds`."""
    distinct, places = np.unique(local, return_inverse=True)
    epoch = dt.datetime(1970, 1, 1, tzinfo=ZoneInfo(zone))
    return np.array(
        [(epoch + dt.timedelta(seconds=each)).timestamp() for each in distinct.tolist()]
    )[places]


def _plain(number: float) -> float | None:
    return None if np.isnan(number) else int(number) if number.is_integer() else number


def _as_text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _why_not(model: GridModel) -> str:
    if not model.history.is_wanted:
        return "it keeps no history with n_neighbors=0 or a fixed noise_variance"
    if model.history.runs_backwards:
        return "its rows came newest first"
    return (
        "it has found no order in its rows. Train it on more rows, oldest first, and name their "
        "time (--time) or their period (--periods)"
    )
