"""Numbers in the first rows that a user may not have meant as quantities."""

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats
from tnkf_stream.features.targets import read_numbers
from tnkf_stream.notices import listed
from tnkf_stream.training.plan.left_out import is_named_as_id

_MIN_REPEATS = 3
_MIN_OTHER_VALUES = 10


def hints(rows: pa.RecordBatch, target: str) -> list[str]:
    """Return a line for each likely marker of missing values, and one for likely codes."""
    marked: dict[int, list[str]] = {}
    codes = []
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        if len(column) - column.null_count <= _MIN_OTHER_VALUES:
            continue
        is_numeric = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        if pa.types.is_integer(column.type) and name != target and is_named_as_id(name):
            codes.append(name)
        elif is_numeric and (marker := _sentinel(read_numbers(column))) is not None:
            marked.setdefault(marker, []).append(name)
    lines = [
        f"{marker} recurs in {listed(names)}, far from all other values: if it stands for a "
        f"missing value, give --null {marker}"
        for marker, names in list(marked.items())[:3]
    ]
    if codes:
        lines.append(f"Read as numbers: {listed(codes)} (--categorical says that they are codes)")
    return lines


def _sentinel(numbers: Floats) -> int | None:
    """Return a whole number at one end that recurs, and stands apart from the rest.

    >>> _sentinel(np.array([*range(20), -200.0, -200.0, -200.0]))
    -200
    """
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if len(values) <= _MIN_OTHER_VALUES or max(-values[0], values[-1]) > 1e15:
        return None
    low, second, *_, before_high, high = values.tolist()
    ends = (
        (low, counts[0], low <= -9 and (second >= 0 or second - low > high - second)),
        (high, counts[-1], high >= 99 and high - before_high > 3 * (before_high - low)),
    )
    for value, count, stands_apart in ends:
        if stands_apart and count >= _MIN_REPEATS and value.is_integer():
            return int(value)
    return None
