"""Parquet files, a few pages at a time however large their row groups are."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.flattening import flatten, ragged_lists
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading, rows_per_chunk

_INTERVAL_SECONDS = np.array([30 * 86_400, 86_400, 0.001])


def count_rows(path: Path) -> int:
    with path.open("rb") as file:
        return int(pq.read_metadata(file).num_rows)


def read_parquet(file: BinaryIO, reading: Reading, mark: Mark) -> Chunks:
    """Yield the rows from `mark["row"]` on. Only that row's own group is decoded up to it."""
    parquet = _open(file, reading)
    metadata = parquet.metadata
    check_width(metadata.num_columns, reading.name)
    first, ragged = mark.get("row", 0), mark.get("ragged")
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    ends = np.cumsum([0, *(group.num_rows for group in groups)])
    if ends[-1] != metadata.num_rows:
        raise InputError(f"{reading.name} is damaged: its counts of rows do not add up")
    group = int(np.searchsorted(ends, first, side="right")) - 1
    if group >= len(groups):
        return
    row = int(ends[group])
    bytes_per_row = max(each.total_byte_size / max(each.num_rows, 1) for each in groups)
    size = rows_per_chunk(metadata.num_columns, bytes_per_row)
    intervals = {column.path for column in parquet.schema if column.converted_type == "INTERVAL"}
    for rows in parquet.iter_batches(size, range(group, len(groups)), use_threads=False):
        start, row = max(row, first), row + rows.num_rows
        if row <= start:
            continue
        rows = rows.slice(rows.num_rows - (row - start))
        rows = _with_seconds(rows, intervals)
        if ragged is None:
            ragged = ragged_lists(rows)
        places = reading.places("row", np.arange(start, row) + 1)
        batch = Batch(flatten(rows, reading, ragged), places=places)
        yield Chunk(batch, {"row": start, "ragged": ragged})
    if row != ends[-1]:
        raise InputError(f"{reading.name} is damaged: it lists {ends[-1]:,} rows but has {row:,}")


def _with_seconds(rows: pa.RecordBatch, intervals: set[str]) -> pa.RecordBatch:
    """Arrow leaves Parquet's intervals as bytes: months, days and milliseconds."""
    for index, field in enumerate(rows.schema if intervals else ()):
        if field.name in intervals and field.type == pa.binary(12):
            cells = rows.column(index).to_pylist()
            seconds = [cell and np.frombuffer(cell, "<u4") @ _INTERVAL_SECONDS for cell in cells]
            rows = rows.set_column(index, field.name, pa.array(seconds, pa.float64()))
    return rows


def _open(file: BinaryIO, reading: Reading) -> pq.ParquetFile:
    file.seek(-4, 2)
    if file.read() not in (b"PAR1", b"PARE"):
        raise InputError(f"{reading.name} is cut short: it lacks the footer of a Parquet file")
    return pq.ParquetFile(
        pa.PythonFile(file, mode="r"),
        pre_buffer=False,
        buffer_size=2**16,  # Without it, a column of a row group is read in one piece.
        coerce_int96_timestamp_unit="us",  # Nanoseconds overflow after the year 2262.
        page_checksum_verification=True,
    )
