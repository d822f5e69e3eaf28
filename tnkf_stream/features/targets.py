"""From a raw column to the numbers or labels that a learner takes."""

import math
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats
from tnkf_stream.features.values import is_label, to_number

# Finite numbers, or labels: one for each row.
Targets = Floats | list[Hashable]
# How a model spells its labels. A label from a source that spells it otherwise is converted.
LabelKind = Literal["text", "number", "boolean"]

MAX_LABEL_LENGTH = 1000


def read_values(column: pa.Array) -> list[Any]:
    """Return the cells as Python values. One that Python cannot hold is None."""
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError):
        if len(column) == 1:
            return [None]
        return [read_values(column.slice(row, 1))[0] for row in range(len(column))]


def read_numbers(column: pa.Array) -> Floats:
    """Return the numbers that the cells are or spell, with NaN for all but the finite ones."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        numbers: Floats = column.to_numpy(zero_copy_only=False).astype(np.float64)
    else:
        numbers = np.array([to_number(value) for value in read_values(column)], dtype=np.float64)
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def read_labels(column: pa.Array, kind: LabelKind) -> list[Hashable]:
    """Return each cell's label, or None."""
    return [read_label(value, kind) for value in read_values(column)]


def read_label(value: Any, kind: LabelKind) -> Hashable:
    """Return the label that `value` names, or None. These rules are part of the stored format.

    >>> [read_label(value, "number") for value in (1, 1.0, " 1 ", True, "other", "")]
    [1, 1, 1, 1, 'other', None]
    >>> [read_label(value, "text") for value in (1, 1.0, " 007 ", True)]
    ['1', '1', '007', 'true']
    """
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        value = value.strip()
        if not 0 < len(value) <= MAX_LABEL_LENGTH:
            return None
        if kind == "text" or math.isnan(to_number(value)):
            return str(value)
        value = int(value) if value.isascii() and value.isdigit() else to_number(value)
    if not is_label(value):
        return None
    if isinstance(value, float | Decimal):
        if not math.isfinite(value):
            return None
        whole = int(value)
        value = whole if value == whole and abs(whole) < 2**63 else float(value)
    if not isinstance(value, int | float):
        return str(value)
    if kind == "text":
        return str(value).lower()
    if kind == "boolean" and value in (0, 1):
        return bool(value)
    return int(value) if isinstance(value, bool) else value


def label_kind(values: Iterable[Any]) -> LabelKind:
    """Say how these labels are spelled."""
    types = {type(value) for value in values if is_label(value)}
    if types == {bool}:
        return "boolean"
    return "number" if types and types <= {int, float, Decimal} else "text"


def why_unusable(column: pa.Array, row: int, wanted: str) -> str:
    """Say what is wrong with a target that reads as NaN or None."""
    value = read_values(column.slice(row, 1))[0]
    if (is_label(value) and value != "") or isinstance(value, list | dict):
        return f"the target {value!r:.40} is not {wanted}"
    return "the target is missing"
