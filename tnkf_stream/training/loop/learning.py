"""A model at work under its plan: it learns and is scored, and it answers queries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.estimators.forecast import Forecast, NumberForecast
from tnkf_stream.features.table import GIVEN_MEAN, ROW_WEIGHT, ROWS_AHEAD, Table
from tnkf_stream.training.loop.history import History
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.loop.target_range import TargetRange
from tnkf_stream.training.models.answers import Answer, is_blank, take_forecast
from tnkf_stream.training.models.base import Model, Predictor
from tnkf_stream.training.plan.roles import Examples, Plan, take_targets

if TYPE_CHECKING:
    import pyarrow as pa

# Before it has seen two targets, a model cannot know their scale. One such forecast would swamp
# the mean log loss of a million rows, so those are learned but not scored.
UNSCORED_ROWS = 2


@dataclass(frozen=True)
class View:
    """Answers queries on any thread, from a state that training does not touch."""

    plan: Plan
    predictor: Predictor
    target_range: TargetRange

    def predict(self, rows: pa.RecordBatch, ahead: Floats | None = None) -> Answer:
        """Predict each row, at its distance `ahead` unless that is NaN.

        Columns that are no features are passed over.
        """
        table = self.plan.table(rows).with_extra(ROWS_AHEAD, ahead)
        return self.predict_table(table, self.plan.keys(rows))

    def predict_table(self, table: Table, keys: pa.Array | None) -> Answer:
        return self.target_range.bound(self.predictor.predict(table, keys))


@dataclass(frozen=True)
class Learning:
    """The parts of a run that need a plan."""

    plan: Plan
    model: Model
    metrics: Metrics
    history: History

    def learn(
        self, examples: Examples, given: Forecast | None, target_range: TargetRange
    ) -> Answer:
        table, before = examples.table, self.model.n_rows
        if isinstance(given, NumberForecast):
            table = table.with_extra(GIVEN_MEAN, given.mean)
        answer = target_range.bound(self.model.learn(table, examples.targets, examples.keys))
        accepted = np.ones(table.n_rows, dtype=np.bool_)
        accepted[list(answer.refused)] = False
        learned = before + np.cumsum(accepted)
        forecast = answer.forecast if given is None else given
        scorable = accepted & ~is_blank(forecast) & (answer.rows >= UNSCORED_ROWS)
        # A solver that stops early leaves the rest of its batch unlearned.
        scored = np.flatnonzero(scorable & (learned <= self.model.n_rows))
        if len(scored):
            forecast = take_forecast(forecast, scored)
            targets, weights = take_targets(examples.targets, scored), weights_at(table, scored)
            terms = self.metrics.update(forecast, targets, answer.rows[scored], weights)
            self.history.add(learned[scored], forecast, targets, terms, self.model.describe())
        return answer


def weights_at(table: Table, rows: Ints) -> Floats | None:
    return table.extras[ROW_WEIGHT][rows] if ROW_WEIGHT in table.extras else None
