"""What a model for each key costs: in one process, on Ray, and under a memory budget.

Run it as `.ci/postgres python -m benchmarks.scaling` to time PostgreSQL's writes as well.
"""

import argparse
import hashlib
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.report import machine, publish, table
from benchmarks.scaling_runs import Timing, measure, storing_cost
from benchmarks.scaling_streams import (
    BUSIEST_ROWS,
    FEATURES,
    MANY_KEYS,
    MEMORY_MB,
    write_many_keys,
    write_stream,
)
from tnkf_stream.store.codec import encode
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.training.models.keyed.model import MIN_BATCH_ROWS


@dataclass(frozen=True)
class Sizes:
    keys: int = 64
    first_rows_a_key: int = 2200
    later_rows: int = 150_000
    many_keys: int = MANY_KEYS
    busiest_rows: int = BUSIEST_ROWS
    budget_mb: int = MEMORY_MB
    touched_keys: int = 100


QUICK = Sizes(4, 40, 3000, 60, 60, 2, 5)


def fingerprint(db: Path) -> tuple[bytes, int]:
    """Return a digest of every key's stored model, and their bytes in all."""
    digest, size = hashlib.sha256(), 0
    with ModelReader(db) as reader:
        keys = reader.keys(reader.load())
        for info in keys.describe():
            state = keys.read(info.key)
            assert state is not None
            digest.update(data := encode(state.estimator))
            size += len(data)
    return digest.digest(), size


def speed(folder: Path, sizes: Sizes) -> tuple[str, dict[str, Timing]]:
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(np.repeat(np.arange(sizes.keys), sizes.first_rows_a_key))
    young = write_stream(folder / "young.parquet", shuffled, 1)
    grown = write_stream(
        folder / "grown.parquet", rng.integers(sizes.keys, size=sizes.later_rows), 2
    )

    first = {
        "single": measure(young, folder / "single.db", keyed=False),
        "keyed": measure(young, folder / "keyed.db", keyed=True),
        "two": measure(young, folder / "two.db", keyed=True, workers=2),
    }
    shutil.copy(folder / "keyed.db", folder / "one.db")
    later = {
        name: measure(grown, folder / f"{name}.db", keyed=name != "single", workers=workers)
        for name, workers in (("single", None), ("keyed", None), ("one", 1), ("two", 2))
    }
    if len({fingerprint(folder / f"{name}.db") for name in ("keyed", "one", "two")}) != 1:
        raise SystemExit("the workers' models differ from those of one process")

    def rates(name: str) -> list[str]:
        return [f"{runs[name].rate:,.0f}" if name in runs else "" for runs in (first, later)]

    def ratios(top: str, bottom: str) -> list[str]:
        return [
            f"{runs[top].rate / runs[bottom].rate:.2f}" if bottom in runs else ""
            for runs in (first, later)
        ]

    header = [
        "Rows a second",
        f"Each key's first {sizes.first_rows_a_key:,} rows",
        f"The next {sizes.later_rows:,} rows",
    ]
    rows = [
        ["A single model", *rates("single")],
        [f"{sizes.keys} keys, one process", *rates("keyed")],
        [f"{sizes.keys} keys, `--workers 1`", *rates("one")],
        [f"{sizes.keys} keys, `--workers 2`", *rates("two")],
        ["One process ÷ a single model", *ratios("keyed", "single")],
        ["Two workers ÷ one worker", *ratios("two", "one")],
        ["Two workers ÷ one process", *ratios("two", "keyed")],
    ]
    note = (
        f"{FEATURES} features from Parquet into SQLite, snapshots included, on {machine()}. "
        f"Starting Ray and two workers took {first['two'].start_seconds:.1f} s more. "
        "The three keyed runs ended with the same models, bit for bit."
    )
    return f"{table(header, rows)}\n\n{note}", later


def many_keys(folder: Path, sizes: Sizes) -> str:
    data, db = write_many_keys(folder, sizes.many_keys, sizes.busiest_rows), folder / "many.db"
    whole = measure(data, db, keyed=True, memory_mb=sizes.budget_mb)
    _, size = fingerprint(db)
    touched = np.random.default_rng(3).permutation(sizes.many_keys)[: sizes.touched_keys]
    some = write_stream(folder / "some.parquet", touched, 5)
    update = measure(some, db, keyed=True, memory_mb=sizes.budget_mb)
    return table(
        [f"{sizes.many_keys:,} keys; the k-th has {sizes.busiest_rows:,} ÷ k rows, rounded up", ""],
        [
            ["Training", f"{whole.rows:,} rows in {whole.seconds:.0f} s"],
            ["All models together", f"{size / 2**20:,.0f} MB"],
            ["`--memory-mb`", f"{sizes.budget_mb:,} MB"],
            ["The process before training", f"{whole.idle_mb:,.0f} MB"],
            ["The process at its peak", f"{whole.peak_mb:,.0f} MB"],
            [
                f"Then one row for each of {sizes.touched_keys} keys, and a snapshot",
                f"{update.written_keys} models written, {update.seconds:.2f} s in all",
            ],
        ],
    )


def limits(folder: Path, sizes: Sizes, runs: dict[str, Timing]) -> str:
    stores = {"SQLite": str(folder / "writes.db")}
    if url := os.environ.get("TNKF_TEST_POSTGRES"):
        stores["PostgreSQL"] = url
    storing = {
        name: storing_cost(folder / "keyed.db", db, sizes.keys) for name, db in stores.items()
    }
    learn = runs["keyed"].seconds / runs["keyed"].rows
    call = runs["two"].call_seconds or 0.0
    route = runs["two"].cpu_seconds / runs["two"].rows - call / MIN_BATCH_ROWS
    costs = [
        ["A worker learns a row", f"{learn * 1e6:.1f} µs"],
        ["The driver reads, routes and scores a row", f"{route * 1e6:.2f} µs"],
        ["The driver calls a worker", f"{call * 1e3:.2f} ms"],
        *(
            [f"{name} stores a changed model of {size / 2**20:.2f} MB", f"{cost * 1e3:.1f} ms"]
            for name, (cost, size) in storing.items()
        ),
    ]
    most = 1 / (route + call / MIN_BATCH_ROWS)
    conclusion = (
        f"By these costs, one driver cannot pass {most:,.0f} rows a second, which is the work of "
        f"{learn * most:,.0f} busy workers. No run had more than two."
    )
    return f"{table(['Measured', 'Cost'], costs)}\n\n{conclusion}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Check that it runs; publish nothing.")
    parser.add_argument("--data", help="Not used: the streams are generated.")
    quick = parser.parse_args().quick
    sizes = QUICK if quick else Sizes()

    def report(block: str, text: str) -> None:
        print(text, end="\n\n", flush=True)
        if not quick:
            publish("performance.md", block, text)

    with tempfile.TemporaryDirectory() as name:
        text, runs = speed(Path(name), sizes)
        report("keys-speed", text)
        report("limits", limits(Path(name), sizes, runs))
        report("many-keys", many_keys(Path(name), sizes))


if __name__ == "__main__":
    main()
