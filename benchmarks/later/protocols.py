"""The three protocols. Each takes a set's name and its rows, and returns plain JSON."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.later.learners import Boosting, Ours, error, inside, interval_score, squared_errors
from benchmarks.later.sets import FILES, Rows, load
from tnkf_stream.grid.lasting import boosting, fit
from tnkf_stream.grid.lasting.model import LastingModel

LEVELS = (0.5, 0.8, 0.95, 0.99)
SKEWED = (
    "bike_hourly",
    "beijing_pm25_sites",
    "walmart_sales",
    "restaurant_visitors",
    "fremtpl2_freq",
    "blog_feedback",
    "california_housing",
)
CURVES = ("covertype", "protein", "kin40k")
CURVE_ROWS = (1000, 3000, 10_000, 30_000, 100_000, 500_000)
LATE = ("vic_elec", "wind_turbine", "metro_traffic", "bike_hourly", "gas_turbine_nox", "pjm_load")
BLOCKS, LATE_ROWS, FIRST_BLOCK = (48, 1024), 60_000, 1024
ABLATED = (
    "bike_hourly",
    "wind_turbine",
    "amazon_access",
    "california_housing",
    "magic",
    "protein",
    "kin40k",
)
STAGES = (
    "Running train alone",
    "+ recent neighbours",
    "+ smooth mean, stack and history",
    "+ trees",
    "+ neighbours from the reservoir",
)


def held_back(name: str, rows: Rows) -> dict[str, Any]:
    """Learn the first rows, and predict the rest without learning them."""
    (train, test), ours, curve = rows.split(), Ours(rows.n_classes), []
    for count in (count for count in CURVE_ROWS if name in CURVES and count < len(train)):
        ours.learn(train[ours.model.n_rows : count])
        curve.append(
            [count, *(_curve_error(test, each) for each in (ours, Boosting(train[:count])))]
        )
    ours.learn(train[ours.model.n_rows :])
    found = {
        "ours": error(test, ours.predict(test)),
        "lightgbm": error(test, Boosting(train).predict(test)),
        "curve": curve,
    }
    if FILES.get(name) == "tables":
        found["tuned"] = error(test, Boosting(train, tuned=True).predict(test))
    if not rows.n_classes:
        found["coverage"] = [
            float(inside(test, *ours.interval(test, level)).mean()) for level in LEVELS
        ]
    if name in SKEWED:
        ends = (
            Boosting(train, objective="quantile", alpha=alpha).predict(test)
            for alpha in (0.025, 0.975)
        )
        found["interval"] = interval_score(test, *ours.interval(test, 0.95), 0.95) / interval_score(
            test, *ends, 0.95
        )
    return found


def _curve_error(test: Rows, learner: Ours | Boosting) -> float:
    predicted = learner.predict(test)
    return (
        float(np.mean(predicted.argmax(axis=1) != test.targets))
        if test.n_classes
        else error(test, predicted)
    )


def late_blocks(name: str, rows: Rows) -> dict[str, Any]:
    """Predict a block of rows, then learn it. Queries change nothing, so one pass serves all."""
    rows, ours = rows[:LATE_ROWS], Ours(0)
    starts = sorted(
        (start, size) for size in BLOCKS for start in range(FIRST_BLOCK + 2 * size, len(rows), size)
    )
    peer, fitted = Boosting(rows[:FIRST_BLOCK]), FIRST_BLOCK
    theirs = peer.predict(rows)
    parts: dict[int, list[Any]] = {size: [] for size in BLOCKS}
    for start, size in starts:
        block = rows[start : start + size]
        ours.learn(rows[ours.model.n_rows : start])
        if start >= 1.25 * fitted:
            theirs, fitted = Boosting(rows[:start]).predict(rows), start
        ahead = 1 + np.arange(len(block))
        losses = (
            squared_errors(block, each)
            for each in (ours.predict(block, ahead), theirs[start : start + size])
        )
        parts[size].append([*losses, inside(block, *ours.interval(block, 0.95, ahead))])
    means = {size: np.hstack(each).mean(axis=1) for size, each in parts.items()}
    return {
        str(size): {"ratio": math.sqrt(own / other), "coverage": hits}
        for size, (own, other, hits) in means.items()
    }


def ablation(name: str, rows: Rows) -> dict[str, Any]:
    """Train with one more stage each time. Returns each stage's error and CPU time a row."""
    (train, test), found = rows.split(), {}
    peer = error(test, Boosting(train).predict(test))
    Ours(rows.n_classes).learn(train[:1200])  # Loads the compiled code.
    for count, stage in enumerate(STAGES):
        with ExitStack() as stack:
            for needed, off in enumerate(_switches(), start=2):
                if count < needed:
                    stack.enter_context(off)
            started = time.process_time()
            ours = Ours(rows.n_classes, n_neighbors=8 if count else 0).learn(train)
            seconds = (time.process_time() - started) / len(train)
            found[stage] = {"ratio": error(test, ours.predict(test)) / peer, "seconds": seconds}
    return found


def _switches() -> list[Any]:
    """Return patches that turn off the lasting model, its trees, and its neighbours."""
    build_index = fit.build_index

    def without_voice(positions: Any, metric: Any, known: Any) -> Any:
        targets, weights, residuals = known
        return build_index(positions[:1], metric, (targets, 0 * weights, residuals))

    return [
        patch.object(LastingModel, "is_wanted", False),
        patch.object(boosting, "_MOST_TREES", 0),
        patch.object(fit, "build_index", without_voice),
    ]


PROTOCOLS = {
    "held-back": (held_back, FILES),
    "late": (late_blocks, LATE),
    "ablation": (ablation, ABLATED),
}


def measure(protocol: str, name: str, folder: Path | None) -> dict[str, Any]:
    return PROTOCOLS[protocol][0](name, load(name, folder))
