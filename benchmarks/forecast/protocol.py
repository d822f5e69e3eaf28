"""Learn all rows before the first origin. Then predict one horizon, learn it, and go on."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from tnkf_stream import TNKFRegressor
from tnkf_stream.arrays import Floats, Ints

# A peer is fitted afresh at each origin, so it gets the latest steps only, and some of the origins.
PEER_STEPS, PEER_ORIGINS = 1344, 24


@dataclass(frozen=True)
class Problem:
    """`rows` in time order with the target `y`, and the row numbers that bound the test blocks."""

    rows: pd.DataFrame
    edges: list[int]
    horizon: int
    lag: int
    periods: list[int]

    @classmethod
    def load(cls, folder: Path, name: str) -> "Problem":
        entry = json.loads((folder / "sets.json").read_text())[name]
        rows = pd.read_parquet(folder / entry["file"])
        rows = rows.set_axis([*rows.columns[:-1], "y"], axis=1).astype({"y": float})
        horizon, times = entry["horizon"], np.unique(rows["time"])
        origins = times[len(times) - horizon * np.arange(entry["origins"], 0, -1)]
        edges = [*rows["time"].searchsorted(origins).tolist(), len(rows)]
        return cls(rows, edges, horizon, entry["naive"], entry["periods"])

    @property
    def series(self) -> list[Ints]:
        if "series" not in self.rows:
            return [np.arange(len(self.rows))]
        return list(self.rows.groupby("series").indices.values())

    def blocks(self, most: int | None = None) -> list[tuple[int, int]]:
        blocks = list(pairwise(self.edges))
        return blocks if most is None else blocks[:: -(-len(blocks) // most)]

    def unanswered(self) -> Floats:
        """Return room for each row's mean, and the ends of its 95% interval."""
        return np.full((len(self.rows), 3), np.nan)


def ours(problem: Problem) -> Floats:
    x, y = problem.rows.drop(columns="y"), problem.rows["y"]
    model, answers = TNKFRegressor(), problem.unanswered()
    for first, last in problem.blocks():
        model.learn_many(x[model.n_rows : first], y[model.n_rows : first])
        answers[first:last] = model.predict_dist_many(x[first:last])[
            ["prediction", "lower", "upper"]
        ]
    return answers


def seasonal_naive(problem: Problem) -> Floats:
    y, answers = problem.rows["y"].to_numpy(), problem.unanswered()
    for own in problem.series:
        for first, last in np.searchsorted(own, problem.blocks()):
            answers[own[first:last], 0] = np.resize(
                y[own[first - problem.lag : first]], last - first
            )
    return answers


def peer(problem: Problem, name: str) -> Floats:
    """Run statsforecast's AutoETS or MSTL, which are told the periods and take no inputs."""
    from statsforecast import models

    y, answers = problem.rows["y"].to_numpy(), problem.unanswered()
    for own in problem.series:
        for first, last in np.searchsorted(own, problem.blocks(PEER_ORIGINS)):
            known = y[own[max(first - PEER_STEPS, 0) : first]]
            periods = [period for period in problem.periods if 2 * period < len(known)]
            if name == "MSTL" and periods:
                model = models.MSTL(periods)
            else:
                model = models.AutoETS(periods[0] if periods else 1)
            found = model.forecast(known, int(last - first), level=[95])
            answers[own[first:last]] = np.transpose(
                [found[key] for key in ("mean", "lo-95", "hi-95")]
            )
    return answers


def scores(problem: Problem, answers: Floats) -> dict[str, float]:
    """Score the rows that were answered. Errors count in each series' own seasonal change."""
    y, scale = problem.rows["y"].to_numpy(), np.empty(len(answers))
    for own in problem.series:
        known = y[own[own < problem.edges[0]]]
        scale[own] = np.mean(np.abs(known[problem.lag :] - known[: -problem.lag])) or np.nan
    (mean, lower, upper), scored = answers.T, ~np.isnan(answers[:, 0])

    def scaled(errors: Floats) -> float:
        return float(np.nanmean((errors / scale)[scored]))

    mase, missed = scaled(abs(mean - y)), (lower - y).clip(0) + (y - upper).clip(0)
    return {
        "mase": mase,
        "ratio": mase / scaled(abs(seasonal_naive(problem)[:, 0] - y)),
        "coverage": float(np.mean(missed[scored] == 0)),
        "msis": scaled(upper - lower + 40 * missed),
    }


CONTENDERS: dict[str, Callable[[Problem], Floats]] = {
    "TNKF": ours,
    "AutoETS": lambda problem: peer(problem, "AutoETS"),
    "MSTL": lambda problem: peer(problem, "MSTL"),
}


def measure(folder: Path, name: str, contender: str) -> dict[str, float]:
    problem = Problem.load(folder, name)
    CONTENDERS[contender](Problem.load(folder, "retail_sales"))  # Loads the compiled code.
    started = time.perf_counter()
    answers = CONTENDERS[contender](problem)
    seconds = time.perf_counter() - started
    return scores(problem, answers) | {"seconds": seconds}
