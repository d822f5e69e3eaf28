"""The model that is one estimator."""

from __future__ import annotations

import copy
import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner, Task, learner_class
from tnkf_stream.estimators.forecast import Forecast
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.training.models.answers import Answer, join_forecasts
from tnkf_stream.training.models.base import ModelState

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.training.plan.settings import Settings

# Signals, timers and queries wait for the end of a batch.
BATCH_SECONDS = 0.1
MAX_BATCH_ROWS = 8192
MAX_SPARSE_ROWS = 1024

_PREFIXES = {"grid": "TNKF", "dual": "DualTNKF"}  # Of the estimators' names.


def new_learner(settings: Settings, task: Task) -> Learner[Any]:
    """Build the estimator that the settings describe, or raise InputError."""
    prefix = _PREFIXES[settings.solver]
    kind = learner_class(prefix + ("Regressor" if task == "regression" else "Classifier"))
    return kind(**settings.learner_arguments())


def solver_of(kind: str) -> str:
    """Return the `solver` setting that makes the estimator of that name."""
    return "dual" if kind.startswith(_PREFIXES["dual"]) else "grid"


def learn_usable(learner: Learner[Any], table: Table, targets: Targets) -> Answer:
    """Learn every row that the learner accepts, and say why it refused the others."""
    refused: dict[int, str] = {}
    rows = np.zeros(table.n_rows, dtype=np.int64)
    parts: list[tuple[slice, Forecast]] = []
    spans = [slice(0, table.n_rows)]
    while spans:
        span = spans.pop()
        before = learner.n_rows
        try:
            part = table if span.stop - span.start == table.n_rows else table.take(span)
            parts.append((span, learner._learn_table(part, targets[span])))
            rows[span] = np.minimum(before + np.arange(part.n_rows), learner.n_rows)
        except InputError as error:  # Nothing changed, so the halves can be tried.
            middle = (span.start + span.stop) // 2
            if middle == span.start:
                refused[middle] = str(error)
            else:
                spans += [slice(middle, span.stop), slice(span.start, middle)]
    if len(parts) == 1 and not refused:
        return Answer(parts[0][1], rows)
    return Answer(join_forecasts(learner._task, table.n_rows, parts), rows, refused=refused)


def _as_metrics(horizon: dict[str, Any], task: Task) -> dict[str, float | None]:
    error, hits = horizon["error"], horizon["hits"]
    if task == "regression":
        return {"rmse": error if math.isfinite(error) else None, "coverage": hits}
    return {"accuracy": hits, "brier": 2 * error * error}


class SingleModel:
    """Gives an estimator the `Model` protocol."""

    def __init__(self, learner: Learner[Any]) -> None:
        self._learner = learner
        self._affordable_rows, self._least_rows = 16, 4
        self._view: SingleModel | None = None

    @property
    def n_rows(self) -> int:
        return self._learner.n_rows

    @property
    def task(self) -> Task:
        return self._learner._task

    @property
    def batch_rows(self) -> int:
        # Short batches at first, so that the history sees the learner's early changes.
        return max(self._least_rows, min(self._affordable_rows, max(32, self.n_rows // 16)))

    def learn(self, table: Table, targets: Targets, keys: pa.Array | None) -> Answer:
        self._view = None
        started = time.perf_counter()
        answer = learn_usable(self._learner, table, targets)
        fitting = int(table.n_rows * BATCH_SECONDS / max(time.perf_counter() - started, 1e-6))
        self._affordable_rows = max(4, min(fitting, 2 * self._affordable_rows, MAX_BATCH_ROWS))
        if self.has_rare_features:
            # A column of a sparse batch costs about as much as a row does, however few rows it has.
            width = len(table.numbers) + len(table.words)
            self._least_rows = min(max(4, width // 2), MAX_SPARSE_ROWS)
        return answer

    def predict(self, table: Table, keys: pa.Array | None) -> Answer:
        return Answer(self._learner._predict_table(table), np.full(table.n_rows, self.n_rows))

    def view(self) -> SingleModel:
        if self._view is None:
            self._view = SingleModel(copy.deepcopy(self._learner))
        return self._view

    def columns(self) -> dict[str, str]:
        return self._learner._columns()

    @property
    def has_rare_features(self) -> bool:
        return self._learner._has_rare_features

    def horizons(self) -> list[dict[str, Any]]:
        from tnkf_stream.estimators.streaming import StreamingLearner

        if not isinstance(self._learner, StreamingLearner):
            return []
        return [
            {"ahead": each["ahead"], "metrics": _as_metrics(each, self.task)}
            for each in self._learner._horizons()
        ]

    def describe(self) -> dict[str, Any]:
        return self._learner._describe()

    def settings(self) -> dict[str, Any]:
        """Return the estimator's arguments, defaults included."""
        return self._learner._arguments()

    def importance(self) -> dict[str, Any] | None:
        """Return the shares of `features` and `interactions`, which only a grid can sum."""
        from tnkf_stream.estimators.streaming import StreamingLearner

        learner = self._learner
        return learner._importance() if isinstance(learner, StreamingLearner) else None

    def learner(self, key: str | None = None) -> Learner[Any]:
        if key is not None:
            raise InputError("this model has no keys: it was trained without --key")
        return self._learner

    def prepare(self) -> ModelState:
        return ModelState(self._learner._kind, self._learner.__getstate__())

    def close(self) -> None:
        pass
