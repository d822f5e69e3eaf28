"""Generated streams that change in one way each, the first rows of real sets, and their scores."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.signal import lfilter

from benchmarks.later.learners import Ours, error, interval_score
from benchmarks.later.sets import Rows, load
from tnkf_stream.arrays import Floats
from tnkf_stream.features.table import GIVEN_MEAN, Table

BEFORE, N_ROWS, N_HELD, SEEDS = 2100, 4000, 1000, range(3)
SETTLING_ROWS, YOUNG_ROWS, LATE_BLOCK, REAL_ROWS = 64, 200, 40, 14_000
REAL = (
    "bike_hourly gas_turbine_nox elec2 vic_elec wind_turbine beijing_pm25_sites "
    "restaurant_visitors fremtpl2_freq california_housing magic power_plant protein"
)
Change = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


def _law(x: Floats) -> Floats:
    a, b, c, d, e = x.T
    return np.asarray(10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e)


def _drifted(x: Floats, y: Floats, share: Any) -> tuple[Floats, Floats]:
    return x, y + share * (_law(x[:, ::-1]) - _law(x))


def _wandering(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    return x, y + lfilter([1.0], [1, -0.98], np.random.default_rng(0).normal(0, 0.6, len(y)))


def _copied(order: Callable[[Any], Any]) -> Change:
    """Repeat a third of the rows, and leave those that are held back as they are."""
    picks = np.append(order(np.arange(N_ROWS // 3 + 1))[:N_ROWS], N_ROWS + np.arange(N_HELD))
    return lambda x, y, t: (x[picks], y[picks])


# `t` is the number of rows since the change, and below 0 before it.
CHANGES: dict[str, Change] = {
    "level": lambda x, y, t: (x, y + 50 * (t >= 0)),
    "small level": lambda x, y, t: (x, y + 5 * (t >= 0)),
    "scale × 3": lambda x, y, t: (x, y * np.where(t < 0, 1, 3)),
    "scale × 1000": lambda x, y, t: (x, y * np.where(t < 0, 1, 1000)),
    "scale ÷ 1000": lambda x, y, t: (x, y / np.where(t < 0, 1, 1000)),
    "sign": lambda x, y, t: (x, y * np.where(t < 0, 1, -1)),
    "feature's units": lambda x, y, t: (x * np.where(t[:, None] < 0, 1, [1, 1, 1, 1000, 1]), y),
    "sudden drift": lambda x, y, t: _drifted(x, y, t >= 0),
    "slow drift": lambda x, y, t: _drifted(x, y, (t - t[0]) / len(t)),
    "wandering level": lambda x, y, t: _wandering(x, y),
    "stuck sensor": lambda x, y, t: (np.where((t[:, None] >= 0) & (np.arange(5) == 3), 0.5, x), y),
    "outliers": lambda x, y, t: (x, np.where((t >= 0) & (t < 40), 1e6, y)),
    "bagging": _copied(lambda rows: np.repeat(rows, 3)),
    "three passes": _copied(lambda rows: np.tile(rows, 3)),
}


def _generated(change: Change, seed: int, *, classifies: bool = False) -> Rows:
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(N_ROWS + N_HELD, 5))
    x, y = change(x, _law(x) + rng.normal(size=len(x)), np.arange(len(x)) - float(BEFORE))
    features = pa.table({f"x{j}": column for j, column in enumerate(x.T)})
    return Rows(features, (y > 14).astype(int), 2) if classifies else Rows(features, y, 0)


def _next_rows(ours: Ours, rows: Rows, first: int) -> dict[str, float]:
    """Learn the rows, and score what was predicted for each from number `first` on."""
    targets = rows.targets.tolist() if rows.n_classes else rows.targets
    found = ours.model._learn_table(Table.from_arrow(rows.features), targets)
    if rows.n_classes:
        return {"error": error(rows[first:], found.probability[first:, np.argsort(found.labels)])}
    return _scores(
        rows[first:], *(each[first:] for each in (found.mean, *found.interval(), found.variance))
    )


def _scores(
    rows: Rows, mean: Floats, lower: Floats, upper: Floats, variance: Floats
) -> dict[str, float]:
    """Intervals are scored as quantiles give them, and as the variance does."""
    reach = 1.96 * np.sqrt(variance)
    both = interval_score(rows, lower, upper, 0.95) * interval_score(
        rows, mean - reach, mean + reach, 0.95
    )
    return {"error": error(rows, mean), "interval": math.sqrt(both)}


def _later_rows(ours: Ours, rows: Rows) -> dict[str, float]:
    if rows.n_classes:
        return {"error": error(rows, ours.predict(rows))}
    found = ours.model.predict_dist_many(rows.features, ahead=ours._said(math.inf))
    return _scores(
        rows, *(np.asarray(found[name]) for name in ("prediction", "lower", "upper", "variance"))
    )


def _late_labels(rows: Rows) -> dict[str, float]:
    model, parts = Ours(0).model, []
    for start in range(0, len(rows), LATE_BLOCK):
        block = rows[start : start + LATE_BLOCK]
        given = model._predict_table(table := Table.from_arrow(block.features))
        model._learn_table(table.with_extra(GIVEN_MEAN, given.mean), block.targets)
        parts.append([given.mean, *given.interval(), given.variance])
    return _scores(rows[BEFORE:], *np.hstack(parts)[:, BEFORE:])


def _cases(folder: Path | None) -> Iterator[tuple[str, dict[str, float]]]:
    for seed in SEEDS:
        streams = {name: _generated(change, seed) for name, change in CHANGES.items()}
        streams["classes, sudden drift"] = _generated(
            CHANGES["sudden drift"], seed, classifies=True
        )
        for name, rows in streams.items():
            ours = Ours(rows.n_classes)
            next_rows = _next_rows(ours, rows[:N_ROWS], BEFORE + SETTLING_ROWS)
            if name not in ("bagging", "three passes"):  # Predicting a copy is no achievement.
                yield f"{name}, next", next_rows
            yield f"{name}, later", _later_rows(ours, rows[N_ROWS:])
        yield "late labels", _late_labels(streams["wandering level"])
        for start in range(0, 10 * YOUNG_ROWS, YOUNG_ROWS):
            yield "first rows", _next_rows(Ours(0), streams["level"][start : start + YOUNG_ROWS], 1)
    for name in REAL.split() if folder else ():
        train, test = load(name, folder)[:REAL_ROWS].split()
        ours = Ours(train.n_classes)
        yield f"{name}, next", _next_rows(ours, train, YOUNG_ROWS)
        yield f"{name}, later", _later_rows(ours, test)


def measure(folder: Path | None) -> dict[str, dict[str, float]]:
    """Return each case's error and interval score, as geometric means over its runs."""
    logs: dict[str, dict[str, list[float]]] = {}
    for case, scores in _cases(folder):
        for name, score in scores.items():
            logs.setdefault(case, {}).setdefault(name, []).append(math.log(score))
    return {
        case: {name: math.exp(np.mean(each)) for name, each in own.items()}
        for case, own in logs.items()
    }
