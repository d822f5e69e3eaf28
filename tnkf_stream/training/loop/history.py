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
from tnkf_stream.training.loop.metrics import Tally, Terms

MAX_WINDOWS = 256
FIRST_WINDOW_ROWS = 16
RECENT_ROWS = 2000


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
        self._recent = np.zeros((0, 4 if task == "regression" else 3))
        if state is not None:
            self._length, self._recent = state["length"], state["recent"]
            self._windows = [
                _Window(Tally(count, np.array(sums), np.array(norms)), *rest)
                for count, sums, norms, *rest in state["windows"]
            ]

    def state(self) -> State:
        windows = [
            [w.tally.rows, w.tally.sums.tolist(), w.tally.norms.tolist(), w.rows, w.time, w.facts]
            for w in self._windows
        ]
        return {"length": self._length, "windows": windows, "recent": self._recent}

    def points(self) -> list[dict[str, Any]]:
        """Return plain JSON for each window, oldest first. The last may be short.

        A point has `rows` (learned by its end), `window` (rows scored in it), `time` (Unix) and
        the window's own metrics. Where a batch ended in it, it also has the model's numeric facts
        at that moment, such as `forgetting` or `ranks.P`.
        """
        return [
            {**w.facts, "rows": w.rows, "window": w.tally.rows, "time": w.time, **w.tally.values()}
            for w in list(self._windows)
        ]

    def recent(self) -> dict[str, Floats]:
        """Return the last scored rows, as they were predicted before they were learned.

        Regression gives `rows`, `target`, `mean` and `variance`. Classification gives `rows`,
        `confidence` (the predicted label's probability) and `correct` (1 or 0).
        """
        names = ("target", "mean", "variance")
        columns = ("rows", *(names if self._task == "regression" else ("confidence", "correct")))
        return dict(zip(columns, self._recent.T, strict=True))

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
            columns = [np.asarray(targets), forecast.mean, forecast.variance]
        else:
            columns = [forecast.probability.max(axis=1), terms.sums[:, 0]]
        fresh = np.column_stack([rows, *columns])[-RECENT_ROWS:]
        self._recent = np.vstack([self._recent, fresh])[-RECENT_ROWS:]

        start, now = 0, time.time()
        while start < len(terms):
            last = self._open_window()
            end = min(len(terms), start + self._length - last.tally.rows)
            noted = _numeric(facts) if end == len(terms) else last.facts
            tally = last.tally.add(terms[start:end])
            self._windows[-1] = _Window(tally, int(rows[end - 1]), now, noted)
            start = end

    def _open_window(self) -> _Window:
        if not self._windows or self._windows[-1].tally.rows == self._length:
            if len(self._windows) == MAX_WINDOWS:
                self._length *= 2
                self._windows = [
                    _Window(a.tally.merge(b.tally), b.rows, b.time, b.facts or a.facts)
                    for a, b in zip(self._windows[::2], self._windows[1::2], strict=True)
                ]
            self._windows.append(_Window(Tally.empty(self._task), 0, 0.0, {}))
        return self._windows[-1]


def _numeric(facts: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    numbers: dict[str, float] = {}
    for name, value in facts.items():
        if isinstance(value, Mapping):
            numbers |= _numeric(value, f"{prefix}{name}.")
        elif isinstance(value, int | float) and math.isfinite(value):
            numbers[prefix + name] = float(value)
    return numbers
