"""Generated streams with a key on each row."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FEATURES = 10
MANY_KEYS, BUSIEST_ROWS = 10_000, 20_000
MEMORY_MB = 128


def write_stream(path: Path, keys: np.ndarray, seed: int) -> Path:
    """Write Friedman's first function, with a level for each key."""
    rng = np.random.default_rng(seed)
    x = rng.random((FEATURES, len(keys)))
    y = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    y += np.sin(keys) + rng.normal(size=len(keys))
    columns = {f"x{number}": column for number, column in enumerate(x)}
    pq.write_table(pa.table({"key": keys, **columns, "y": y}), path)
    return path


def write_many_keys(folder: Path, n_keys: int = MANY_KEYS, busiest: int = BUSIEST_ROWS) -> Path:
    """Give key number k `busiest` ÷ k rows, rounded up, and shuffle them."""
    rng, numbers = np.random.default_rng(3), np.arange(n_keys)
    counts = np.ceil(busiest / (numbers + 1)).astype(int)
    return write_stream(folder / "many.parquet", rng.permutation(np.repeat(numbers, counts)), 4)
