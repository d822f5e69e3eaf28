"""From the bytes of one connection to batches of rows."""

import re
from collections.abc import Callable, Iterator

import pyarrow as pa
from pydantic import ValidationError

from tnkf_stream.errors import InputError
from tnkf_stream.notices import first_line
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.flattening import flatten
from tnkf_stream.sources.rows.json_rows import batch_from_lines
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.messages import FIRST_ROW_KEY, HELLO_KEY, Hello, first_fault
from tnkf_stream.sources.sockets.wire_arrow import CONTINUATION, read_stream

CHUNK_BYTES = 256 << 10
MAX_LINE_BYTES = 1 << 20
# Rows are spread over columns this many at a time, which bounds what a few wide ones can cost.
BATCH_ROWS = 1024

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_HELLO = re.compile(rb'\s*\{.*"%b"\s*:' % HELLO_KEY.encode())
# A page in a browser can send these to any port, with rows of its own choosing inside.
_OTHER_PROTOCOL = re.compile(rb"[A-Z]{3,20} [/*]|[\x00-\x08\x0e-\x1f]|PAR1|ARROW1|\x28\xb5")


class BadGreeting(InputError):
    """The peer speaks another protocol, or its hello is wrong."""


class Wire:
    """Reads a hello, if there is one, and then Arrow IPC streams or JSON Lines.

    `receive` returns some bytes, or none at the end. It is never called while a whole row is at
    hand, so a lone row does not wait for the next.

    >>> chunks = iter([b'{"x": 1, "y"', b': 2}\\n', b""])
    >>> wire = Wire(lambda: next(chunks), "feed")
    >>> [(batch.rows.to_pylist(), first_row) for batch, first_row in wire.batches(wire.hello())]
    [([{'x': 1, 'y': 2}], 0)]
    """

    def __init__(self, receive: Callable[[], bytes], name: str) -> None:
        self._receive, self._name = receive, name
        self._buffer = bytearray()
        self._ended = False
        self._next_line = 1

    def peek(self, size: int) -> bytes:
        """Return the next `size` bytes without using them up. There are fewer only at the end."""
        while len(self._buffer) < size and self._fill():
            pass
        return bytes(self._buffer[:size])

    def hello(self) -> Hello | None:
        if self.peek(1) == CONTINUATION[:1]:
            return None
        line = bytes(self._buffer[: self._line_end(first=True)])
        if not _HELLO.match(line.removeprefix(_BYTE_ORDER_MARK)):
            return None
        del self._buffer[: len(line)]
        self._next_line += 1
        try:
            return Hello.model_validate_json(line.removeprefix(_BYTE_ORDER_MARK))
        except ValidationError as error:
            raise BadGreeting(f"bad hello: {first_fault(error)}") from None

    def batches(self, hello: Hello | None) -> Iterator[tuple[Batch, int]]:
        """Yield each batch with the number of its first row. A bad line counts as a row."""
        number = 0 if hello is None else hello.first_row
        if self.peek(1) == CONTINUATION[:1]:
            yield from self._arrow_batches(number)
            return
        for batch in self._json_batches(numbered=hello is not None and hello.producer is not None):
            yield batch, number
            number += batch.rows.num_rows

    def _arrow_batches(self, number: int) -> Iterator[tuple[Batch, int]]:
        reading = Reading(self._name)
        while self.peek(1):  # One stream may follow another, with other columns.
            for rows, metadata in read_stream(self._take):
                if metadata is not None and (stated := metadata.get(FIRST_ROW_KEY)) is not None:
                    if not (stated.isdigit() and len(stated) <= 18):
                        raise InputError(f"{FIRST_ROW_KEY} must be a whole number, 0 or more")
                    number = int(stated)
                for flat in flat_parts(rows, reading):
                    yield Batch(flat), number
                    number += flat.num_rows

    def _json_batches(self, *, numbered: bool) -> Iterator[Batch]:
        while end := self._line_end(first=self._next_line == 1):
            whole = self._buffer[end - 1] == ord("\n")
            end = max(end, self._buffer.rfind(b"\n") + 1)
            lines = self._take(end).removesuffix(b"\n").split(b"\n")
            for start in range(0, len(lines), BATCH_ROWS):
                part = lines[start : start + BATCH_ROWS]
                batch = batch_from_lines(part, self._name, self._next_line)
                self._next_line += len(part)
                # Counting half a line as a row would drop the whole one when it is sent again.
                if numbered and batch.rejected and not whole:
                    raise InputError("the last line was cut off")
                if batch.rows.num_rows:
                    yield batch

    def _line_end(self, *, first: bool) -> int:
        """Wait for a whole line or the end, and return how many bytes that is."""
        searched = 0
        while True:
            if first and _OTHER_PROTOCOL.match(self._buffer):
                raise BadGreeting("this socket takes an Arrow IPC stream or JSON Lines")
            end = self._buffer.find(b"\n", searched) + 1
            searched = len(self._buffer)
            if (end - 1 if end else searched) > MAX_LINE_BYTES:
                raise InputError(f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
            if end or not self._fill():
                return end or searched

    def _take(self, size: int) -> bytes:
        taken = self.peek(size)
        del self._buffer[:size]
        return taken

    def _fill(self) -> bool:
        if not self._ended:
            received = self._receive()
            self._buffer += received
            self._ended = not received
        return not self._ended


def flat_parts(rows: pa.RecordBatch, reading: Reading) -> Iterator[pa.RecordBatch]:
    """Yield a peer's rows as flat batches of at most BATCH_ROWS, or raise InputError."""
    for start in range(0, rows.num_rows, BATCH_ROWS):
        try:
            flat = flatten(rows.slice(start, BATCH_ROWS), reading)
        except InputError:
            raise
        except (pa.ArrowException, ValueError, KeyError, OverflowError) as error:
            raise InputError(f"the Arrow batch cannot be used: {first_line(error)}") from None
        yield flat
