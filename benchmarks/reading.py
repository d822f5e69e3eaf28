"""Time and peak memory of reading, at a usual size and at ten times that, beside pyarrow.

    python -m benchmarks.reading [--quick]

Each reading runs in a process of its own, on a file that is made here.
"""

import argparse
import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq

from benchmarks.report import machine, publish, table
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files.opening import open_source

MEMORY_CAP = 2**30


@dataclass(frozen=True)
class Case:
    title: str
    suffix: str
    unit: str
    usual: int
    make: Callable[[int], pa.Table]
    shuffle: bool = False


def numbers(n_rows: int, n_columns: int = 11) -> pa.Table:
    draws = np.random.default_rng(0).normal(size=(n_columns, n_rows)).round(6)
    return pa.table({f"x{index}": column for index, column in enumerate(draws)})


def long_cells(length: int) -> pa.Table:
    return pa.table({"text": ["word " * (length // 5)] * 500, "y": np.arange(500)})


CASES = [
    Case("Parquet, one row group", ".parquet", "rows", 100_000, numbers),
    Case("Arrow file, one batch", ".arrow", "rows", 100_000, numbers),
    Case("CSV", ".csv", "rows", 100_000, numbers),
    Case("CSV, zstd", ".csv.zst", "rows", 100_000, numbers),
    Case("JSON Lines", ".jsonl", "rows", 30_000, numbers),
    Case("Parquet, `--shuffle`", ".parquet", "rows", 200_000, numbers, shuffle=True),
    Case("Parquet, 1,000 rows", ".parquet", "columns", 400, partial(numbers, 1000)),
    Case("CSV, 1,000 rows", ".csv", "columns", 400, partial(numbers, 1000)),
    Case("CSV, 500 rows", ".csv", "characters a cell", 20_000, long_cells),
]
# Each is a start, a piece that is repeated up to 256 MiB, and a suffix.
PAST_LIMITS = {
    "A CSV line of 256 MiB": (b"x,y\n1,2\n", b"a", ".csv.gz"),
    "A quoted cell of 256 MiB": (b'x,y\n1,2\n"', b"a" * 2**17 + b"\n", ".csv.gz"),
    "A million CSV columns": (b"", b"12," * 10**6 + b"\n", ".csv.gz"),
    "A million JSON values in a row": (b"", b'{"x":[' + b"1," * 10**6 + b"1]}\n", ".jsonl.gz"),
    "JSON nested 100,000 deep": (b"", b'{"x":' * 10**5 + b"\n", ".jsonl.gz"),
}


def save(rows: pa.Table, path: Path) -> None:
    if path.suffix == ".parquet":
        pq.write_table(rows, path, row_group_size=len(rows))
    elif path.suffix == ".arrow":
        with pa.ipc.new_file(path, rows.schema) as writer:
            writer.write_table(rows)
    elif path.suffix == ".jsonl":
        rows.to_pandas().to_json(path, orient="records", lines=True)
    else:
        with pa.output_stream(path) as sink:
            pyarrow.csv.write_csv(rows, sink)


def our_batches(path: str, shuffle: bool) -> Iterator[pa.RecordBatch]:
    source = open_source(path, shuffle_seed=0 if shuffle else None)
    while (batch := source.read(4096)) is not None:
        yield batch.rows


def peer_batches(path: str, shuffle: bool) -> Iterator[pa.RecordBatch]:
    """Use pyarrow's own streaming readers at their defaults. It can shuffle only in memory."""
    if shuffle:
        rows = pq.read_table(path)
        yield from rows.take(np.random.default_rng(0).permutation(len(rows))).to_batches()
    elif path.endswith(".parquet"):
        yield from pq.ParquetFile(path).iter_batches()
    elif path.endswith(".arrow"):
        reader = pa.ipc.open_file(pa.OSFile(path))
        yield from map(reader.get_batch, range(reader.num_record_batches))
    elif path.endswith(".jsonl"):
        yield from pyarrow.json.open_json(path)
    else:
        yield from pyarrow.csv.open_csv(path)


def read_here(reader: str, path: str, mode: str) -> None:
    if mode == "capped":
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    pa.array([0])  # pyarrow imports pandas here if it can, which is no part of reading.
    batches = (our_batches if reader == "ours" else peer_batches)(path, mode == "shuffle")
    start = time.perf_counter()
    try:
        outcome: int | str = sum(rows.num_rows for rows in batches)
    except InputError as error:
        outcome = str(error)
    print(json.dumps([time.perf_counter() - start, peak_megabytes(), outcome]))


def peak_megabytes() -> float:
    """Read Linux's own figure, because getrusage starts from the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def measure(reader: str, path: Path, mode: str) -> tuple[float, float, int | str]:
    command = [sys.executable, "-m", "benchmarks.reading", "--child", reader, str(path), mode]
    seconds, megabytes, outcome = json.loads(subprocess.check_output(command))
    return seconds, megabytes, outcome


def growth(folder: Path, divisor: int) -> str:
    lines = []
    for case in CASES:
        for size in (case.usual // divisor, 10 * case.usual // divisor):
            rows, path = case.make(size), folder / f"data{case.suffix}"
            save(rows, path)
            line = [case.title, f"{size:,} {case.unit}"]
            for reader in ("ours", "peer"):
                seconds, megabytes, count = measure(reader, path, "shuffle" * case.shuffle)
                if count != len(rows):
                    raise SystemExit(f"{case.title}: {reader} gave {count}, not {len(rows)} rows")
                line += [f"{seconds:.2f}", f"{megabytes:.0f}"]
            lines.append(line)
    return table(["File", "Size", "Seconds", "Peak MB", "pyarrow, seconds", "pyarrow, MB"], lines)


def refusals(folder: Path) -> str:
    lines = []
    for title, (start, piece, suffix) in PAST_LIMITS.items():
        path, block = folder / f"huge{suffix}", piece * (2**22 // len(piece))
        path.write_bytes(gzip.compress(start) + gzip.compress(block) * (2**28 // len(block)))
        seconds, megabytes, outcome = measure("ours", path, "capped")
        if "the limit" not in str(outcome):
            raise SystemExit(f"{title} was not refused at a limit: {outcome}")
        lines.append([title, f"{seconds:.2f}", f"{megabytes:.0f}", outcome])
    return table(["Input", "Seconds", "Peak MB", "Message"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes; publish nothing")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        read_here(*arguments.child)
        return
    with tempfile.TemporaryDirectory() as folder:
        blocks = {
            "growth": growth(Path(folder), 100 if arguments.quick else 1),
            "refusals": refusals(Path(folder)),
        }
    blocks["growth"] += f"\n\nMeasured on {machine()}, pyarrow {pa.__version__}."
    for block, text in blocks.items():
        print(text, end="\n\n")
        if not arguments.quick:
            publish("performance.md", block, text)


if __name__ == "__main__":
    main()
