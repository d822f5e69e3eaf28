"""The streaming classifier."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Row
from tnkf_stream.estimators.classification import MAX_CLASSES, ClassificationLearner, check_label
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.features.table import Table
from tnkf_stream.grid import export, feeding
from tnkf_stream.grid.model import Answers
from tnkf_stream.grid.stages import MEAN_ONLY
from tnkf_stream.tt import vectors
from tnkf_stream.tt.factored import FactoredMatrix

_VARIANCES = ("noise", "model_variance", "sparse_variance", "missing_variance", "off_grid_variance")


class TNKFClassifier(StreamingLearner[ClassForecast], ClassificationLearner):
    """Nonlinear online classification with calibrated probabilities.

    Each class has a margin with a probit likelihood. Labels may be any hashable values, and a class
    may first come at any time. The parameters are those of `TNKFRegressor`; with a fixed
    `noise_variance`, each margin is a regression on ±1, as in an LS-SVM.

    Examples
    --------
    >>> import random
    >>> from tnkf_stream import TNKFClassifier
    >>> rng = random.Random(1)
    >>> model = TNKFClassifier()
    >>> for _ in range(500):
    ...     a, b = rng.uniform(-1, 1), rng.uniform(-1, 1)
    ...     model.learn_one({"a": a, "b": b}, "same" if a * b > 0 else "opposite")
    >>> model.predict_one({"a": -0.5, "b": -0.5})
    'same'
    >>> model.predict_proba_one({"a": 0.5, "b": -0.5})["opposite"] > 0.95
    True
    """

    _kind = "TNKFClassifier"

    def mean_tt(self, label: Hashable) -> list[Floats]:
        """Return the mean of the weights of one class's margin, as a TT vector."""
        number, sign = self._train_of(label)
        return vectors.scale(
            export.mean_train(self._model.running, self._model.running.trains[number]), sign
        )

    def covariance_tt(self, label: Hashable) -> FactoredMatrix:
        """Return those weights' covariance as a TT matrix that is held in factors."""
        return export.covariance_train(
            self._model.running, self._model.running.trains[self._train_of(label)[0]]
        )

    def debug_one(self, x: Row) -> str:
        """Return a table of what the leading features and pairs add to the winner's log odds."""
        if not self._numbers:
            return "No class has been learned yet."
        label = self.predict_one(x)
        return self._explain(x, self._numbers[label], f"log odds of {label!r}")

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        """Each label's number, in the order of arrival."""
        return {}

    def _train_of(self, label: Hashable) -> tuple[int, float]:
        """Return the number of the label's train, and the sign that gives its margin."""
        if label not in self._numbers:
            raise InputError(f"the model has not learned the label {label!r}")
        number = self._numbers[label]
        return (number, 1.0) if number < len(self._model.running.trains) else (0, -1.0)

    def _learn_row(self, x: Row, y: Any, weight: float) -> None:
        if (number := self._numbers.get(check_label(y))) is None:
            super()._learn_row(x, y, weight)
        else:
            self._learn_numbered_row(x, float(number), weight)

    def _check_targets(self, targets: Sequence[Any] | Floats) -> list[Hashable]:
        labels = super()._check_targets(targets)
        if len({*self._numbers, *labels}) > MAX_CLASSES:
            raise InputError(
                f"a classifier takes at most {MAX_CLASSES:,} classes; "
                "is the target a number or an id?"
            )
        return labels

    def _learn_checked(
        self, table: Table, targets: list[Hashable], weights: Floats
    ) -> ClassForecast:
        numbers = dict(self._numbers)
        numbered = [numbers.setdefault(label, len(numbers)) for label in targets]
        parts = feeding.learn(self._model, table, np.array(numbered, np.float64), weights)
        self._numbers.update(numbers)
        return self._forecast(parts)

    def _predict_table(self, table: Table, *, with_variance: bool = True) -> ClassForecast:
        with self._guard.reading():  # The labels must be those of the answers.
            answers = self._model.predict(self._encode(table), with_variance=with_variance)
            return self._forecast([answers])

    def _classify_table(self, table: Table) -> ClassForecast:
        return self._predict_table(table, with_variance=False)

    def predict_one(self, x: Row, ahead: float | None = None, **kwargs: Any) -> Any:
        """Return the likeliest label, or None before any was learned."""
        probabilities = self.predict_proba_one(x, ahead)
        return max(probabilities, key=probabilities.__getitem__, default=None)

    def predict_proba_one(
        self, x: Row, ahead: float | None = None, **kwargs: Any
    ) -> dict[Any, float]:
        """Return the probability of each label seen so far."""
        with self._guard.lock:
            if not (labels := self._numbers):
                return {}
            return dict(
                zip(labels, self._answer_row(x, ahead, MEAN_ONLY, len(labels)), strict=True)
            )

    def _forecast(self, parts: list[Answers]) -> ClassForecast:
        """Join parts, of which the earlier may know fewer classes."""
        n_rows = sum(len(part.final) for part in parts)
        probability, margin, variance = np.zeros((3, n_rows, len(self._numbers)))
        margin[:], variance[:] = -1.0, 1.0
        best = np.full(n_rows, -1)
        start = 0
        for final, fits in parts:
            rows, known = slice(start, start + len(final)), final.shape[1]
            start = rows.stop
            if known:
                best[rows] = final.argmax(axis=1)
                probability[rows, :known] = final
                margin[rows, :known] = fits["mean"] * ((1, -1) if known == 2 else 1)
                variance[rows, :known] = sum(fits[name] for name in _VARIANCES)
        return ClassForecast(tuple(self._numbers), best, probability, margin, variance)

    def _describe(self) -> dict[str, Any]:
        return {**super()._describe(), "classes": len(self._numbers)}

    def _learned_state(self) -> State:
        return {**super()._learned_state(), "labels": list(self._numbers)}

    def _restore(self, learned: State) -> None:
        super()._restore(learned)
        self._numbers = {label: number for number, label in enumerate(learned["labels"])}
