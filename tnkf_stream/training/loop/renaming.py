"""Notices a column that vanishes while another appears, as when a producer renames it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tnkf_stream.notices import listed, logger

# A column is steady once it has filled this many rows, and this share of those in its time.
STEADY_ROWS, STEADY_SHARE = 20, 0.9
# Two changes that lie further apart than this have nothing to do with each other.
NEAR_ROWS = 1000
# Sparse rows bring new names all the time.
MAX_COLUMNS = 512


@dataclass
class _Span:
    """The first and the last row in which a column had a value, and how many had one."""

    first: int
    last: int
    count: int

    @property
    def is_steady(self) -> bool:
        return self.count >= max(STEADY_ROWS, STEADY_SHARE * (self.last - self.first + 1))


class RenameWatch:
    """Watches the features of one source. `known` are those that the model met before it."""

    def __init__(self, source_name: str, known: Iterable[str]) -> None:
        self._source_name, self._rows = source_name, 0
        self._spans = {name: _Span(-STEADY_ROWS, -1, STEADY_ROWS) for name in known}

    def add(self, features: pa.RecordBatch) -> None:
        if max(len(self._spans), features.num_columns) > MAX_COLUMNS:
            return
        for name, column in zip(features.schema.names, features.columns, strict=True):
            if count := len(column) - column.null_count:
                ends = np.flatnonzero(column.is_valid()) if column.null_count else (0, count - 1)
                first, last = self._rows + int(ends[0]), self._rows + int(ends[-1])
                span = self._spans.setdefault(name, _Span(first, last, 0))
                span.last, span.count = last, span.count + count
        self._rows += features.num_rows
        self._report()

    def _report(self) -> None:
        steady = {name: span for name, span in self._spans.items() if span.is_steady}
        gone = {name: span for name, span in steady.items() if self._rows - span.last > STEADY_ROWS}
        pairs = [
            (old, new)
            for old, was in gone.items()
            for new, span in steady.items()
            if new not in gone and span.first > was.first and abs(span.first - was.last) < NEAR_ROWS
        ]
        if not pairs:
            return
        vanished, appeared = (list(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
        logger.warning(
            "Warning: %s: column %s has vanished while %s has appeared. If that is a new name, "
            "the model is learning the column from nothing.",
            *(self._source_name, listed(vanished), listed(appeared)),
        )
        for name in vanished:
            del self._spans[name]
