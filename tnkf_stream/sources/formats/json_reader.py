"""JSON Lines, and JSON that holds an array of objects or spreads its objects over lines."""

import codecs
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import MAX_NESTING
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.byte_streams import PIECE_BYTES, ByteStream
from tnkf_stream.sources.formats.line_records import LINES_PER_CHUNK, numbered, read_records
from tnkf_stream.sources.formats.text_blocks import peek_sample
from tnkf_stream.sources.rows.json_rows import (
    Flat,
    batch_from_parsed,
    flatten_row,
    parse_each,
    parse_object,
)
from tnkf_stream.sources.rows.limits import MAX_LINE_BYTES
from tnkf_stream.sources.rows.reading import Chunks, Mark, Reading

_COMMENTS = ("```", "//")
_DOCUMENT = re.compile(rb"\s*(\[\s*(\{|\]\s*$)|\{[ \t]*[\r\n])")
_BETWEEN_RECORDS = re.compile(r"[\s,]*")


def read_json(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    unit = "line"
    if _DOCUMENT.match(stream.peek(1024, lambda seen: len(seen.split()) > 1 or b"}" in seen)):
        stream, unit = ByteStream.of_pieces(_as_lines(stream, reading.name)), "record"
    lines = peek_sample(stream, reading, n_needed=1)[0].splitlines(keepends=True)
    n_skipped = reading.options.skip_lines or 0
    sample = numbered(lines[n_skipped:][:LINES_PER_CHUNK], n_skipped + 1, reading, _COMMENTS)
    if len(sample) == 1:
        _refuse_whole_table(sample[0][1], reading.name)
    ragged = _ragged_lists([text for _, text in sample])
    for name in sorted(ragged):
        reading.notice(
            ("left out", name), f"left out column {quoted(name)}: its lists vary in length"
        )

    def parse(line: str) -> Flat:
        return flatten_row(parse_object(line), ragged)

    first = batch_from_parsed(parse_each(sample, parse), reading, unit)
    if len(first.rejected) == len(sample) > 0:
        raise InputError(f"{first.rejected[0].where}: {first.rejected[0].reason}")
    stream.drop(sum(map(len, lines[:n_skipped])))
    for chunk in read_records(
        stream, reading, mark, parse, comments=_COMMENTS, first_line=n_skipped + 1, unit=unit
    ):
        yield replace(chunk, sample=first.rows)


def _as_lines(stream: ByteStream, name: str) -> Iterator[bytes]:
    """Put each item of an array, or each of several objects, on a line of its own."""
    decoder, utf8 = json.JSONDecoder(), codecs.getincrementaldecoder("utf-8")("surrogateescape")
    text, at, count, is_open = "", 0, 0, False
    while True:
        piece = stream.read(max(PIECE_BYTES, len(text) - at))
        text, at = text[at:] + utf8.decode(piece, final=not piece), 0
        while (gap := _BETWEEN_RECORDS.match(text, at)) and (at := gap.end()) < len(text):
            if text[at] == ("]" if is_open else "["):
                at, is_open = at + 1, not is_open
                continue
            try:
                end = decoder.raw_decode(text, at)[1]
            except (ValueError, RecursionError):
                end = None
            if end in (None, len(text)) and piece and len(text) - at <= MAX_LINE_BYTES:
                break  # The rest of it may be in the next piece.
            if end is None:
                raise InputError(f"{name} record {count + 1} is not JSON, or is past 16 MiB")
            line = text[at:end].replace("\n", " ").replace("\r", " ") + "\n"
            yield line.encode(errors="surrogateescape")
            at, count = end, count + 1
        if not piece:
            if is_open:
                raise InputError(f"{name} is cut short: its JSON array is never closed")
            return


def _refuse_whole_table(line: str, name: str) -> None:
    """One object that holds a table would pass for a single wide row."""
    try:
        parts = list(parse_object(line).values())
    except InputError:
        return
    by_index = all(
        isinstance(part, dict)
        and len(part) > 1
        and all(key.isdigit() for key in part)
        and part.keys() == parts[0].keys()
        for part in parts
    )
    has_rows = (
        ".json" in name.lower()
        and ".jsonl" not in name.lower()
        and any(
            isinstance(part, list) and len(part) > 1 and isinstance(part[0], dict | list)
            for part in parts
        )
    )
    if parts and (by_index or has_rows):
        raise InputError(
            f"{name} holds a whole table in one JSON object: write an object for each row, as "
            'pandas does with to_json(orient="records", lines=True)'
        )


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
