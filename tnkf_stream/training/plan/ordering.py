"""Noticing rows that come newest first."""

import pyarrow as pa

from tnkf_stream.features.moments import direction_of
from tnkf_stream.sources.files.shuffling import times_of
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import ReadOptions


def backward_time(
    rows: pa.RecordBatch, conventions: Conventions | None, options: ReadOptions
) -> str | None:
    """Name the column whose time runs backward, unless another's runs forward.

    >>> backward_time(pa.record_batch({"t": [9, 8, 7, 6]}), None, ReadOptions(time="t"))
    't'
    """
    known, names = conventions or Conventions(), rows.schema.names
    split = known.split_time
    if split and split.name in names:
        is_named = options.time is None or any(map(options.is_time, split.parts.values()))
        names = [split.name] if is_named else names
    clocks = [name for name in names if options.is_time(name)] or [
        name
        for name in names
        if known.style_of(name).kind == "date" and not options.is_reserved(name)
    ]
    directions = {name: direction_of(times_of(rows, name)) for name in clocks}
    if 1 in directions.values():
        return None
    return next((name for name in clocks if directions[name] < 0), None)
