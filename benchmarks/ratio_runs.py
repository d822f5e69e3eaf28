"""The measurements of `benchmarks.ratios`. They use the public surface, so any release runs them.

Each takes a scratch folder and the folder of real data, and returns seconds by name.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from river import linear_model, preprocessing

from benchmarks.later.learners import Boosting
from benchmarks.later.sets import Rows, load
from benchmarks.live import FEATURES, train
from benchmarks.live_processes import COMMAND, write_rows
from benchmarks.scaling_streams import BUSIEST_ROWS, MANY_KEYS, MEMORY_MB, write_many_keys
from benchmarks.speed import friedman, seconds
from tnkf_stream import TNKFClassifier, TNKFRegressor

Seconds = dict[str, float]
TABLES = ("california_housing", "magic", "protein", "vic_elec", "letter", "musk", "fremtpl2_freq")
RIDES = Path(__file__).resolve().parents[1] / "examples" / "rides.parquet"
_SINGLE_ROWS = """
from tnkf_stream import TNKFRegressor
model = TNKFRegressor()
for n in range(50):
    model.predict_one({"x": n % 7})
    model.learn_one({"x": n % 7}, n % 3)
"""


def _run(*words: object, **variables: str) -> float:
    start = time.perf_counter()
    command = list(map(str, words))
    subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def first_use(scratch: Path, _: Path) -> Seconds:
    cache = str(scratch / "cache")
    readme = "train", RIDES, "--limit", 4000, "--db", scratch / "first.db"
    trained = _run(*COMMAND, *readme, NUMBA_CACHE_DIR=cache)
    return {"first use": trained + _run(sys.executable, "-c", _SINGLE_ROWS, NUMBA_CACHE_DIR=cache)}


def predict(scratch: Path, _: Path) -> Seconds:
    for name, count in (("many", 20_000), ("few", 100)):
        pq.write_table(friedman(count), scratch / f"{name}.parquet")
    store = "--db", scratch / "predict.db"
    _run(*COMMAND, "train", scratch / "many.parquet", *store)
    runs = [_run(*COMMAND, "predict", scratch / "few.parquet", *store) for _ in range(5)]
    return {"predict": statistics.median(runs)}


def single_rows(*_: Path) -> Seconds:
    pairs = [(x, x.pop("y")) for x in friedman(10_000).to_pylist()]

    def stream(new_model: Callable[[], object], n_models: int, n_rows: int) -> None:
        for start in range(0, n_models * n_rows, n_rows):
            model = new_model()
            for x, y in pairs[start : start + n_rows]:
                model.predict_one(x)
                model.learn_one(x, y)

    def linear() -> object:
        return preprocessing.StandardScaler() | linear_model.BayesianLinearRegression()

    stream(TNKFRegressor, 1, 600)  # Loads the compiled code.
    found = {}
    for name, sizes in (("row by row", (1, 10_000)), ("young models", (100, 20))):
        runs = [
            [seconds(stream, each, *sizes) for each in (TNKFRegressor, linear)] for _ in range(5)
        ]
        found[name], found[f"{name}, peer"] = np.median(runs, axis=0)
    return found


def keys(scratch: Path, _: Path) -> Seconds:
    """Take the scaling benchmark's keys, rows and memory, and then a tenth of each."""
    found = {}
    for name, divisor in ("keys", 1), ("fewer keys", 10):
        data = write_many_keys(scratch, MANY_KEYS // divisor, BUSIEST_ROWS // divisor)
        memory_mb = round(MEMORY_MB / divisor)
        flags = "--key", "key", "--memory-mb", memory_mb, "--db", scratch / f"{divisor}.db"
        found[name] = _run(*COMMAND, "train", data, *flags)
    return found


def mnist(_: Path, data: Path) -> Seconds:
    rows = load("mnist_train", data)[:3000]
    labels = rows.targets.astype(int)
    TNKFClassifier().learn_many(rows.features.select(range(400, 404))[:600], labels[:600])
    return {"mnist": seconds(TNKFClassifier().learn_many, rows.features, labels) / len(rows)}


def frames(_: Path, data: Path) -> Seconds:
    """Time both learners on frames that are ready for them."""
    TNKFRegressor().learn_many(*_frame_and_target(load("vic_elec", data)[:600]))
    runs = []
    for name in TABLES:
        known, later = load(name, data).split()
        ours = (TNKFClassifier if known.n_classes else TNKFRegressor)()
        kind = lightgbm.LGBMClassifier if known.n_classes else lightgbm.LGBMRegressor
        theirs, encoder = kind(verbose=-1, n_jobs=os.cpu_count()), Boosting(known[:500])
        encoder.levels.clear()
        inputs, queries = encoder.frame(known), encoder.frame(later)
        runs.append(
            [
                seconds(ours.learn_many, *_frame_and_target(known)),
                min(seconds(theirs.fit, inputs, known.targets) for _ in range(2)),
                min(seconds(ours.predict_many, later.features.to_pandas()) for _ in range(2)),
                min(seconds(theirs.predict, queries) for _ in range(2)),
            ]
        )
        print(name, *(f"{each:.3f}" for each in runs[-1]), file=sys.stderr)
    names = "learn_many", "learn_many, peer", "predict_many", "predict_many, peer"
    return dict(zip(names, np.exp(np.log(runs).mean(axis=0)), strict=True))


def _frame_and_target(rows: Rows) -> tuple[pd.DataFrame, pd.Series]:
    return rows.features.to_pandas(), pd.Series(rows.targets)


def latency(scratch: Path, _: Path) -> Seconds:
    step = 10_000
    data = write_rows(scratch / "rows.parquet", 10 * step, FEATURES)
    waits = [wait for socket in (False, True) for wait in train(data, step, socket, True)[1]]
    return {"p99": float(np.percentile(waits, 99))}


if __name__ == "__main__":
    part, scratch, data = sys.argv[1:]
    print(json.dumps(globals()[part](Path(scratch), Path(data))))
