"""Formats with a record on each line, which a function turns into a dict."""

from collections.abc import Callable, Iterator, Sequence

from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.text_blocks import decode, peek_lines
from tnkf_stream.sources.rows.json_rows import Flat, Parsed, batch_from_parsed, parse_each
from tnkf_stream.sources.rows.limits import MAX_COLUMNS
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading
from tnkf_stream.sources.spelling.markers import PADDING

_BLOCK_BYTES = 2**19
# Rows with few keys in common still make dense columns, so both sides are bounded.
LINES_PER_CHUNK = 1024
_COLUMNS_PER_CHUNK = MAX_COLUMNS // 4


def read_records(
    stream: ByteStream,
    reading: Reading,
    mark: Mark,
    parse: Callable[[str], Flat],
    *,
    comments: tuple[str, ...],
    first_line: int = 1,
    unit: str = "line",
) -> Chunks:
    """Yield the rows from `mark`, which holds a byte offset in the UTF-8 text and a line number.

    A line for which `parse` raises InputError is a rejected row.
    """
    line = mark.get("line", first_line)
    stream.advance_to(mark.get("offset", stream.tell()))
    while data := peek_lines(stream, _BLOCK_BYTES, f"{reading.name} line {line}")[0]:
        lines = data.splitlines(keepends=True)
        for start in range(0, len(lines), LINES_PER_CHUNK):
            some = lines[start : start + LINES_PER_CHUNK]
            parsed = parse_each(numbered(some, line, reading, comments), parse)
            first = line
            for run in _narrow_runs(parsed):
                batch = batch_from_parsed(run, reading, unit)
                yield Chunk(batch, {"offset": stream.tell(), "line": line}, sample=batch.rows)
                stream.drop(sum(map(len, some[line - first : run[-1][0] + 1 - first])))
                line = run[-1][0] + 1
            stream.drop(sum(map(len, some[line - first :])))
            line = first + len(some)


def numbered(
    lines: Sequence[bytes], first: int, reading: Reading, comments: tuple[str, ...]
) -> list[tuple[int, str]]:
    """Decode the lines that hold a record, and give each its number."""
    texts = (
        (number, decode(line, number, reading).strip(PADDING))
        for number, line in enumerate(lines, first)
    )
    return [(number, text) for number, text in texts if text and not text.startswith(comments)]


def _narrow_runs(parsed: list[Parsed]) -> Iterator[list[Parsed]]:
    start, names = 0, set[str]()
    for index, (_, row) in enumerate(parsed):
        if isinstance(row, dict) and not names.issuperset(row):
            if names and len(names) + len(row.keys() - names) > _COLUMNS_PER_CHUNK:
                yield parsed[start:index]
                start, names = index, set()
            names.update(row)
    if parsed:
        yield parsed[start:]
