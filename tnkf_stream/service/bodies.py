"""Reading a request's body within limits."""

import asyncio
import io
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, TypeAdapter, ValidationError
from starlette.requests import ClientDisconnect, Request

from tnkf_stream.notices import first_line
from tnkf_stream.service.backends import Refusal
from tnkf_stream.sources.sockets.messages import first_fault
from tnkf_stream.sources.sockets.wire_arrow import CONTINUATION, plain_size, read_stream

JSON = "application/json"
ARROW = "application/vnd.apache.arrow.stream"
ARROW_FILE = "application/vnd.apache.arrow.file"
MAX_BODY_BYTES = 16 << 20
MAX_ROWS = 100_000
MAX_DECODED_BYTES = 64 << 20
BODY_SECONDS = 30.0

_FILE_MAGIC = b"ARROW1\0\0"

Shape = TypeVar("Shape", bound=BaseModel)


def media_type(request: Request, *allowed: str) -> str:
    """A browser sends neither of our types to another origin without first asking leave."""
    found = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if found not in allowed:
        raise Refusal(415, f"send the header `content-type: {'` or `'.join(allowed)}`")
    return found


async def read_body(request: Request) -> bytes:
    size, chunks = 0, []
    _check_size(int(request.headers.get("content-length", 0)))
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                _check_size(size := size + len(chunk))
                chunks.append(chunk)
    except (TimeoutError, ClientDisconnect):
        raise Refusal(408, f"the body did not arrive within {BODY_SECONDS:g} s") from None
    return b"".join(chunks)


class OneOrMany(Generic[Shape]):
    """Parses a JSON object of some shape, or a list of them."""

    def __init__(self, shape: type[Shape], example: str) -> None:
        self._shape, self._example = shape, example
        self._many = TypeAdapter(list[shape])  # type: ignore[valid-type]

    def parse(self, body: bytes) -> tuple[list[Shape], bool]:
        """Return the objects, and whether they came as a list."""
        body = body.removeprefix(b"\xef\xbb\xbf").lstrip()
        try:
            if not body.startswith(b"["):
                return [self._shape.model_validate_json(body)], False
            items: list[Shape] = self._many.validate_json(body)
        except ValidationError as error:
            raise Refusal(400, f"{first_fault(error)}; send {self._example} or a list") from None
        _check_rows(len(items))
        return items, True


def parse_arrow(body: bytes) -> pa.RecordBatch:
    """Read an Arrow IPC stream, or the stream inside an Arrow file, as one batch."""
    if body.startswith(_FILE_MAGIC):
        body = _stream_of_file(body)
    if not body.startswith(CONTINUATION):
        raise Refusal(400, "the body is not an Arrow IPC stream")
    batches, rows, size = [], 0, 0
    for batch, _ in read_stream(io.BytesIO(body).read):
        _check_rows(rows := rows + batch.num_rows)
        if (size := size + plain_size(batch)) > MAX_DECODED_BYTES:
            raise Refusal(413, f"the rows are past the limit of {MAX_DECODED_BYTES >> 20} MiB")
        batches.append(batch)
    return pa.concat_batches(batches) if batches else pa.record_batch({})


def _stream_of_file(body: bytes) -> bytes:
    """Put a file's messages in a stream's order, without decoding any, so that limits still hold.

    Only the footer's schema is dependable: polars writes the first without its frame, and may
    write dictionaries after the batches that use them.
    """
    words = np.frombuffer(body, "<i4", len(body) // 4)
    first = 4 * int(np.argmax(words == -1))  # The marker that starts each framed message.
    try:
        schema = pa.ipc.open_file(body).schema.serialize()
        framed = pa.ipc.MessageReader.open_stream(pa.py_buffer(body)[first:]) if first else ()
        messages = [message for message in framed if message.type != "schema"]
        messages.sort(key=lambda message: message.type != "dictionary")
        return b"".join([schema, *(message.serialize() for message in messages)])
    except (pa.ArrowException, OSError, ValueError) as error:
        raise Refusal(400, f"the Arrow file is damaged: {first_line(error)}") from None


def _check_size(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise Refusal(413, f"the body is past the limit of {MAX_BODY_BYTES >> 20} MiB")


def _check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise Refusal(413, f"a request may hold at most {MAX_ROWS:,} rows")
