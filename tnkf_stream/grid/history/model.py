"""The history: finds out whether the stream is made of series, and keeps their past in bounds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from numba import typeof

from tnkf_stream.arrays import Floats
from tnkf_stream.features.moments import HOLIDAY, TIME_PARTS, direction_of_steps
from tnkf_stream.features.values import column_of
from tnkf_stream.grid.filter.weights import weigh_afresh
from tnkf_stream.grid.history import survey
from tnkf_stream.grid.history.cells import Cells, new_cells, with_band
from tnkf_stream.grid.history.rings import Rings, new_rings, resized
from tnkf_stream.grid.history.rows import Past, run_history
from tnkf_stream.grid.history.survey import LONGEST_RING, Sequences
from tnkf_stream.grid.history.terms import prior_weights
from tnkf_stream.grid.history.timeline import YEAR, Sources, Timeline, local_times
from tnkf_stream.grid.inputs.schema import Column, Schema
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.settings import INPUTS, REVIEW_EVERY, TARGET, WEIGHT, GridSettings
from tnkf_stream.grid.stack.answering import Baseline
from tnkf_stream.notices import logger

_FIRST_SURVEY, _SURVEYED_ROWS, _SURVEYED_SERIES = 8, 8192, 8
# A wide panel's rows may hold so few steps that the survey needs all of them.
_FEW_STEPS = 4
# So many rows out of order call for a survey before its time, and twice as many for the next.
_FIRST_ALARM = 8
_BUDGET_SHARE, _STEP_BYTES, _SERIES_BYTES = 0.45, 13, 128
# A ring has room for at least so many steps: at first, and when the budget is short.
_FIRST_RING, _SHORTEST_RING = 128, 16
# When the budget is full, this share of the series stays.
_KEPT_SHARE = 0.75
_entry_point: list[Any] = []
# The rings double once they are this full, and the slots for series grow by this factor.
_FULL_RING, _SLOT_GROWTH = 0.75, 1.5
# However small the budget, the series of several reviews' rows have room.
_LEAST_SLOTS = 8 * REVIEW_EVERY
# Irregular rows give another step at each survey. Within this factor, it counts as the same.
_SAME_STEP = 1.5


class Finding(NamedTuple):
    """What a survey found: the `time`'s feature, if any, and the columns that name the `series`."""

    time: str | None
    series: list[Column]
    timeline: Timeline
    inputs_tell_order: bool


@dataclass
class History:
    """The `finding`, each series' `rings`, and what the `cells` have learned from all of them.

    `words` has the text of the series' names, by their hashes. A table has none of these.
    The longest series has held `span` steps.
    """

    settings: GridSettings
    finding: Finding | None = None
    rings: Rings | None = None
    cells: Cells | None = None
    words: dict[float, str] = field(default_factory=dict)
    next_survey: int = _FIRST_SURVEY
    n_disordered: int = 0
    alarm: int = _FIRST_ALARM
    span: int = 0
    n_evicted: int = 0
    runs_backwards: bool = False
    _bound: tuple[Any, ...] = ()

    @property
    def is_wanted(self) -> bool:
        settings = self.settings
        return not settings.classifies and settings.n_neighbors > 0 and not settings.noise_variance

    @property
    def series(self) -> list[Column]:
        return self.finding.series if self.finding else []

    @property
    def n_series(self) -> int:
        return int(self.rings.table[-1]) if self.rings else 0

    @property
    def n_bytes(self) -> int:
        return _bytes(*self.rings.values.shape) if self.rings else 0

    def is_survey_due(self, n_rows: int) -> bool:
        return self.is_wanted and (n_rows >= self.next_survey or self.n_disordered >= self.alarm)

    def rows_a_step(self, pace: float) -> float:
        """`pace` is in rows a unit of time, or 0 where that is not known."""
        if not (self.finding and self.finding.time):
            return float(max(self.n_series, 1))
        return max(pace * self.finding.timeline.length, 0.5) if pace else 1.0

    def past(self, schema: Schema) -> Past | None:
        """Return the arrays for compiled code, if series have been found."""
        if not (self.finding and self.rings and self.cells):
            return None
        if not self._bound or self._bound[0] is not schema:
            time, series, timeline, inputs_tell_order = self.finding
            sources = _sources(schema, time, series, inputs_tell_order)
            self._bound = schema, Past(timeline, sources, self.rings, self.cells)
        return cast(Past, self._bound[1])

    def run(
        self,
        schema: Schema,
        rows: Floats,
        baselines: Records,
        answers: Floats,
        number: int,
        pace: float,
    ) -> None:
        """Do what `run_history` does."""
        if (past := self.past(schema)) is None:
            return
        arguments = past, rows, baselines, answers, number, self.rows_a_step(pace)
        if not _entry_point:  # Telling the types anew would take longer than a row.
            _entry_point.append(cast(Any, run_history).compile(tuple(map(typeof, arguments))))
        n_disordered, span = _entry_point[0](*arguments)
        if span:
            self.n_disordered, self.span = self.n_disordered + n_disordered, max(self.span, span)

    def survey(self, schema: Schema, time: str | None, rows: Floats, n_rows: int) -> bool:
        """Look for series in the latest rows, and say whether the history must start afresh."""
        self.alarm *= 2 if self.n_disordered >= self.alarm else 1
        self.next_survey, self.n_disordered = 1 << n_rows.bit_length(), 0
        found, old = self._find(schema, time, rows), self.finding
        if found is None:
            return False
        if old and _is_same(found, old):
            self.finding, self._bound = old._replace(inputs_tell_order=found.inputs_tell_order), ()
            return False
        self.finding = found
        return True

    def start(self, schema: Schema, rows: Floats, n_rows: int, *, keeps_contests: bool) -> None:
        """Start from nothing, and learn the latest `rows` without the stack's answers."""
        assert self.finding
        series, before = self.finding.series, self.cells
        self.rings = new_rings(2 * REVIEW_EVERY if series else 1, _FIRST_RING, len(series))
        self.cells = new_cells(prior_weights(self.finding.timeline), is_panel=bool(series))
        self._bound = ()
        baselines, self.span = new_records(Baseline, len(rows)), 0
        baselines["weight"] = weigh_afresh(rows, float(np.mean(rows[:, WEIGHT])))["relative"]
        for start in range(0, len(rows), REVIEW_EVERY):
            part = slice(start, start + REVIEW_EVERY)
            unasked = np.empty((len(rows[part]), 0))
            self.run(schema, rows[part], baselines[part], unasked, n_rows - len(rows) + start, 0.0)
            self.make_room()
        if before and keeps_contests:
            count = min(len(before.contests), len(self.cells.contests))
            self.cells.contests[:count] = before.contests[:count]
        self.n_disordered = 0

    def take_settings(self, settings: GridSettings) -> None:
        self.settings = settings
        self.next_survey = self.next_survey if self.finding else _FIRST_SURVEY
        if not self.is_wanted:
            self.finding = self.rings = self.cells = None

    def note_words(self, hashes: Iterable[float], words: Iterable[str | None]) -> None:
        self.words.update((key, word) for key, word in zip(hashes, words, strict=True) if word)

    def make_room(self) -> None:
        """Let the rings and the bands grow with the series, as far as the budget allows."""
        if not (self.finding and self.rings and self.cells):
            return
        rings, count, span = self.rings, self.n_series, self.span
        n_slots, length = rings.values.shape
        while 1 << len(self.cells.contests) - 2 < span / 2:
            self.cells, self._bound = with_band(self.cells), ()
        budget, kept = _BUDGET_SHARE * self.settings.budget_bytes, np.arange(count)
        is_crowded = bool(self.finding.series) and count + REVIEW_EVERY > n_slots
        n_slots = int(n_slots * _SLOT_GROWTH) if is_crowded else n_slots
        length = min(2 * length, LONGEST_RING) if span > _FULL_RING * length else length
        while length > _SHORTEST_RING and _bytes(n_slots, length) > budget:
            length //= 2
        n_slots = min(n_slots, max(int(budget // _bytes(1, length)), _LEAST_SLOTS))
        if self.finding.series and count + REVIEW_EVERY > n_slots:
            kept = self._evict(int(_KEPT_SHARE * n_slots))
        if (n_slots, length) != rings.values.shape or len(kept) < count:
            self.rings, self._bound = resized(rings, kept, n_slots, length), ()

    def _evict(self, most: int) -> np.ndarray[Any, np.dtype[np.int64]]:
        """Return the slots of the series that were seen last, and forget the others' names."""
        assert self.rings
        if not self.n_evicted:
            logger.warning(
                "The model has met more series than its budget holds, so those seen longest ago "
                "now give way. A larger budget_mb (--budget-mb) keeps more."
            )
        kept = np.sort(np.argsort(self.rings.series["last_row"][: self.n_series])[-most:])
        self.n_evicted += self.n_series - len(kept)
        named = set(self.rings.names[kept].ravel().tolist())
        self.words = {key: word for key, word in self.words.items() if key in named}
        return kept

    def _find(self, schema: Schema, time: str | None, rows: Floats) -> Finding | None:
        settings, is_moment = self.settings, time in schema.zones
        is_guessed = not (time or settings.series or settings.periods)
        if is_guessed and len(rows) < survey.LEAST_UNTIMED_ROWS:
            return None
        times = (
            local_times(_sources(schema, time, []), rows)
            if time
            else np.arange(len(rows), dtype=float)
        )
        rows, times = rows[np.isfinite(times)], times[np.isfinite(times)]
        first = -_SURVEYED_ROWS if len(np.unique(times[-_SURVEYED_ROWS:])) > _FEW_STEPS else 0
        rows, times = rows[first:], times[first:]
        if len(rows) < 3:
            return None
        series = self._series_columns(schema, time, rows, times)
        sequences = Sequences.by(rows[:, schema.places_of(series)])
        steps = sequences.steps(times)
        timeline = Timeline(0.0, 0.0, False, np.empty(0), np.empty(0, np.int64))
        direction = direction_of_steps(steps, least=2) if time else 1
        self.runs_backwards |= direction < 0
        if direction < 1:
            return None
        if time:
            timeline = survey.find_step(times, steps, is_moment=is_moment)
            times = times / timeline.length
        own = [
            survey.evenly_spaced(
                times[each] if time else np.arange(len(each), dtype=float), rows[each, TARGET]
            )
            for each in sequences.longest(_SURVEYED_SERIES)
        ]
        if is_moment:
            timeline = timeline._replace(calendar=survey.calendar_periods(timeline))
        periods = list(settings.periods) or self._periods(timeline, own, is_moment=is_moment)
        if not (time or periods or series or survey.is_ordered(own)):
            return None
        timeline = timeline._replace(periods=np.array(periods or [1.0]))
        return Finding(
            time,
            series,
            timeline,
            is_guessed and survey.inputs_tell_order(rows[:, INPUTS], periods),
        )

    def _series_columns(
        self, schema: Schema, time: str | None, rows: Floats, times: Floats
    ) -> list[Column]:
        if self.settings.series or not time:
            return [column for column in schema.columns if column.name in self.settings.series]
        known = [each for each in schema.columns if column_of(each.name) == each.name != time]
        inputs = rows[:, INPUTS][:, schema.places_of(known)]
        found = survey.find_series(inputs, times, [column.holds_words for column in known])
        return [known[j] for j in found] or self.series

    def _periods(
        self, timeline: Timeline, targets: list[Floats], *, is_moment: bool
    ) -> list[float]:
        """Return the periods that are known already, and any other that the `targets` show."""
        periods = survey.natural_periods(timeline) if is_moment else []
        if self.finding and _has_same_step(timeline, self.finding.timeline):
            periods = [period for period in self.finding.timeline.periods.tolist() if period > 1]
        dates = timeline.calendar * YEAR / 12 / timeline.step
        return survey.with_peak(periods, targets, dates.tolist())


def _sources(
    schema: Schema, time: str | None, series: list[Column], inputs_tell_order: bool = False
) -> Sources:
    parts = [Column(f"{time}{part}", False) for part in (*TIME_PARTS[:2], HOLIDAY)]
    places = schema.places_of(series)
    return Sources(places[places >= 0], inputs_tell_order, *schema.places_of(parts).tolist())


def _bytes(n_slots: int, length: int) -> int:
    return n_slots * (_SERIES_BYTES + _STEP_BYTES * length)


def _has_same_step(new: Timeline, old: Timeline) -> bool:
    is_near = old.step / _SAME_STEP <= new.step <= old.step * _SAME_STEP
    return is_near and new.in_months == old.in_months


def _is_same(new: Finding, old: Finding) -> bool:
    has_same_periods = np.array_equal(new.timeline.periods, old.timeline.periods)
    return new[:2] == old[:2] and has_same_periods and _has_same_step(new.timeline, old.timeline)
