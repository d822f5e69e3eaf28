"""From a broker's messages to batches of rows."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.json_rows import Flat, batch_from_parsed, flatten_row, parse_object
from tnkf_stream.sources.rows.limits import MAX_LINE_BYTES
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.wire import BATCH_ROWS

# Where a row stood, with its cells or the reason why it has none.
Placed = tuple[str, Flat | str]

# A schema registry's serialisers put a zero and the schema's number before the value.
_REGISTRY_BYTES = 5
_AVRO_MAGIC = (b"Obj\x01", b"\xc3\x01")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_SEND_JSON = "which cannot be read: send JSON"


def rows_of(payload: bytes, where: str) -> list[Placed]:
    """Read a JSON object or a list of them. An empty message is a deletion, and has no row.

    >>> rows_of(b'[{"x": 1}, 2]', "here")
    [('here item 1', {'x': 1}), ('here item 2', 'a row must be an object of features, not int')]
    """
    if not payload.strip():
        return []
    try:
        value = _parse(payload)
    except InputError as error:
        return [(where, str(error))]
    if isinstance(value, list):
        return [(f"{where} item {place}", _flat(row)) for place, row in enumerate(value, 1)]
    return [(where, _flat(value))]


def bare_number(payload: bytes) -> float | None:
    with suppress(ValueError):
        if len(payload) < 100 and b"_" not in payload and math.isfinite(number := float(payload)):
            return number
    return None


def batches_of(rows: Iterable[Placed]) -> Iterator[Batch]:
    rows = iter(rows)
    while some := list(islice(rows, BATCH_ROWS)):
        batch = batch_from_parsed([(0, row) for _, row in some], Reading(""))
        rejected = tuple(replace(row, where=some[row.index][0]) for row in batch.rejected)
        yield Batch(batch.rows, rejected, pa.array([where for where, _ in some], pa.string()))


def _flat(row: Any) -> Flat | str:
    try:
        return flatten_row(row)
    except InputError as error:
        return str(error)


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_LINE_BYTES:
        raise InputError(f"longer than {MAX_LINE_BYTES >> 20} MiB, which is the limit")
    is_framed = payload[0] == 0 and len(payload) > _REGISTRY_BYTES
    text = payload[_REGISTRY_BYTES:] if is_framed else payload
    with suppress(ValueError, RecursionError):
        value = json.loads(text.decode().removeprefix("\ufeff"))
        if isinstance(value, dict | list):
            return value
    if is_framed:
        schema = int.from_bytes(payload[1:_REGISTRY_BYTES])
        raise InputError(f"Avro or Protobuf under a registry's schema {schema}, {_SEND_JSON}")
    if payload.startswith(_AVRO_MAGIC):
        raise InputError(f"Avro, {_SEND_JSON}")
    is_binary = _CONTROL.search(payload) or "\ufffd" in payload.decode(errors="replace")
    if is_binary and not payload.startswith((b'{"', b"[{")):
        raise InputError(f"binary data such as Avro or Protobuf, {_SEND_JSON}")
    return parse_object(payload)  # It words the fault as for a line of a file.
