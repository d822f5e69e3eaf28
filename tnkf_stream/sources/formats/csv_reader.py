"""CSV and its kin, a block of lines at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from tnkf_stream.errors import InputError
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.formats.csv_layout import Layout, find_layout
from tnkf_stream.sources.formats.csv_records import split_records, unwrapped
from tnkf_stream.sources.formats.text_blocks import decode, peek_lines, peek_sample
from tnkf_stream.sources.rows.batch import Batch, Rejected
from tnkf_stream.sources.rows.column_types import exact_integers
from tnkf_stream.sources.rows.conventions import Conventions, TextLayout
from tnkf_stream.sources.rows.limits import MAX_LINE_BYTES
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading, record_batch
from tnkf_stream.sources.spelling.markers import PADDING

_BLOCK_BYTES = 2**18
# A bad row of two bytes still takes a null in every column.
_MOST_CELLS = 2**21
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|totaal|totale", re.IGNORECASE)


@dataclass
class _Block:
    """Rows of raw text, the line of each, and how much of the input they used."""

    columns: list[pa.Array]
    line_numbers: Sequence[int]
    n_bytes: int
    n_lines: int
    faults: dict[int, str] = field(default_factory=dict)


def read_csv(stream: ByteStream, reading: Reading, mark: Mark, *, tabs: bool) -> Chunks:
    """Yield the rows from `mark`, which holds a byte offset in the UTF-8 text and a line number."""
    if "conventions" in mark and reading.options.known is None:
        # The header must be the one that was found before, also by another release.
        before = Conventions.from_state(mark["conventions"])
        reading = replace(reading, options=replace(reading.options, known=before))
    sample, is_all = peek_sample(stream, reading, n_needed=2)
    lines = sample.splitlines(keepends=True)
    layout = find_layout(_decoded(lines[:20_000], 1, reading), reading, tabs=tabs)
    if layout is None:
        if is_all:
            return
        raise InputError(f"{reading.name} has no table in its first {len(lines):,} lines")
    above = sum(map(len, lines[: layout.n_lines_above]))
    line = layout.n_lines_above + 1
    first = _split(sample[above:], line, is_all, layout, reading)
    shown = pa.RecordBatch.from_arrays(first.columns, layout.names)
    shape = TextLayout(layout.delimiter, layout.has_header, len(layout.names))
    known = reading.options.applied_to(reading.options.known or Conventions())
    verbatim = {name for name in layout.names if known.style_of(name).kind == "verbatim"}
    del sample, lines, first
    stream.drop(above)
    if mark:
        stream.advance_to(mark["offset"])
        line = mark["line"]
    for block, start in _blocks(stream, line, layout, reading):
        places = reading.places("line", block.line_numbers)
        cells = {
            name: _trimmed(column) if name in verbatim else column
            for name, column in zip(layout.names, block.columns, strict=True)
        }
        rejected = tuple(
            Rejected(row, places[row].as_py(), why) for row, why in sorted(block.faults.items())
        )
        yield Chunk(Batch(record_batch(cells, len(places)), rejected, places), start, shown, shape)


def _trimmed(column: pa.Array) -> pa.Array:
    column = pc.utf8_trim(column, PADDING)
    return exact_integers(pc.if_else(pc.equal(column, ""), pa.scalar(None, pa.string()), column))


def _blocks(
    stream: ByteStream, line: int, layout: Layout, reading: Reading
) -> Iterator[tuple[_Block, Mark]]:
    # Wide tables get larger blocks, because each column of a block has a fixed cost.
    usual = min(max(_BLOCK_BYTES, 2048 * len(layout.names)), 16 * _BLOCK_BYTES)
    size, at_least, stuck = usual, 1, 0
    while True:
        data, is_last = peek_lines(stream, size, f"{reading.name} line {line}", at_least)
        if not data:
            return
        block = _split(data, line, is_last, layout, reading)
        if not block.n_bytes:  # One quoted cell runs on past these lines.
            at_least = len(data.splitlines()) + 1
            size = min(max(size, 4 * len(data)), MAX_LINE_BYTES + 2)
            if stuck == len(data) and size > MAX_LINE_BYTES:
                raise InputError(
                    f"{reading.name} line {line}: a quoted cell is longer than "
                    f"{MAX_LINE_BYTES // 2**20} MiB, which is the limit"
                )
            stuck = len(data)
            continue
        yield block, {"offset": stream.tell(), "line": line}
        stream.drop(block.n_bytes)
        line, size, at_least, stuck = line + block.n_lines, usual, 1, 0


def _split(data: bytes, line: int, is_last: bool, layout: Layout, reading: Reading) -> _Block:
    block = _split_plain(data, line, layout) or _split_any(data, line, is_last, layout, reading)
    _drop_empty_rows(block, reading)
    _reject_repeated_headers(block, layout)
    if is_last and block.n_bytes == len(data):
        _reject_total(block)
    if block.faults:
        is_bad = np.zeros(len(block.line_numbers), bool)
        is_bad[list(block.faults)] = True
        nothing = pa.scalar(None, pa.string())
        block.columns = [pc.if_else(is_bad, nothing, column) for column in block.columns]
    return block


def _split_plain(data: bytes, line: int, layout: Layout) -> _Block | None:
    """Let Arrow split a block that has no faults and only tidy quotes, which is most blocks."""
    if not data or layout.delimiter == " " or len(layout.names) == 1 or layout.is_wrapped:
        return None
    unquoted = _quoted_cell(layout.delimiter).sub(b"", data)
    if b'"' in unquoted:
        return None
    n_lines = data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")
    n_lines += not data.endswith((b"\n", b"\r"))
    if unquoted.count(layout.delimiter.encode()) != n_lines * (len(layout.names) - 1):
        return None
    names = list(map(str, range(len(layout.names))))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != n_lines:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return _Block(columns, range(line, line + n_lines), len(data), n_lines)


@cache
def _quoted_cell(delimiter: str) -> re.Pattern[bytes]:
    """Match a cell on one line whose quotes touch its delimiters."""
    inner = rf"[^{re.escape(delimiter)}\r\n]"
    return re.compile(rf'"(?<!{inner}")[^"\r\n]*+(?:""[^"\r\n]*+)*+"(?!{inner})'.encode())


def _split_any(data: bytes, line: int, complete: bool, layout: Layout, reading: Reading) -> _Block:
    raw = data.splitlines(keepends=True)
    lines, width = _decoded(raw, line, reading), len(layout.names)
    lines = list(map(unwrapped, lines)) if layout.is_wrapped else lines
    least = width - layout.n_optional
    rows: list[list[str]] = []
    numbers, faults, used = [], {}, 0
    filler = ["?"] * width  # Not blank, so that a bad row is not taken for an empty one.
    for start, stop, cells, fault in split_records(
        lines, layout.delimiter, complete=complete, width=least
    ):
        if len(cells) != width and not fault:
            if any(cell.strip(PADDING) for cell in cells[width if len(cells) >= least else 0 :]):
                fault = f"the table has {width:,} columns but this row has {len(cells):,}"
            cells = (cells + [""] * width)[:width]
        if fault:
            faults[len(rows)] = fault
        rows.append(filler if fault else cells)
        numbers.append(line + start)
        used = stop
        if len(rows) * width >= _MOST_CELLS:
            break
    else:
        if complete or not any('"' in rest for rest in lines[used:]):
            used = len(lines)
    columns = [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]
    columns = columns or [pa.array([], pa.string())] * width
    return _Block(columns, numbers, sum(map(len, raw[:used])), used, faults)


def _decoded(lines: list[bytes], first: int, reading: Reading) -> list[str]:
    return [decode(line, number, reading) for number, line in enumerate(lines, first)]


def _drop_empty_rows(block: _Block, reading: Reading) -> None:
    """Spreadsheets save an empty row as bare delimiters."""
    if len(block.columns) == 1:
        return
    is_empty = np.ones(len(block.line_numbers), bool)
    for column in block.columns:
        is_empty &= _equals(column, "")
        if not is_empty.any():
            return
    numbers = np.asarray(block.line_numbers)
    reading.notice(
        "empty rows",
        f"passed over rows in which every cell is empty, first line {numbers[is_empty][0]}",
    )
    new_index = np.cumsum(~is_empty) - 1
    block.faults = {int(new_index[row]): why for row, why in block.faults.items()}
    block.columns = [column.filter(~is_empty) for column in block.columns]
    block.line_numbers = numbers[~is_empty].tolist()


def _reject_repeated_headers(block: _Block, layout: Layout) -> None:
    """Files that were joined with `cat` each bring their header along."""
    if not layout.has_header or len(layout.names) == 1:
        return
    repeats = np.ones(len(block.line_numbers), bool)
    for name, column in zip(layout.names, block.columns, strict=True):
        repeats &= _equals(column, "" if name.startswith("Unnamed: ") else name)
        if not repeats.any():
            return
    block.faults |= dict.fromkeys(np.flatnonzero(repeats).tolist(), "it repeats the header")


def _reject_total(block: _Block) -> None:
    last = len(block.line_numbers) - 1
    for column in block.columns[:3] if last > 0 else []:
        label = column[last].as_py().strip(PADDING)
        if _TOTAL.fullmatch(label) and _equals(column, label).sum() == 1:
            block.faults[last] = "it is a row of totals"


def _equals(column: pa.Array, text: str) -> NDArray[np.bool_]:
    same = pc.equal(pc.utf8_trim(column, PADDING), text)
    return np.asarray(same.to_numpy(zero_copy_only=False), bool)
