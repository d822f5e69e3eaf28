"""A live stream's first rows, kept so that it can be judged as a file is."""

from __future__ import annotations

import pyarrow as pa

from tnkf_stream.arrays import State
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.wire_arrow import write_stream
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.sources.spelling.judging import find_conventions

MAX_ROWS = 1000
MAX_BYTES = 8 << 20
# Up to here any row may turn the judgement. After it, it is enough to look as the rows double.
_EVERY_ROW_UNTIL = 64


class FirstRows:
    """`rows` are as they came. They are judged again and again, until they are `complete`.

    While a fresh model has yet to learn them, `n_unlearned` is how many the one before had.

    >>> first = FirstRows()
    >>> first.add(pa.record_batch({"y": ["n/a"]})), first.add(pa.record_batch({"y": ["1,230.5"]}))
    (True, True)
    >>> first.read(Reading("feed")).rows["y"].to_pylist()
    [None, 1230.5]
    """

    def __init__(self, rows: pa.RecordBatch | None = None, n_unlearned: int | None = None) -> None:
        self.rows = pa.record_batch({}) if rows is None else rows
        self.n_unlearned = n_unlearned

    @property
    def complete(self) -> bool:
        return bool(self.rows.num_rows >= MAX_ROWS or self.rows.nbytes >= MAX_BYTES)

    def add(self, rows: pa.RecordBatch) -> bool:
        """Keep the rows, and say whether it is time to judge again."""
        before = self.rows.num_rows
        self.rows = concatenate([self.rows, rows]) if before else rows
        doubled = self.rows.num_rows.bit_length() > before.bit_length()
        return bool(before < _EVERY_ROW_UNTIL or doubled or self.complete)

    def read(self, reading: Reading) -> Batch:
        """Read the rows by the conventions that they show. The batch bears those."""
        rows = self.rows.slice(0, MAX_ROWS)
        return read_batch(Batch(rows), find_conventions(rows, reading))[0]

    def state(self) -> State:
        return {"rows": write_stream(self.rows), "unlearned": self.n_unlearned}

    @classmethod
    def from_state(cls, state: State) -> FirstRows:
        return cls(next(iter(pa.ipc.open_stream(state["rows"])), None), state["unlearned"])
