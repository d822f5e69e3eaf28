"""The bytes of a file or a pipe, with a look ahead, and their decompression."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO

import pyarrow as pa

from tnkf_stream.errors import InputError

PIECE_BYTES = 2**16
# What a slow pipe has sent is passed on after this long, rather than wait for a full block.
PAUSE_SECONDS = 0.5

_CODECS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x50\x2a\x4d\x18": "zstd",  # The frame that pzstd puts first.
    b"\x04\x22\x4d\x18": "lz4",
    **{b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)},
}

# Returns some bytes, b"" at the end, or None where a pipe has paused.
Pull = Callable[[], bytes | None]


class ByteStream:
    """Reads on from `pull`. `file`, where given, is what `pull` reads, and can seek."""

    closed = False  # pyarrow asks this of a file.

    def __init__(self, pull: Pull, file: BinaryIO | None = None) -> None:
        self.file = file
        self._pull = pull
        self._buffer = bytearray()
        self._offset = 0
        self._ended = False

    @classmethod
    def of_file(cls, file: BinaryIO) -> "ByteStream":
        return cls(lambda: file.read(PIECE_BYTES), file)

    @classmethod
    def of_pieces(cls, pieces: Iterator[bytes]) -> "ByteStream":
        """Join pieces, of which none may be empty."""
        return cls(lambda: next(pieces, b""))

    def peek(self, size: int, enough: Callable[[bytearray], bool] | None = None) -> bytes:
        """Look at `size` bytes: fewer at the end, or where a pipe pauses after `enough`."""
        while len(self._buffer) < size and not self._ended:
            piece = self._pull()
            if piece is None:
                if enough is not None and enough(self._buffer):
                    break
            else:
                self._buffer += piece
                self._ended = not piece
        with memoryview(self._buffer) as view:
            return bytes(view[:size])

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self.drop(len(data))
        return data

    def read_some(self) -> bytes | None:
        """Read as a `Pull` does."""
        if self._buffer or self._ended:
            return self.read(len(self._buffer))
        piece = self._pull()
        self._offset += len(piece or b"")
        self._ended = piece == b""
        return piece

    def drop(self, size: int) -> None:
        """Pass over bytes that `peek` has shown."""
        del self._buffer[:size]
        self._offset += size

    def ends_within(self, size: int) -> bool:
        """Say whether the stream is known to hold no more than `size` further bytes."""
        return self._ended and len(self._buffer) <= size

    def tell(self) -> int:
        return self._offset

    def advance_to(self, offset: int) -> None:
        if self.file is not None and offset != self._offset:
            self._offset, self._ended = self.file.seek(offset), False
            self._buffer.clear()
        while self._offset < offset and self.read(min(offset - self._offset, 16 * PIECE_BYTES)):
            pass

    def close(self) -> None:
        """Leave the file to whoever opened it. pyarrow calls this."""


class Pipe:
    """Pulls from a stream that may block for ever, in a way that can be called off."""

    def __init__(self, connect: Callable[[], BinaryIO], stop: threading.Event) -> None:
        self._pieces: queue.Queue[bytes | OSError] = queue.Queue(maxsize=4)
        self._stop = stop
        self._pause_at, self._silent = math.inf, True
        self._thread = threading.Thread(
            target=self._pump, args=(connect,), name="tnkf-pipe", daemon=True
        )

    def pull(self) -> bytes | None:
        if self._thread.ident is None:
            self._thread.start()
        while not self._stop.is_set():
            if self._pieces.empty() and time.monotonic() >= self._pause_at:
                self._pause_at = time.monotonic() + 0.02
                self._silent = True
                return None
            with suppress(queue.Empty):
                piece = self._pieces.get(timeout=0.05)
                if isinstance(piece, OSError):
                    raise piece
                if self._silent:
                    self._pause_at, self._silent = time.monotonic() + PAUSE_SECONDS, False
                return piece
        raise InputError("the input was closed")

    def _pump(self, connect: Callable[[], BinaryIO]) -> None:
        try:
            with connect() as stream:  # Opening a FIFO blocks until it has a writer.
                read = getattr(stream, "read1", stream.read)
                while self._hand_over(piece := read(PIECE_BYTES)) and piece:
                    pass
        except OSError as error:
            self._hand_over(error)

    def _hand_over(self, piece: bytes | OSError) -> bool:
        while not self._stop.is_set():
            with suppress(queue.Full):
                self._pieces.put(piece, timeout=0.1)
                return True
        return False


def decompressed(stream: ByteStream) -> ByteStream:
    """Undo whatever compression the first bytes show."""
    head = stream.peek(10, lambda seen: b"\n" in seen)
    for magic, codec in _CODECS.items():
        if head.startswith(magic):
            inflated = pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec)
            return ByteStream(lambda: inflated.read(PIECE_BYTES))  # noqa: B023 (it returns at once)
    return stream
