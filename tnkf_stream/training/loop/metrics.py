"""Running metrics. Rows are summed strictly in order, so batch sizes change no bit of them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.forecast import ClassForecast, Forecast, NumberForecast
from tnkf_stream.features.targets import Targets
from tnkf_stream.training.loop.counters import ErrorCounters

COVERAGE_LEVEL = 0.95
MIN_PROBABILITY = 1e-15  # A class that the model has never seen would cost an infinite loss.


@dataclass(frozen=True)
class Terms:
    """What rows add to a tally, in arrays of shape (rows, terms).

    `sums` are added up. `norms` are added in quadrature, which no large target overflows.
    A row's terms count by its entry in `weights`, of shape (rows,).
    """

    sums: Floats
    norms: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.sums)

    def __getitem__(self, rows: slice) -> Terms:
        return Terms(self.sums[rows], self.norms[rows], self.weights[rows])


@dataclass(frozen=True)
class Tally:
    """The terms of a stretch of rows, summed."""

    rows: int
    sums: Floats
    norms: Floats
    weight: float

    @classmethod
    def empty(cls, task: Task) -> Tally:
        sums, norms = (4, 2) if task == "regression" else (2, 0)
        return cls(0, np.zeros(sums), np.zeros(norms), 0.0)

    def state(self) -> State:
        return {"rows": self.rows, "sums": self.sums, "norms": self.norms, "weight": self.weight}

    def add(self, terms: Terms) -> Tally:
        weights = terms.weights[:, None]
        with np.errstate(all="ignore"):
            sums, norms = terms.sums * weights, terms.norms * np.sqrt(weights)
        return self._plus(len(terms), sums, norms, terms.weights)

    def merge(self, other: Tally) -> Tally:
        return self._plus(other.rows, other.sums, other.norms, np.array([other.weight]))

    def _plus(self, rows: int, sums: Floats, norms: Floats, weights: Floats) -> Tally:
        # `reduce` would add pairwise, and so depend on where the batches end.
        with np.errstate(all="ignore"):
            sums = np.add.accumulate(np.vstack([self.sums, sums]))[-1]
            norms = np.hypot.accumulate(np.vstack([self.norms, norms]))[-1]
            weight = np.add.accumulate(np.append(self.weight, weights))[-1]
        return Tally(self.rows + rows, sums.copy(), norms.copy(), float(weight))

    def values(self) -> dict[str, float | None]:
        """Return the metrics. One that is undefined, or too large for a float, is None."""
        with np.errstate(all="ignore"):
            means = self.sums / self.weight
            if len(self.norms):
                mae, nll, coverage, offset = means
                rmse, reach = self.norms / math.sqrt(self.weight)
                r2 = 1 - (rmse / reach) ** 2 / (1 - (offset / reach) ** 2)
                named = {"rmse": rmse, "mae": mae, "r2": r2, "nll": nll, "coverage": coverage}
            else:
                named = {"accuracy": means[0], "log_loss": means[1]}
        return {name: float(value) if np.isfinite(value) else None for name, value in named.items()}


class Metrics:
    """Scores forecasts against their targets.

    >>> metrics = Metrics("regression")
    >>> _ = metrics.update(NumberForecast(np.array([1.0, 2.0]), np.ones(2)), np.array([1.0, 5.0]))
    >>> metrics.values()["mae"], metrics.values()["coverage"]
    (1.5, 0.5)
    """

    def __init__(self, task: Task, state: State | None = None) -> None:
        self._tally = Tally.empty(task)
        if state is not None:  # Release 0.1.0 had no weights.
            self._tally = Tally(**{"weight": float(state["tally"]["rows"])} | state["tally"])
        # Targets are summed as offsets from the first, so that their variance does not cancel.
        self._origin: float | None = None if state is None else state["origin"]
        # Release 0.2.0 gave monitors the tally's own sums.
        norm = float(self._tally.norms[:1].sum())
        counted = {"sums": np.array([norm * norm, self._tally.sums[0]])}
        self._counters = ErrorCounters(**(state or {}).get("counters", counted))

    def state(self) -> State:
        counters = self._counters.state()
        return {"tally": self._tally.state(), "origin": self._origin, "counters": counters}

    @property
    def rows(self) -> int:
        return self._tally.rows

    def values(self) -> dict[str, float | None]:
        return self._tally.values()

    def totals(self) -> dict[str, float]:
        """Return sums from which a monitor can take the mean of any stretch.

        Each row counts by its weight.
        """
        rows = self._tally.weight
        sums = self._tally.sums.tolist()
        if not len(self._tally.norms):
            return {"rows_scored": rows, "rows_correct": sums[0], "log_loss_nats": sums[1]}
        return {"rows_scored": rows, **self._counters.totals(), "rows_covered": sums[2]}

    def update(
        self,
        forecast: Forecast,
        targets: Targets,
        learned: Ints | None = None,
        weights: Floats | None = None,
    ) -> Terms:
        """Score one or more rows, none of them blank, and return their terms.

        In training, `learned` is how many rows the model had learned at each. A class that is new
        then costs as if its chance were 1 / (learned + 1), or first sightings would swamp the loss.
        """
        if isinstance(forecast, NumberForecast):
            sums, norms = self._number_terms(forecast, np.asarray(targets, dtype=np.float64))
        else:
            sums = _class_terms(forecast, list(targets), learned)
            norms = np.zeros((len(targets), 0))
        terms = Terms(sums, norms, np.ones(len(sums)) if weights is None else weights)
        self._tally = self._tally.add(terms)
        if isinstance(forecast, NumberForecast):
            self._counters.add(norms[:, 0], forecast.variance, terms.weights)
        return terms

    def _number_terms(self, forecast: NumberForecast, targets: Floats) -> tuple[Floats, Floats]:
        if self._origin is None:
            self._origin = float(targets[0])
        with np.errstate(all="ignore"):
            error, offset = targets - forecast.mean, targets - self._origin
            surprise = error / np.sqrt(forecast.variance)
            nll = 0.5 * (np.log(2 * np.pi * forecast.variance) + surprise * surprise)
            lower, upper = forecast.interval(COVERAGE_LEVEL)
        covered = (lower <= targets) & (targets <= upper)
        return (
            np.column_stack([np.abs(error), nll, covered, offset]),
            np.column_stack([error, offset]),
        )


def probability_of(forecast: ClassForecast, labels: Sequence[Hashable]) -> Floats:
    """Return the probability that each row gave its own label: 0 for an unknown one."""
    places = _places(forecast, labels)
    probability = np.zeros(len(labels))
    seen = np.flatnonzero(places >= 0)
    probability[seen] = forecast.probability[seen, places[seen]]
    return probability


def _places(forecast: ClassForecast, labels: Sequence[Hashable]) -> Ints:
    places = {label: place for place, label in enumerate(forecast.labels)}
    return np.array([places.get(label, -1) for label in labels], dtype=np.int64)


def _class_terms(
    forecast: ClassForecast, labels: Sequence[Hashable], learned: Ints | None
) -> Floats:
    correct = _places(forecast, labels) == forecast.best
    probability = probability_of(forecast, labels)
    if learned is not None:
        probability = np.where(probability == 0, 1 / (learned + 1), probability)
    loss = -np.log(np.maximum(probability, MIN_PROBABILITY))
    return np.column_stack([correct, loss])
