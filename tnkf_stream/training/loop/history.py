"""A bounded record of how a run went, for the status page and for plots."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.forecast import Forecast, NumberForecast
from tnkf_stream.features.targets import Targets
from tnkf_stream.training.loop.metrics import Metrics, Tally, Terms
from tnkf_stream.training.models.answers import quantiles_of

MAX_WINDOWS = 256
FIRST_WINDOW_ROWS = 16
RECENT_ROWS = 2000
# A learner's fact: for its latest stretches, the rows learned by the end and the lowest λ.
STRETCHES = "forgetting_by_stretch"


@dataclass(frozen=True)
class _Window:
    tally: Tally
    rows: int
    time: float
    facts: dict[str, float]


class History:
    """Metrics over windows of equal length, which doubles when there are too many of them."""

    def __init__(self, task: Task, state: State | None = None) -> None:
        self._task = task
        self._length: int = FIRST_WINDOW_ROWS
        self._windows: list[_Window] = []
        self._recent = self._upgraded(np.zeros((0, 4)) if state is None else state["recent"])
        if state is not None:
            self._length = state["length"]
            # Release 0.1.0 had no weights.
            weights = state.get("weights") or [float(window[0]) for window in state["windows"]]
            self._windows = [
                _Window(Tally(count, np.array(sums), np.array(norms), weight), *rest)
                for (count, sums, norms, *rest), weight in zip(
                    state["windows"], weights, strict=True
                )
            ]

    def _upgraded(self, recent: Floats) -> Floats:
        """Add what release 0.1.0 did not keep: a classifier's loss, weights and quantiles."""
        if recent.shape[1] > 4:
            return recent
        columns = [
            recent,
            np.full((len(recent), 4 - recent.shape[1]), np.nan),
            np.ones(len(recent)),
        ]
        if self._task == "regression":
            columns.append(quantiles_of(NumberForecast(recent[:, 2], recent[:, 3])))
        return np.column_stack(columns)

    def state(self) -> State:
        windows = [
            [w.tally.rows, w.tally.sums.tolist(), w.tally.norms.tolist(), w.rows, w.time, w.facts]
            for w in self._windows
        ]
        weights = [w.tally.weight for w in self._windows]
        return {
            "length": self._length,
            "windows": windows,
            "weights": weights,
            "recent": self._recent,
        }

    def points(self) -> list[dict[str, Any]]:
        """Return plain JSON for each window, oldest first. The last may be short.

        A point has `rows` (learned by its end), `window` (rows scored in it), `time` (Unix) and
        the window's own metrics. Where a batch ended in it, it also has the model's numeric facts
        at that moment, such as `ranks.P`; but `forgetting` is the lowest around the window.
        """
        return [
            {**w.facts, "rows": w.rows, "window": w.tally.rows, "time": w.time, **w.tally.values()}
            for w in list(self._windows)
        ]

    @property
    def last_time(self) -> float | None:
        """When the last row was scored, in Unix time."""
        return next((window.time for window in reversed(self._windows[-2:]) if window.time), None)

    def recent(self) -> dict[str, Floats]:
        """Return the last scored rows, as they were predicted before they were learned.

        Each has `rows` and `weight`. Regression adds `target` and what `recent_forecast` reads.
        Classification adds `confidence` (the predicted label's probability), `correct` (1 or 0)
        and `loss`.
        """
        recent, regression = self._recent, self._task == "regression"
        names = ("target", "mean", "variance") if regression else ("confidence", "correct", "loss")
        columns = dict(zip(("rows", *names, "weight"), recent.T, strict=False))
        return columns | ({"quantiles": recent[:, len(columns) :]} if regression else {})

    def recent_metrics(self) -> dict[str, float | None]:
        """Return the metrics of those rows alone, which a wild target spoils only for a while."""
        recent = self.recent()
        if not len(weights := recent["weight"]):
            return {}
        if self._task == "regression":
            metrics = Metrics(self._task)
            metrics.update(recent_forecast(recent), recent["target"], weights=weights)
            return metrics.values()
        sums = np.column_stack([recent["correct"], recent["loss"]])
        return Tally.empty(self._task).add(Terms(sums, np.zeros((len(sums), 0)), weights)).values()

    def add(
        self,
        rows: Ints,
        forecast: Forecast,
        targets: Targets,
        terms: Terms,
        facts: Mapping[str, Any],
    ) -> None:
        """Record scored rows. `rows` counts what the model had learned after each."""
        if isinstance(forecast, NumberForecast):
            columns = [np.asarray(targets), forecast.mean, forecast.variance, terms.weights]
            columns.append(quantiles_of(forecast))
        else:
            columns = [forecast.probability.max(axis=1), *terms.sums.T, terms.weights]
        fresh = np.column_stack([rows, *columns])[-RECENT_ROWS:]
        self._recent = np.vstack([self._recent, fresh])[-RECENT_ROWS:]

        start, now, latest = 0, time.time(), _numeric(facts)
        while start < len(terms):
            last = self._open_window()
            end = min(len(terms), start + self._length - last.tally.rows)
            noted = _merged(last.facts, latest) if end == len(terms) else last.facts
            first, final = rows[start], rows[end - 1] if end < len(terms) else math.inf
            dips = [least for row, least in facts.get(STRETCHES, ()) if first <= row <= final]
            if dips:
                noted = noted | {"forgetting": min(noted.get("forgetting", 1.0), *dips)}
            tally = last.tally.add(terms[start:end])
            self._windows[-1] = _Window(tally, int(rows[end - 1]), now, noted)
            start = end

    def _open_window(self) -> _Window:
        if not self._windows or self._windows[-1].tally.rows == self._length:
            if len(self._windows) == MAX_WINDOWS:
                self._length *= 2
                self._windows = [
                    _Window(a.tally.merge(b.tally), b.rows, b.time, _merged(a.facts, b.facts))
                    for a, b in zip(self._windows[::2], self._windows[1::2], strict=True)
                ]
            self._windows.append(_Window(Tally.empty(self._task), 0, 0.0, {}))
        return self._windows[-1]


def shown_facts(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Return a learner's facts without those that only the history reads."""
    return {name: value for name, value in facts.items() if name != STRETCHES}


def recent_forecast(recent: Mapping[str, Floats]) -> NumberForecast:
    return NumberForecast(recent["mean"], recent["variance"], recent["quantiles"])


def _merged(earlier: dict[str, float], later: dict[str, float]) -> dict[str, float]:
    """Return the later facts with the lower λ, so that no dip is lost."""
    if "forgetting" in earlier and "forgetting" in later:
        return earlier | later | {"forgetting": min(earlier["forgetting"], later["forgetting"])}
    return later or earlier


def _numeric(facts: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    numbers: dict[str, float] = {}
    for name, value in facts.items():
        if isinstance(value, Mapping):
            numbers |= _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, int | float) and math.isfinite(value):
            numbers[prefix + name] = float(value)
    return numbers
