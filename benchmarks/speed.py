"""Speed and memory of the streaming learner and its command: python -m benchmarks.speed"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from river import forest

from benchmarks import report
from benchmarks.later.learners import Boosting, Ours
from benchmarks.later.sets import load
from tnkf_stream import TNKFRegressor

COMMAND = str(Path(sys.executable).with_name("tnkf-stream"))
# What was measured, ours, what it is compared with, and the ratio.
Line = tuple[str, str, str, str]


def friedman(rows: int, features: int = 10, seed: int = 0) -> pa.Table:
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(features, rows))
    y = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return pa.table({**{f"x{i}": x[i] for i in range(features)}, "y": y + rng.normal(size=rows)})


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def learn(model: TNKFRegressor, data: pa.Table) -> float:
    """Return the microseconds a row that `learn_many` takes."""
    return 1e6 * seconds(model.learn_many, data.drop_columns("y"), data["y"]) / len(data)


def row_by_row(rows: int) -> Iterator[Line]:
    pairs = [(x, x.pop("y")) for x in friedman(rows).to_pylist()]

    def waits(model) -> list[float]:
        """Return the µs that each row takes."""
        return [
            1e6 * seconds(lambda x, y: (model.predict_one(x), model.learn_one(x, y)), *pair)
            for pair in pairs
        ]

    ours = waits(TNKFRegressor())
    name = f"`predict_one` + `learn_one`, a row of the first {rows:,}"
    del pairs[rows // 4 :]
    trees = statistics.mean(waits(forest.ARFRegressor(seed=0)))
    peer = f"River's adaptive forest, on its first {len(pairs):,}"
    yield line(name, statistics.mean(ours), peer, trees, "µs")
    yield "The longest wait among those rows", f"{max(ours) / 1000:.0f} ms", "", ""


def line(name: str, ours: float, peer: str, theirs: float, unit: str) -> Line:
    shown = [f"{value:,.{0 if value >= 20 else 1}f} {unit}" for value in (ours, theirs)]
    return name, shown[0], f"{peer}: {shown[1]}", f"{ours / theirs:.2g}"


def long_stream(rows: int) -> Iterator[Line]:
    model, costs = TNKFRegressor(), []
    while model.n_rows < 6 * rows:
        costs.append(learn(model, friedman(rows, seed=model.n_rows)))
    yield line(
        f"`learn_many` from row {5 * rows:,}", costs[5], f"from row {rows:,}", costs[1], "µs"
    )
    queries = friedman(rows // 4, seed=1).drop_columns("y")
    query = 1e6 * seconds(model.predict_dist_many, queries) / len(queries)
    yield line("`predict_dist_many`, a row", query, "`learn_many`", costs[5], "µs")


def real_data(folder: Path, scratch: Path) -> Iterator[Line]:
    def trained(name: str, count: int) -> tuple[Ours, float]:
        rows = load(name, folder)[:count]
        return (ours := Ours(rows.n_classes)), 1e6 * seconds(ours.learn, rows) / len(rows)

    def query(name: str) -> float:
        model = trained(name, 5000)[0].model
        rows = load(name, folder)[5000:9000].features.to_pylist()
        return 1e6 * min(seconds(list, map(model.predict_one, rows)) for _ in range(3)) / len(rows)

    yield line(
        "`predict_one` on adult, which has categories",
        query("adult"),
        "on friedman",
        query("friedman"),
        "µs",
    )
    many, two = (trained(name, 10_000)[1] for name in ("letter", "magic"))
    yield line(
        "`learn_many` on letter, 26 classes, 10,000 rows", many, "on magic, 2 classes", two, "µs"
    )
    arguments = (
        folder / "fremtpl2_freq.parquet",
        "--task",
        "regression",
        "--db",
        scratch / "claims.db",
    )
    ours, claims = command("train", *arguments)[0], load("fremtpl2_freq", folder)
    yield line(
        "`train` on fremtpl2_freq",
        ours,
        "LightGBM's fit",
        seconds(lambda: Boosting(claims, threads=2)),
        "s",
    )


def command(*arguments: object) -> tuple[float, float]:
    """Run the command and return its seconds and its peak memory in MB."""
    # A child's peak counts from its parent's size, so a small process stands between.
    launcher = (
        "import json, resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024;"
        "print(json.dumps([time.perf_counter() - start, peak]))"
    )
    words = [sys.executable, "-c", launcher, COMMAND, *map(str, arguments)]
    elapsed, peak = json.loads(subprocess.run(words, check=True, capture_output=True).stdout)
    return elapsed, peak


def commands(rows: int, folder: Path) -> Iterator[Line]:
    runs = []
    for count in (rows, 5 * rows):
        pq.write_table(friedman(count), folder / "data.parquet")
        runs.append(command("train", folder / "data.parquet", "--db", folder / f"{count}.db"))
    for count, (elapsed, _) in zip((rows, 5 * rows), runs, strict=True):
        yield (
            f"`train` on {count:,} rows, with start-up and snapshots",
            f"{count / elapsed:,.0f} rows/s",
            "",
            "",
        )
    yield line(
        f"Peak memory of `train` on {5 * rows:,} rows", runs[1][1], f"on {rows:,}", runs[0][1], "MB"
    )
    yield "`--help`", f"{statistics.median(command('--help')[0] for _ in range(3)):.2f} s", "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="also time the real sets in it")
    parser.add_argument("--quick", action="store_true", help="a short run that publishes nothing")
    options = parser.parse_args()
    rows = 1000 if options.quick else 10_000
    warm = TNKFRegressor()
    learn(warm, friedman(600))  # Compiles, or loads the cache.
    warm.predict_one({})
    with tempfile.TemporaryDirectory() as folder:
        lines = [*row_by_row(rows), *long_stream(10 * rows), *commands(10 * rows, Path(folder))]
        lines += real_data(options.data, Path(folder)) if options.data else []
    text = report.table(["Measure", "tnkf-stream", "Beside", "Ratio"], lines)
    text += f"\n\nMeasured on {report.machine()}."
    print(text)
    if options.data and not options.quick:
        report.publish("performance.md", "speed", text)


if __name__ == "__main__":
    main()
