"""Splits lines into records, so that one stray quote spoils one row and not the rest."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from tnkf_stream.sources.rows.limits import MAX_COLUMNS, MAX_LINE_BYTES
from tnkf_stream.sources.spelling.markers import PADDING

# The csv module's own limit is for the whole process, and can only be raised.
csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))

OPEN_QUOTE = "a quote is never closed"

_MOST_LINES_IN_A_ROW = 10_000
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)";*(\s*)')


class Record(NamedTuple):
    """The cells of `lines[start:stop]`. With a `fault`, they could not be told apart."""

    start: int
    stop: int
    cells: list[str]
    fault: str | None = None


def split_records(
    lines: Sequence[str], delimiter: str, *, complete: bool, width: int | None = None
) -> Iterator[Record]:
    """Yield a record for each row, but none for a blank line. The lines keep their ends.

    Unless the lines are `complete`, a row that is still in quotes at their end is held back.
    A row of several lines must have `width` cells, or its opening quote is taken for a slip.

    >>> [each.cells for each in split_records(['a, "b\\n', 'c"\\n', "\\n"], ",", complete=True)]
    [['a', 'b\\nc']]
    """
    index = 0
    while index < len(lines):
        start, line = index, lines[index]
        index += 1
        if not line.strip(PADDING) or line.startswith("```"):
            continue
        if line.count(delimiter) > 2 * MAX_COLUMNS and '"' not in line and delimiter != " ":
            yield Record(start, index, line.split(delimiter, 2 * MAX_COLUMNS))
            continue
        cells, is_open = _cells(line, delimiter)
        if is_open:
            stop = _end_of_row(lines, index, delimiter)
            if stop is None and not complete and len(lines) - start < _MOST_LINES_IN_A_ROW:
                return
            if stop:
                cells, is_open = _cells("".join(lines[start:stop]), delimiter)
            if not stop or is_open or (width is not None and len(cells) < width):
                yield Record(start, index, [], OPEN_QUOTE)
                continue
            index = stop
        yield Record(start, index, cells)


def unwrapped(line: str) -> str:
    """Return what a line of one quoted cell holds, and any other line as it is."""
    match = _WRAPPED.fullmatch(line)
    return match[1].replace('""', '"') + match[2] if match else line


def _cells(text: str, delimiter: str) -> tuple[list[str], bool]:
    """Return the cells, and whether the text ends inside quotes."""
    text = text.rstrip("\r\n")
    if delimiter == " ":
        text = text.strip().replace("\t", " ")
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter), False
    reader = csv.reader((text, ""), delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num > 1
    except csv.Error:
        return [], True


def _end_of_row(lines: Sequence[str], index: int, delimiter: str) -> int | None:
    """Follow an open quote to the end of its row: 0 if it is a slip, None if the lines end."""
    for stop in range(index, min(len(lines), index + _MOST_LINES_IN_A_ROW)):
        if '"' not in lines[stop].replace('""', ""):
            continue
        if not _closing(delimiter).match(lines[stop].replace('""', "")):
            return 0
        if not _cells('"' + lines[stop], delimiter)[1]:
            return stop + 1
    return None


@cache
def _closing(delimiter: str) -> re.Pattern[str]:
    return re.compile(rf'[^"]*" *({re.escape(delimiter)}|[\r\n]|$)')
