"""Composes the parts. Rows pass through them, and between rows they hear of each other's changes.

Every change of structure falls at a row count, so batches make no difference.
"""

from __future__ import annotations

import operator
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.features.moments import YEARDAY
from tnkf_stream.features.values import column_of
from tnkf_stream.grid.filter.replay import PART
from tnkf_stream.grid.filter.step import FIT
from tnkf_stream.grid.history.model import History
from tnkf_stream.grid.inputs.clock import Clock
from tnkf_stream.grid.inputs.columns import SIGHTING_ROWS, common_columns, promoted
from tnkf_stream.grid.inputs.schema import Column, Encoded, Schema
from tnkf_stream.grid.kernels.records import Records, new_records
from tnkf_stream.grid.lasting.model import LastingModel, Standing
from tnkf_stream.grid.lasting.predictor import NO_OUTPUTS, NO_PREDICTOR, LastingOutputs
from tnkf_stream.grid.lasting.smooth import RunningMean
from tnkf_stream.grid.running.model import RunningModel
from tnkf_stream.grid.running.window import WINDOW
from tnkf_stream.grid.settings import N_TRAILING, REVIEW_EVERY, TARGET, GridSettings
from tnkf_stream.grid.stack.answering import ANSWER_WIDTH, Baseline
from tnkf_stream.grid.stack.model import Stack
from tnkf_stream.grid.stages import LEARNING, MEAN_ONLY, WITH_VARIANCE, Stages
from tnkf_stream.parallel import on_all_cores

# The reservoir is offered the window's rows well before they leave it.
_OFFER_EVERY = 512
# By this row, the features that the settings name should have come.
_CHECKED_ROW = 8


class Answers(NamedTuple):
    """`final` is what `answer_row` gives, and `fits` (rows, trains) is what the trains said."""

    final: Floats
    fits: Records


@dataclass
class GridModel:
    """All that the streaming learner knows, and the `notices` that its user has yet to hear."""

    settings: GridSettings
    schema: Schema
    clock: Clock
    running: RunningModel
    lasting: LastingModel
    stack: Stack
    history: History
    notices: list[str] = field(default_factory=list)
    _stages: Stages | None = None

    @classmethod
    def new(cls, settings: GridSettings) -> GridModel:
        """Return a model that has seen no row."""
        running, stack = RunningModel.new(settings), Stack.new(classifies=settings.classifies)
        return cls(
            settings, Schema(), Clock(), running, LastingModel(settings), stack, History(settings)
        )

    @property
    def n_rows(self) -> int:
        return self.running.n_rows

    @property
    def rows_until_review(self) -> int:
        """Reviews come at rows 1, 2, 4, 8, 16, 32, and every 32 after that."""
        n_rows = self.running.n_rows
        if n_rows < REVIEW_EVERY:
            return (1 << n_rows.bit_length()) - n_rows
        return REVIEW_EVERY - n_rows % REVIEW_EVERY

    def lasting_columns(self) -> Ints:
        """Return where the lasting model's columns now are, with −1 for one that has gone."""
        return self.schema.places_of(self.lasting.fitted.columns if self.lasting.fitted else [])

    def predict(self, queries: Encoded, *, with_variance: bool) -> Answers:
        """Answer the rows, changing nothing."""
        mode, n_rows = WITH_VARIANCE if with_variance else MEAN_ONLY, len(queries.rows)
        if n_rows <= PART:
            return self._run(queries, mode)
        self._bound()
        parts = [queries.take(slice(start, start + PART)) for start in range(0, n_rows, PART)]
        answers = on_all_cores(lambda part: self._run(part, mode), parts)
        return Answers(*map(np.concatenate, zip(*answers, strict=True)))

    def absorb(self, examples: Encoded, lasting: LastingOutputs = NO_OUTPUTS) -> Answers:
        """Answer and then learn each row, with the `lasting` model's outputs if they are known."""
        answers = self._run(examples, LEARNING, lasting)
        self.running.count(len(examples.rows))
        return answers

    def run_row(self, values: Sequence[float], mode: int, width: int) -> list[float]:
        """Run one row, followed by its rare features, and return `width` values of its answer."""
        if self.history.finding:
            row, stop = np.array([values]), len(self.schema.columns) + N_TRAILING
            encoded = Encoded(row[:, :stop], row[:, stop:])
            answers = self.absorb(encoded) if mode == LEARNING else self._run(encoded, mode)
            return list(answers.final[0, :width].tolist())
        packed = struct.pack(f"{len(values)}d", *values)
        context = self.running.context(self.clock.pace)
        answer = self._bound().run_one(context, packed, mode, width)
        if mode == LEARNING:
            self.running.count(1)
        return answer

    def review(self, times: Mapping[str, float]) -> None:
        """Bring the structure up to date. `times` holds the last row's, by feature."""
        running, schema = self.running, self.schema
        self.clock.note(self.n_rows, times)
        if schema.sightings:
            common = promoted(schema.sightings, len(schema.columns))
            schema.forget_sightings(common if self.n_rows % SIGHTING_ROWS else None)
            self.set_columns(schema.columns + common)
        running.fade()
        has_restarted = self._review_bases()
        self._review_history(has_restarted=has_restarted)
        running.make_room(self.settings.budget_bytes // 2 - self.history.n_bytes)
        self.stack.on_grown(len(running.window.rows), len(running.trains[0].past))
        self._review_lasting()
        self._unbind_if_changed()

    def add_class(self) -> None:
        self.running.add_class()
        self.stack.on_class_added(self.running.n_classes)
        self._stages = None

    def set_columns(self, columns: list[Column]) -> None:
        """Lay out all stored rows anew. Taking a column away calls for a rebuild."""
        if columns == (before := self.schema.columns):
            return
        sources = self.schema.places_of(columns)
        self.schema, self._stages = self.schema.with_columns(columns), None
        self.running.move_columns(sources, np.flatnonzero([each.holds_words for each in columns]))
        self.lasting.move_columns(sources, loses_some=len(columns) < len(before))
        self.stack.on_columns_moved(sources)

    def take_settings(self, settings: GridSettings) -> None:
        """Go on with other settings, of those that leave the trains' structure as it is."""
        self.settings, self._stages = settings, None
        self.running.take_settings(settings)
        self.history.take_settings(settings)
        self.lasting.take_settings(settings, self.n_rows, self._standing())
        if not self.lasting.is_wanted:
            self.stack.on_lasting_dropped()

    def _review_bases(self) -> bool:
        """Rebuild or patch the running model, and say whether it has started over."""
        running = self.running
        if (change := running.find_change()) and change.n_rows:
            self._keep_latest()
            self.lasting.on_restarted(running.since, returned=change.returned)
            self.stack.on_restarted(running.latest_rows(running.lived)[:, TARGET])
        is_due = running.is_warming_up or (running.has_doubled and self._is_untidy())
        if change or is_due or running.has_woken() or not running.patch(self.schema.columns):
            self._rebuild()
        return bool(change and change.n_rows)

    def _is_untidy(self) -> bool:
        """Say whether grids were added since the last rebuild, or a column is out of use."""
        return self.running.is_patched or self._columns_in_use() != self.schema.columns

    def _columns_in_use(self) -> list[Column]:
        return common_columns(self.schema.columns, self._rows_to_replay())

    def _rebuild(self) -> None:
        self.set_columns(self._columns_in_use())
        # Along a clock, the day of the year would pass a level off as a season.
        days = self.schema.places_of([Column(f"{self.clock.name}{YEARDAY}", False)])
        unused = days[(days >= 0) & self.lasting.is_wanted]
        ratio = self.running.rebuild(
            self.schema.columns, self._rows_to_replay(), unused, has_clock=bool(self.clock.name)
        )
        self.stack.on_rebuilt(ratio, len(self.running.window.rows))

    def _rows_to_replay(self) -> Floats:
        """Return some of the reservoir's older rows in a random order, and then the window's."""
        running, reservoir = self.running, self.lasting.reservoir
        rows = running.latest_rows(running.lived)
        if running.lived == len(rows) or not reservoir.parts:
            return rows
        older = reservoir.draw(
            WINDOW, running.since, self.n_rows - len(rows), self.settings.seed + 1
        )
        return np.vstack([older, rows])

    def _review_lasting(self) -> None:
        lasting, n_rows = self.lasting, self.n_rows
        if n_rows % _OFFER_EVERY == 0 or lasting.is_due(n_rows):
            self._keep_latest()
        if lasting.is_due(n_rows) and lasting.reservoir.parts:
            mean = RunningMean(self.running.frozen(), self.schema.columns)
            lasting.plan_refit(self.running.n_classes, self._standing(), mean)
            self.stack.on_refit_planned()
        if fitted := lasting.advance(n_rows, self.schema.columns):
            unseen = self.running.latest_slots(n_rows - lasting.last_refit)
            self.stack.on_refitted(fitted, self.lasting_columns(), unseen)

    def _review_history(self, *, has_restarted: bool) -> None:
        history, running, n_rows = self.history, self.running, self.n_rows
        before, is_new = history.finding, False
        if n_rows == _CHECKED_ROW:
            self._check_names()
        if history.is_survey_due(n_rows):
            was_backwards = history.runs_backwards
            is_new = history.survey(self.schema, self.clock.likeliest, self._rows_at_hand(), n_rows)
            if history.runs_backwards and not was_backwards:
                self.notices.append(
                    f"{self.clock.likeliest!r} runs backwards, so the model cannot forecast from "
                    "the latest rows: sort the rows oldest first"
                )
        # A panel's series have their own scales, so only a lone one starts over with the others.
        if is_new or (history.finding and not history.series and has_restarted):
            rows = self._rows_at_hand()[0 if history.series else -running.lived :]
            is_alike = before is not None and before.series == history.series and not has_restarted
            history.start(self.schema, rows, n_rows, keeps_contests=is_alike)
        history.make_room()

    def _check_names(self) -> None:
        settings, met = self.settings, {column_of(column.name) for column in self.schema.columns}
        if settings.time is not None and self.clock.likeliest is None:
            problem = "holds no moments or numbers" if settings.time in met else "is no feature"
            self.notices.append(f"time={settings.time!r} {problem} in the first rows")
        for name in sorted(set(settings.series) - met):
            self.notices.append(f"series={name!r} is no feature in the first rows")
        if settings.holidays and not self.schema.zones:
            self.notices.append("holidays needs a feature of dates, and the first rows have none")

    def _rows_at_hand(self) -> Floats:
        """Return the window's rows, after the reservoir's older ones if times place them."""
        rows, reservoir = self.running.latest_rows(WINDOW), self.lasting.reservoir
        if not (reservoir.parts and self.clock.likeliest):
            return rows
        older, numbers = reservoir.whole()
        return np.vstack([older[numbers < self.n_rows - len(rows)], rows])

    def _keep_latest(self) -> None:
        self.lasting.keep(self.running.latest_rows, self.n_rows, len(self.running.trains))

    def _standing(self) -> Standing:
        running, has_lasting = self.running, self.lasting.fitted is not None
        return self.stack.standing(running.scale, running.n_parameters, has_lasting=has_lasting)

    def _bindings(self) -> tuple[Any, ...]:
        """Return what the compiled stages hold by reference. Replacing any calls for new ones."""
        running = self.running
        held = running.bases, running.trains, running.effects, self.lasting.fitted
        return *held, *self.stack.readout(running.window)

    def _unbind_if_changed(self) -> None:
        if self._stages and not all(map(operator.is_, self._stages.owners, self._bindings())):
            self._stages = None

    def _bound(self) -> Stages:
        if (stages := self._stages) is None:
            predictor = self.lasting.fitted.predictor if self.lasting.fitted else NO_PREDICTOR
            readout = self.stack.readout(self.running.window)
            stages = self._stages = Stages(
                self.running, readout, predictor, self.lasting_columns(), self._bindings()
            )
        return stages

    def _run(self, encoded: Encoded, mode: int, lasting: LastingOutputs = NO_OUTPUTS) -> Answers:
        width = 1 if mode == MEAN_ONLY else ANSWER_WIDTH
        width = self.running.n_classes if self.settings.classifies else width
        final = np.empty((len(encoded.rows), width))
        if not final.size:
            return Answers(final, np.zeros((len(final), len(self.running.trains)), FIT))
        history, pace = self.history, self.clock.pace
        baselines = new_records(Baseline, len(final) if history.finding else 1)
        baselines["far_until"] = self.lasting.fitted_until
        fits = self._bound().run(
            self.running.context(pace), encoded, lasting, mode, final, baselines
        )
        if history.finding:
            number = self.n_rows if mode == LEARNING else -1
            history.run(self.schema, encoded.rows, baselines, final, number, pace)
        return Answers(final, fits)
