"""Arrow IPC files (Feather) and streams."""

import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.flattening import flatten, ragged_lists
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading, rows_per_chunk

FILE_MAGIC = b"ARROW1"


def count_rows(path: Path) -> int | None:
    """Return the count where it takes no decoding."""
    with pa.memory_map(os.fsencode(path)) as file:
        reader = pa.ipc.open_file(file)
        return int(reader.count_rows()) if hasattr(reader, "count_rows") else None


def read_mapped(file: BinaryIO, reading: Reading, mark: Mark) -> Chunks:
    """Read a file or a stream on disk. Mapping lets one huge batch pass through little memory."""
    mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    source = pa.BufferReader(pa.py_buffer(mapped))

    def copy_out(rows: pa.RecordBatch) -> pa.RecordBatch:
        # Touching a mapped page that another program has cut off would kill this process.
        if mapped.size() < len(mapped):
            raise InputError(f"{reading.name} was cut short while it was being read")
        copies = []
        for column in _checked(rows).columns:
            copies.append(pa.concat_arrays([column]))
            if hasattr(mmap, "MADV_DONTNEED"):  # One touch can map megabytes around it.
                mapped.madvise(mmap.MADV_DONTNEED)
        return pa.RecordBatch.from_arrays(copies, schema=rows.schema) if copies else rows

    if mapped[: len(FILE_MAGIC)] != FILE_MAGIC:
        batches = _stream_batches(source, lambda: source.tell() < len(mapped), reading)
    elif mapped[-len(FILE_MAGIC) :] != FILE_MAGIC or len(mapped) <= 2 * len(FILE_MAGIC):
        raise InputError(f"{reading.name} is cut short: it lacks the footer of an Arrow file")
    else:
        reader = pa.ipc.open_file(source)
        if not reader.num_record_batches and _holds_rows(pa.py_buffer(mapped)):
            raise InputError(f"{reading.name} is damaged: its footer lists none of its batches")
        wanted = range(mark.get("batch", 0), reader.num_record_batches)
        batches = ((index, reader.get_batch(index)) for index in wanted)
    yield from _chunks(batches, copy_out, reading, mark)


def read_stream(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Read a stream from a pipe or a compressed file."""
    batches = _stream_batches(pa.PythonFile(stream, "r"), lambda: bool(stream.peek(1)), reading)
    yield from _chunks(batches, _checked, reading, mark)


def _stream_batches(
    source: pa.NativeFile, has_more: Callable[[], bool], reading: Reading
) -> Iterator[tuple[int, pa.RecordBatch]]:
    index = 0
    while has_more():  # Streams may follow one another, as `cat` leaves them.
        reader = pa.ipc.open_stream(source)
        end_of_batch = source.tell()
        for rows in reader:
            end_of_batch = source.tell()
            yield index, rows
            index += 1
        if source.tell() == end_of_batch:
            raise InputError(
                f"{reading.name} is cut short: its Arrow stream stops after {index:,} batches "
                "with no end marker (its writer died, or was never closed)"
            )


def _chunks(
    batches: Iterable[tuple[int, pa.RecordBatch]],
    prepare: Callable[[pa.RecordBatch], pa.RecordBatch],
    reading: Reading,
    mark: Mark,
) -> Chunks:
    first_batch, offset = mark.get("batch", 0), mark.get("offset", 0)
    row, ragged = mark.get("row", 0), mark.get("ragged")
    for index, whole in batches:
        if index < first_batch:
            continue
        whole.validate()
        size = rows_per_chunk(
            whole.num_columns, whole.get_total_buffer_size() / max(whole.num_rows, 1)
        )
        for start in range(offset, whole.num_rows, size):
            rows = prepare(whole.slice(start, size))
            if ragged is None:
                ragged = ragged_lists(rows)
            places = reading.places("row", np.arange(rows.num_rows) + row + 1)
            batch = Batch(flatten(rows, reading, ragged), places=places)
            yield Chunk(batch, {"batch": index, "offset": start, "row": row, "ragged": ragged})
            row += rows.num_rows
        offset = 0


def _holds_rows(file: pa.Buffer) -> bool:
    """Look at the stream inside a file, which not every writer leaves readable by itself."""
    try:
        return any(rows.num_rows for rows in pa.ipc.open_stream(file[8:]))
    except (OSError, pa.ArrowInvalid):
        return False


def _checked(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Check offsets and indices, which Arrow would follow blindly. Any plain value will do."""
    for column in rows.columns:
        if not (pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type)):
            column.validate(full=True)
    return rows
