"""Scalars with names, which compiled code can change in place.

A class declares the fields and their first values, and an array of records holds them. Compiled
code reads `records[0].name`, and Python reads `records["name"]`.

>>> class Tally:
...     total: float = 2.0
>>> new_records(Tally, 3)["total"]
array([2., 2., 2.])
"""

import math
from functools import cache
from typing import Any

import numpy as np

# An array of records. A field that holds one is annotated with the records' class, for storage.
Records = Any


@cache
def dtype_of(kind: type) -> np.dtype[Any]:
    """Return the record type. A field whose first value is an array has that array's shape."""
    names = kind.__annotations__
    return np.dtype([(name, np.float64, np.shape(getattr(kind, name))) for name in names])


def new_records(kind: type, shape: int | tuple[int, ...] = 1) -> Records:
    return (
        _first_record(kind)
        .repeat(math.prod(shape) if isinstance(shape, tuple) else shape)
        .reshape(shape)
    )


@cache
def _first_record(kind: type) -> Records:
    return np.array(tuple(getattr(kind, name) for name in kind.__annotations__), dtype_of(kind))
