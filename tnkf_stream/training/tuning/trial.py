"""One candidate's turn in one round: it learns more rows, and gets an error."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tnkf_stream.errors import DivergenceError, InputError
from tnkf_stream.estimators.base import Learner
from tnkf_stream.estimators.forecast import Forecast
from tnkf_stream.notices import logger
from tnkf_stream.training.loop.learning import UNSCORED_ROWS, weights_at
from tnkf_stream.training.loop.metrics import Metrics
from tnkf_stream.training.models.anchors import Anchors
from tnkf_stream.training.models.answers import Parts, is_blank, join_answers, take_forecast
from tnkf_stream.training.models.single import SingleModel, learn_usable, new_learner
from tnkf_stream.training.plan.roles import take_targets
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream.training.tuning.sample import Sample


@dataclass(frozen=True)
class Trial:
    """A candidate that has been through `rows` rows, and is to go on until row `goal`.

    `changes` are its settings beside the user's. `metrics` are those of its last round.
    """

    number: int
    settings: Settings
    changes: dict[str, Any]
    rows: int = 0
    goal: int = 0
    metrics: dict[str, float | None] = field(default_factory=dict)
    failure: str | None = None
    learners: dict[int, Learner[Any]] = field(default_factory=dict)

    @property
    def error(self) -> float:
        """The RMSE, or the share of wrong labels. It is infinite for a candidate that failed."""
        accuracy, rmse = self.metrics.get("accuracy"), self.metrics.get("rmse")
        if accuracy is not None:
            return 1 - accuracy
        return math.inf if rmse is None else rmse

    @property
    def standing(self) -> tuple[float, float, int]:
        """Sorts the best first. Log loss breaks ties, and then the defaults win."""
        return self.error, self.metrics.get("log_loss") or 0.0, self.number


def advance(sample: Sample, trial: Trial) -> Trial:
    """Take a candidate to its goal, scoring each row before the candidate has learned it."""
    step = _refit if trial.settings.solver == "dual" else _go_on
    try:
        with quietly():
            first, forecast, usable = step(sample, trial)
    except (DivergenceError, InputError) as error:
        return replace(trial, rows=trial.goal, metrics={}, failure=str(error), learners={})
    scored = np.flatnonzero(usable & ~is_blank(forecast))
    metrics = Metrics(sample.task)
    if len(scored):
        metrics.update(
            take_forecast(forecast, scored),
            take_targets(sample.targets, first + scored),
            weights=weights_at(sample.table, first + scored),
        )
    return replace(trial, rows=trial.goal, metrics=metrics.values())


def _go_on(sample: Sample, trial: Trial) -> tuple[int, Forecast, np.ndarray]:
    """Learn on from the last round. The first third is not scored: it shows only the warm-up."""
    streams = sample.streams[trial.rows : trial.goal]
    parts: Parts = []
    for stream in np.unique(streams).tolist():
        if stream not in trial.learners:
            trial.learners[stream] = new_learner(trial.settings, sample.task)
        rows = np.flatnonzero(streams == stream)
        parts.append((rows, learn_usable(trial.learners[stream], *sample.take(trial.rows + rows))))
    answer = join_answers(sample.task, len(streams), parts)
    late = np.arange(trial.rows, trial.goal) >= trial.goal // 3
    return trial.rows, answer.forecast, late & (answer.rows >= UNSCORED_ROWS)


def _refit(sample: Sample, trial: Trial) -> tuple[int, Forecast, np.ndarray]:
    """Fit the first two thirds and score the last.

    A dual model holds each anchor's label before it learns that row, so row by row it would be
    tested on what it knows.
    """
    first = 2 * trial.goal // 3
    table, targets = sample.take(np.arange(first))
    model = SingleModel(new_learner(trial.settings, sample.task))
    order = Anchors(model.learner()).set(table, targets)
    if refused := model.learn(table.take(order), take_targets(targets, order), None).refused:
        raise InputError(next(iter(refused.values())))
    forecast = model.predict(sample.table.take(slice(first, trial.goal)), None).forecast
    return first, forecast, np.ones(trial.goal - first, dtype=np.bool_)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the learners' notices, which dozens of candidates would repeat."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
