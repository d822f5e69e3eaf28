"""The streaming learner and LightGBM behind one interface, and the measures that judge them."""

import math
from typing import Any

import lightgbm
import numpy as np
import pandas as pd

from benchmarks.later.sets import Rows
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.arrays import Floats


class Ours:
    def __init__(self, n_classes: int, **settings: Any) -> None:
        self.model: Any = (TNKFClassifier if n_classes else TNKFRegressor)(**settings)

    def learn(self, rows: Rows) -> "Ours":
        self.model.learn_many(rows.features, rows.targets)
        return self

    def predict(self, rows: Rows, ahead: Any = math.inf) -> Floats:
        """Return the means (rows,) or the probabilities (rows, classes)."""
        if not rows.n_classes:
            return np.asarray(self.model.predict_many(rows.features, ahead=self._said(ahead)))
        known = self.model.predict_proba_many(rows.features, ahead=self._said(ahead))
        chances = np.zeros((len(rows), rows.n_classes))
        for label in known.column_names:
            chances[:, int(label)] = known[label]
        return chances

    def interval(self, rows: Rows, level: float, ahead: Any = math.inf) -> tuple[Floats, Floats]:
        found = self.model.predict_dist_many(rows.features, level=level, ahead=self._said(ahead))
        return np.asarray(found["lower"]), np.asarray(found["upper"])

    def _said(self, ahead: Any) -> Any:
        """As with `predict`, a stream's own clock goes first."""
        return None if self.model._describe()["time"] else ahead


class Boosting:
    """LightGBM with native categories, and the hour, weekday and day of the year of a timestamp."""

    def __init__(
        self, rows: Rows, *, tuned: bool = False, threads: int = 1, **settings: Any
    ) -> None:
        self.levels: dict[str, Any] = {}
        frame, targets, stopping = self.frame(rows), rows.targets, {}
        if tuned:
            settings |= {
                "n_estimators": 600,
                "learning_rate": 0.07,
                "num_leaves": 127 if len(rows) >= 50_000 else 63,
            }
            held = np.random.default_rng(0).random(len(rows)) < 0.1
            stopping = {
                "eval_X": frame[held],
                "eval_y": targets[held],
                "callbacks": [lightgbm.early_stopping(30, verbose=False)],
            }
            frame, targets = frame[~held], targets[~held]
        kind = lightgbm.LGBMClassifier if rows.n_classes else lightgbm.LGBMRegressor
        self.model = kind(n_jobs=threads, verbose=-1, **settings).fit(frame, targets, **stopping)

    def predict(self, rows: Rows) -> Floats:
        if not rows.n_classes:
            return np.asarray(self.model.predict(self.frame(rows)))
        chances = np.zeros((len(rows), rows.n_classes))
        chances[:, self.model.classes_] = self.model.predict_proba(self.frame(rows))
        return chances

    def frame(self, rows: Rows) -> pd.DataFrame:
        columns = []
        for name, column in rows.features.to_pandas().items():
            if column.dtype.kind == "M":
                columns += [
                    column.dt.hour + column.dt.minute / 60,
                    column.dt.day_of_week,
                    column.dt.day_of_year,
                ]
            elif column.dtype.kind in "biuf":
                columns.append(column)
            else:
                levels = self.levels.setdefault(str(name), sorted(column.dropna().unique()))
                columns.append(pd.Categorical(column.where(column.isin(levels)), levels))
        return pd.DataFrame({f"f{j}": column for j, column in enumerate(columns)})


def squared_errors(rows: Rows, predicted: Floats) -> Floats:
    """Return each row's squared error, or half its Brier score."""
    if not rows.n_classes:
        return np.asarray((predicted - rows.targets) ** 2)
    return np.asarray(((predicted - np.eye(rows.n_classes)[rows.targets]) ** 2).sum(axis=1) / 2)


def error(rows: Rows, predicted: Floats) -> float:
    return math.sqrt(squared_errors(rows, predicted).mean())


def inside(rows: Rows, lower: Floats, upper: Floats) -> Any:
    return (lower <= rows.targets) & (rows.targets <= upper)


def interval_score(rows: Rows, lower: Floats, upper: Floats, level: float) -> float:
    """Return the mean width plus the misses, which is least for the true quantiles."""
    missed = np.maximum(lower - rows.targets, 0) + np.maximum(rows.targets - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - level) * missed))
