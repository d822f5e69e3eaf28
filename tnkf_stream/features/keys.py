"""What a key is, and how a batch is sorted by it."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tnkf_stream.arrays import Ints

MAX_KEY_BYTES = 1000

_WHOLE_NUMBER = re.compile(r"(-?[1-9]\d*|0)\.0+", re.ASCII)
_SPACED_MOMENT = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", re.ASCII)


def key_text(value: Any) -> str | None:
    """Return the text that names a key's model, or None where `value` can be no key.

    The result is stored, so these rules are part of the stored format. A key reads the same from
    any source, but text is not parsed further than that needs: identifiers are not quantities.

    >>> [key_text(value) for value in (7, 7.0, "7", " 7.0 ", Decimal("7.00"))]
    ['7', '7', '7', '7', '7']
    >>> [key_text(value) for value in ("007", "1e3", 2.5, True, None, "", math.nan, [7])]
    ['007', '1e3', '2.5', 'true', None, None, None, None]
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | Decimal):
        if not math.isfinite(value):
            return None
        value = int(value) if value == int(value) else _without_trailing_zeros(value)
    if isinstance(value, bytes):
        return _tidy(_decode(value))
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, str | int | float | Decimal | UUID | dt.timedelta):
        return _tidy(str(value))
    return None


def _without_trailing_zeros(number: float | Decimal) -> str:
    return format(number, "f").rstrip("0") if isinstance(number, Decimal) else str(number)


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        return raw.hex()
    return text if text.isprintable() else raw.hex()


def _tidy(text: str) -> str | None:
    text = text.strip()
    try:
        size = len(text.encode())
    except UnicodeEncodeError:  # JSON can spell half a surrogate pair; no database can hold one.
        return None
    if not 0 < size <= MAX_KEY_BYTES or "\0" in text:
        return None
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1]
    if _SPACED_MOMENT.match(text):
        return text.replace(" ", "T", 1)
    return text.lower() if text.lower() in ("true", "false") else text


@dataclass(frozen=True)
class Groups:
    """Runs of rows: the first `sizes[0]` rows belong to `keys[0]`, the next to `keys[1]`, …"""

    keys: list[str]
    sizes: Ints

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Yield each key with the start and the end of its rows."""
        ends = np.cumsum(self.sizes)
        return zip(self.keys, (ends - self.sizes).tolist(), ends.tolist(), strict=True)

    def keep(self, rows: NDArray[np.bool_]) -> Groups:
        """Return the groups of the rows that a mask keeps. Some may be empty."""
        owners = np.repeat(np.arange(len(self.keys)), self.sizes)
        return Groups(self.keys, np.bincount(owners[rows], minlength=len(self.keys)))


def group_rows(keys: pa.Array | Sequence[Any]) -> tuple[Groups, Ints]:
    """Return the groups, and the row numbers that sort a batch into them.

    Each key's rows keep their order. Rows with no usable key are left out.

    >>> groups, order = group_rows(["b", 7, None, "b", "7"])
    >>> groups.keys, groups.sizes.tolist(), order.tolist()
    (['b', '7'], [2, 2], [0, 3, 1, 4])
    """
    values, places = _distinct(keys)
    numbers: dict[str, int] = {}
    codes = np.array(
        [
            -1 if text is None else numbers.setdefault(text, len(numbers))
            for text in map(key_text, values)
        ],
        dtype=np.int64,
    )[places]
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    return Groups(list(numbers), np.bincount(codes[order], minlength=len(numbers))), order


def _distinct(keys: pa.Array | Sequence[Any]) -> tuple[Sequence[Any], Ints]:
    """Return values to read as keys, and each row's place among them."""
    if not isinstance(keys, pa.Array):
        return keys, np.arange(len(keys))
    if pa.types.is_dictionary(keys.type):
        keys = keys.dictionary_decode()
    if pa.types.is_float32(keys.type):  # Widened directly, 0.1 would read 0.10000000149.
        keys = keys.cast(pa.string()).cast(pa.float64())
    if pa.types.is_timestamp(keys.type) and keys.type.unit == "ns":  # Python's stop at µs.
        keys = keys.cast(pa.timestamp("us", keys.type.tz), safe=False)
    try:
        encoded = keys.dictionary_encode(null_encoding="encode")
    except pa.ArrowNotImplementedError:
        return _values(keys), np.arange(len(keys))
    return _values(encoded.dictionary), encoded.indices.to_numpy()


def _values(column: pa.Array) -> list[Any]:
    """Return the values, with None for one that Python cannot hold, such as the year 100,000."""
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError, pa.ArrowException):
        if len(column) == 1:
            return [None]
        return _values(column[: len(column) // 2]) + _values(column[len(column) // 2 :])
