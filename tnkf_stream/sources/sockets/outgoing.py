"""From whatever holds a producer's rows to batches of a size that a server takes."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.wire import BATCH_ROWS, flat_parts

_BATCH_BYTES = 1 << 20


def batches_of(rows: Any) -> Iterator[pa.RecordBatch]:
    """Yield the rows of a pandas, polars or Arrow frame, or of an iterable of dicts.

    >>> [batch.num_rows for batch in batches_of({"x": x} for x in range(1500))]
    [1024, 476]
    """
    for batch in _flat_batches(rows):
        step = max(1, batch.num_rows * _BATCH_BYTES // max(batch.nbytes, 1))
        for start in range(0, batch.num_rows, step):
            yield batch.slice(start, step)


def _flat_batches(rows: Any) -> Iterator[pa.RecordBatch]:
    if hasattr(rows, "__arrow_c_stream__") or isinstance(rows, pa.RecordBatch):
        reading = Reading("the frame")
        for batch in _arrow_batches(rows):
            yield from flat_parts(batch, reading)
    elif isinstance(rows, Iterable) and not isinstance(rows, str | bytes):
        remaining = iter(rows)
        while dicts := list(itertools.islice(remaining, BATCH_ROWS)):
            yield batch_from_dicts(dicts)
    else:
        raise InputError(f"rows must be a dict, dicts or a frame, not {type(rows).__name__}")


def _arrow_batches(frame: Any) -> Iterable[pa.RecordBatch]:
    if isinstance(frame, pa.RecordBatch):
        return [frame]
    try:
        # A pandas index would come last, where the target is looked for.
        if type(frame).__module__.partition(".")[0] == "pandas" and hasattr(frame, "columns"):
            frame = pa.Table.from_pandas(frame, preserve_index=False)
        batches: Iterable[pa.RecordBatch] = pa.RecordBatchReader.from_stream(frame)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"the frame cannot be turned into Arrow: {error}") from None
    return batches
