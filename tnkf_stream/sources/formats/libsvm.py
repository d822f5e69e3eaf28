"""libsvm. River parses each line; this keeps the place, and goes on after a bad one."""

from dataclasses import replace
from typing import TextIO, cast

from river.stream import iter_libsvm

from tnkf_stream.errors import InputError
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.line_records import read_records
from tnkf_stream.sources.rows.json_rows import Flat, flatten_row
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading

LIBSVM_TARGET = "target"


def read_libsvm(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Name the features by their indices. One that a row lacks is missing there."""
    for chunk in read_records(stream, reading, mark, _parse_libsvm, comments=("#",)):
        rows = chunk.batch.rows
        order = sorted(rows.schema.names, key=lambda name: name == LIBSVM_TARGET)
        yield replace(chunk, batch=replace(chunk.batch, rows=rows.select(order)))


def _parse_libsvm(line: str) -> Flat:
    pairs = [part for part in line.partition("#")[0].split() if not part.startswith("qid:")]
    label = pairs.pop(0) if pairs and ":" not in pairs[0] else None
    if label and "," in label:
        raise InputError(f"{quoted(label)} is several labels, and a model learns one for each row")
    try:
        text = cast(TextIO, [" ".join(["0", *pairs])])
        features = dict(next(iter(iter_libsvm(text)))[0]) if pairs else {}
    except ValueError:
        raise InputError("not a label and index:value pairs") from None
    return flatten_row(features if label is None else features | {LIBSVM_TARGET: label})
