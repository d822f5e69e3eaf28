"""Arrow IPC streams from a peer that is not trusted.

pyarrow allocates whatever a message claims, and takes a stream that was cut for a whole one. So
each message is framed and measured here, and only then handed over.
"""

import io
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.notices import first_line

CONTINUATION = b"\xff\xff\xff\xff"
MAX_HEADER_BYTES = 4 << 20
MAX_MESSAGE_BYTES = 64 << 20
MAX_CELLS = 16_000_000

# From Arrow's Message.fbs: the kinds of message, and the slots of the tables that are read here.
_SCHEMA, _DICTIONARY, _RECORD_BATCH = 1, 2, 3
_KIND, _HEADER, _BODY_LENGTH = 1, 2, 3
_LENGTH, _NODES, _BUFFERS, _COMPRESSION = 0, 1, 2, 3
_DICTIONARY_ID, _DICTIONARY_DATA, _IS_DELTA = 0, 1, 2


def read_stream(take: Callable[[int], bytes]) -> Iterator[tuple[pa.RecordBatch, Any]]:
    """Yield the batches of one stream, each with its custom metadata or None.

    `take(n)` returns n bytes, or fewer at the end of the input. A stream may end after any
    message, as Arrow allows; one that ends inside a message is an InputError.
    """
    feed, reader = _Feed(), None
    dictionaries: dict[int, int] = {}
    try:
        while (header := _read_header(take)) is not None:
            message = _Table.root(header)
            kind, length = message.number(_KIND, "<B"), message.number(_BODY_LENGTH, "<q")
            _check_size(length, "an Arrow message")
            body = _exactly(take, length)
            if (kind == _SCHEMA) != (reader is None) or not _SCHEMA <= kind <= _RECORD_BATCH:
                raise InputError("an Arrow stream must be one schema, then batches")
            if kind == _DICTIONARY:
                _count_dictionary(message.table(_HEADER), body, dictionaries)
            elif kind == _RECORD_BATCH:
                _opened_size(message.table(_HEADER), body)
            feed.add(CONTINUATION, struct.pack("<i", len(header)), header, body)
            if reader is None:
                reader = pa.ipc.open_stream(feed)
            elif kind == _RECORD_BATCH:
                batch, metadata = reader.read_next_batch_with_custom_metadata()
                batch.validate(full=True)
                _check_size(plain_size(batch), "a decoded Arrow batch")
                yield batch, metadata
    except (InputError, ConnectionError, TimeoutError):
        raise
    except (pa.ArrowException, struct.error, OSError, ValueError, StopIteration) as error:
        raise InputError(f"the Arrow stream is damaged: {first_line(error)}") from None


def write_stream(batch: pa.RecordBatch, metadata: dict[str, str] | None = None) -> bytes:
    """Encode one batch as a whole stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch, custom_metadata=metadata)
    encoded: bytes = sink.getvalue().to_pybytes()
    return encoded


def plain_size(batch: pa.RecordBatch) -> int:
    """Return at most how many bytes a batch has, once the values its rows share are copied out."""
    return sum(map(_plain_size, batch.columns))


class _Feed:
    """The file that pyarrow reads. It holds only messages that have been checked."""

    closed = False

    def __init__(self) -> None:
        self._unread = io.BytesIO()

    def add(self, *parts: bytes) -> None:
        unread = self._unread.read()
        _check_size(len(unread), "a run of Arrow dictionaries")
        self._unread = io.BytesIO(b"".join([unread, *parts]))

    def read(self, size: int = -1) -> bytes:
        return self._unread.read(size)

    def close(self) -> None:
        pass


class _Table:
    """A table in a FlatBuffer. Reading outside the buffer raises struct.error."""

    def __init__(self, data: bytes, start: int) -> None:
        self._data, self._start = data, start
        self._slots = start - self._read("<i", start)

    @classmethod
    def root(cls, data: bytes) -> "_Table":
        return cls(data, struct.unpack_from("<I", data)[0])

    def has(self, slot: int) -> bool:
        return self._offset(slot) != 0

    def number(self, slot: int, layout: str) -> int:
        return self._read(layout, self._start + self._offset(slot)) if self.has(slot) else 0

    def table(self, slot: int) -> "_Table":
        return _Table(self._data, self._follow(slot))

    def pairs(self, slot: int) -> list[tuple[int, ...]]:
        """Read a vector of structs that hold two 64-bit integers each."""
        if not self.has(slot):
            return []
        start = self._follow(slot) + 4
        end = start + 16 * self._read("<I", start - 4)
        return list(struct.iter_unpack("<qq", self._data[start:end]))

    def _follow(self, slot: int) -> int:
        place = self._start + self._offset(slot)
        return place + self._read("<I", place)

    def _offset(self, slot: int) -> int:
        entry = 4 + 2 * slot
        return self._read("<H", self._slots + entry) if entry < self._read("<H", self._slots) else 0

    def _read(self, layout: str, place: int) -> int:
        if place < 0:
            raise struct.error("an offset points before the message")
        return int(struct.unpack_from(layout, self._data, place)[0])


def _read_header(take: Callable[[int], bytes]) -> bytes | None:
    marker = take(4)
    if not marker:
        return None
    if not CONTINUATION.startswith(marker):
        raise InputError("the Arrow stream is damaged: a message does not start with its marker")
    (length,) = struct.unpack("<I", _exactly(take, 4))
    if length > MAX_HEADER_BYTES:
        raise InputError(f"an Arrow header is past the limit of {MAX_HEADER_BYTES >> 20} MiB")
    return _exactly(take, length) if length else None


def _exactly(take: Callable[[int], bytes], size: int) -> bytes:
    if len(data := take(size)) < size:
        raise InputError("the Arrow stream was cut off in the middle of a message")
    return data


def _check_size(size: int, what: str) -> None:
    if not 0 <= size <= MAX_MESSAGE_BYTES:
        raise InputError(
            f"{what} of {size:,} bytes is past the limit of {MAX_MESSAGE_BYTES >> 20} MiB: "
            "write smaller batches"
        )


def _opened_size(batch: _Table, body: bytes) -> int:
    """Check a batch's size once it is decompressed, and return it."""
    # A column of nulls takes no bytes, however long it claims to be.
    cells = sum(abs(length) for length, _ in batch.pairs(_NODES))
    if max(cells, batch.number(_LENGTH, "<q")) > MAX_CELLS:
        raise InputError(f"an Arrow batch has more than {MAX_CELLS:,} cells: write smaller batches")
    size, compressed = 0, batch.has(_COMPRESSION)
    for offset, length in batch.pairs(_BUFFERS):
        if offset < 0 or length < 0 or offset + length > len(body):
            raise InputError("the Arrow stream is damaged: a buffer lies outside its message")
        # A compressed buffer starts with its full length, which is −1 if it was left as it is.
        opened = struct.unpack_from("<q", body, offset)[0] if compressed and length else -1
        size += length if opened < 0 else opened
    _check_size(size, "a decompressed Arrow message")
    return size


def _count_dictionary(message: _Table, body: bytes, sizes: dict[int, int]) -> None:
    """Keep track of the dictionaries that the reader holds, as deltas add up."""
    key = message.number(_DICTIONARY_ID, "<q")
    before = sizes.get(key, 0) if message.number(_IS_DELTA, "<B") else 0
    sizes[key] = before + _opened_size(message.table(_DICTIONARY_DATA), body)
    _check_size(sum(sizes.values()), "a set of Arrow dictionaries")


def _plain_size(array: pa.Array) -> int:
    kind, types = array.type, pa.types
    if isinstance(array, pa.ExtensionArray):
        return _plain_size(array.storage)
    if len(array) == 0:
        return 0
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return int(_value_sizes(array).sum())
    if types.is_dictionary(kind):
        used = array.indices.drop_null().to_numpy()
        return int(_value_sizes(array.dictionary)[used].sum())
    if types.is_run_end_encoded(kind):
        runs = np.diff(array.run_ends.to_numpy(), prepend=0)
        return int(_value_sizes(array.values)[: len(runs)].astype(float) @ runs)
    if types.is_struct(kind) or types.is_union(kind):
        return sum(_plain_size(array.field(index)) for index in range(kind.num_fields))
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return len(array) * _plain_size(array.values)
    return _plain_size(array.values) if types.is_nested(kind) else int(array.nbytes)


def _value_sizes(array: pa.Array) -> np.ndarray[Any, np.dtype[np.int64]]:
    """Return a bound on the size of each value, in bytes."""
    kind, types, count = array.type, pa.types, len(array)
    if count and (types.is_string_view(kind) or types.is_binary_view(kind)):
        return np.frombuffer(array.buffers()[1], "<u4", 4 * count)[::4].astype(np.int64)
    for layout, kinds in (
        ("<i4", (pa.string(), pa.binary())),
        ("<i8", (pa.large_string(), pa.large_binary())),
    ):
        if count and kind in kinds:
            return np.diff(np.frombuffer(array.buffers()[1], layout, count + 1)).astype(np.int64)
    nested = types.is_nested(kind) or isinstance(array, pa.ExtensionArray)
    return np.full(count, _plain_size(array) if nested else array.nbytes // max(count, 1))
