"""JSON Lines files, whose strings are read as the cells of a CSV file are."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import MAX_NESTING
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.text_blocks import decode, peek_lines, peek_sample
from tnkf_stream.sources.rows.json_rows import batch_from_numbered, parse_object
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading, record_batch
from tnkf_stream.sources.spelling.cell_styles import PADDING, Style, default_style, find_styles
from tnkf_stream.sources.spelling.cells import read_column

_BLOCK_BYTES = 2**19
# Rows with few keys in common still make dense columns, so their number is bounded too.
_LINES_PER_CHUNK = 1024


def read_jsonl(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Yield the rows from `mark`, which holds a byte offset in the UTF-8 text and a line number."""
    lines = peek_sample(stream, reading, n_needed=1)[0].splitlines(keepends=True)
    n_skipped = reading.options.skip_lines or 0
    line = n_skipped + 1
    ragged, styles = _judge(_numbered(lines[n_skipped:][:_LINES_PER_CHUNK], line, reading), reading)
    stream.drop(sum(map(len, lines[:n_skipped])))
    if mark:
        stream.advance_to(mark["offset"])
        line = mark["line"]
    while data := peek_lines(stream, _BLOCK_BYTES, f"{reading.name} line {line}")[0]:
        lines = data.splitlines(keepends=True)
        for start in range(0, len(lines), _LINES_PER_CHUNK):
            some = lines[start : start + _LINES_PER_CHUNK]
            batch = batch_from_numbered(_numbered(some, line, reading), reading, ragged)
            columns = dict(zip(batch.rows.schema.names, batch.rows.columns, strict=True))
            for name, column in columns.items():
                style = styles.get(name) or default_style(name, reading)
                if column.type == pa.string() and style.kind != "verbatim":
                    columns[name] = read_column(name, column, style, batch.places, reading)
            batch = replace(batch, rows=record_batch(columns, batch.rows.num_rows))
            yield Chunk(batch, {"offset": stream.tell(), "line": line})
            stream.drop(sum(map(len, some)))
            line += len(some)


def _numbered(lines: Sequence[bytes], first: int, reading: Reading) -> list[tuple[int, str]]:
    texts = (
        (number, decode(line, number, reading).strip(PADDING))
        for number, line in enumerate(lines, first)
    )
    return [(number, text) for number, text in texts if text and not text.startswith(("```", "//"))]


def _judge(sample: list[tuple[int, str]], reading: Reading) -> tuple[set[str], dict[str, Style]]:
    """Return the lists to leave out, and the styles of the columns."""
    if sample and (sample[0][1] in ("{", "[") or sample[0][1].startswith("[{")):
        raise InputError(
            f"{reading.name} is one JSON document, not an object on each line: "
            f"convert it with jq -c '{'.' if sample[0][1] == '{' else '.[]'}'"
        )
    ragged = _ragged_lists([text for _, text in sample])
    for name in sorted(ragged):
        reading.notice(
            ("left out", name), f"left out column {quoted(name)}: its lists vary in length"
        )
    batch = batch_from_numbered(sample, reading, ragged)
    if len(batch.rejected) == len(sample) > 0:
        raise InputError(f"{batch.rejected[0].where}: {batch.rejected[0].reason}")
    columns = dict(zip(batch.rows.schema.names, batch.rows.columns, strict=True))
    texts = {name: column for name, column in columns.items() if column.type == pa.string()}
    styles = find_styles(texts, reading, ",")
    for name, column in columns.items():
        is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
        if is_number and default_style(name, reading).kind != "verbatim":
            styles[name] = Style("number", ".")
    return ragged, styles


def _ragged_lists(lines: Sequence[str]) -> set[str]:
    lengths: defaultdict[str, set[int]] = defaultdict(set)

    def visit(name: str, value: Any, depth: int) -> None:
        if isinstance(value, dict) and depth < MAX_NESTING:
            for key, part in value.items():
                visit(f"{name}.{key}" if depth else key, part, depth + 1)
        elif isinstance(value, list) and value:
            lengths[name].add(len(value))

    for line in lines:
        if "[" in line:
            with suppress(InputError):
                visit("", parse_object(line), 0)
    return {name for name, seen in lengths.items() if len(seen) > 1}
