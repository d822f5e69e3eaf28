"""What the readers of all formats have in common: they give chunks that can be found again."""

from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.arrays import Ints
from tnkf_stream.notices import Notices, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.conventions import Style, TextLayout
from tnkf_stream.sources.rows.options import ReadOptions

# Plain JSON that a reader can start from. It is stored in snapshots; {} is the start.
Mark = dict[str, Any]
CHUNK_BYTES, _CHUNK_ROWS = 8 << 20, 4096


@dataclass(frozen=True)
class Chunk:
    """Rows, and the mark from which their reader gives the same rows again.

    Text formats give a `sample` by which to judge the spellings. Typed formats give none.
    `declared` has the styles that the file itself states.
    """

    batch: Batch
    mark: Mark
    sample: pa.RecordBatch | None = None
    layout: TextLayout | None = None
    declared: Mapping[str, Style] = field(default_factory=dict)


Chunks = Generator[Chunk, None, None]


@dataclass(frozen=True)
class Reading:
    """What a reader is told beside its bytes. `name` is the file as messages call it."""

    name: str
    options: ReadOptions = field(default_factory=ReadOptions)
    notices: Notices = field(default_factory=Notices)

    def notice(self, topic: object, message: str) -> None:
        self.notices.once(topic, f"{self.name}: {message}")

    def places(self, unit: str, numbers: Ints | Sequence[int]) -> pa.Array:
        """Return "sales.csv line 17" for each number."""
        digits = pa.array(np.asarray(numbers, np.int64)).cast(pa.string())
        return pc.binary_join_element_wise(f"{self.name} {unit} ", digits, "")


def record_batch(columns: dict[str, pa.Array], n_rows: int) -> pa.RecordBatch:
    """Build a batch that keeps its row count even where it has no column."""
    if columns:
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
    return pa.record_batch({"": pa.nulls(n_rows)}).select([])


def rows_per_chunk(n_columns: int, bytes_per_row: float) -> int:
    """Choose a size at which the cost for each chunk is small, and so is its memory."""
    row = max(bytes_per_row, 8 * n_columns, 1)
    return max(1, min(_CHUNK_ROWS, int(CHUNK_BYTES / row)))


def distinct_names(names: Sequence[str], reading: Reading) -> list[str]:
    """Number the second and later columns that share a name."""
    taken = set(names)
    if len(taken) == len(names):
        return list(names)
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        if seen[name] == 1:
            distinct.append(name)
            continue
        while (numbered := f"{name}_{seen[name]}") in taken:
            seen[name] += 1
        taken.add(numbered)
        distinct.append(numbered)
        reading.notice(
            ("twice", name),
            f"two columns are named {quoted(name)}; the later is {quoted(numbered)}",
        )
    return distinct
