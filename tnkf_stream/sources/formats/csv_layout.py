"""Finds the table in a text file: its delimiter, its header, and what stands above it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from tnkf_stream.errors import InputError
from tnkf_stream.notices import listed, quoted
from tnkf_stream.sources.formats.csv_header import (
    COLUMNS_JUDGED,
    FirstRecords,
    filled_width,
    known_names,
    usual_width,
)
from tnkf_stream.sources.formats.csv_records import Record, split_records, unwrapped
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.reading import Reading, distinct_names
from tnkf_stream.sources.spelling.markers import PADDING, is_typed

_DELIMITERS = "\t;,|"  # Where they fit equally well, the earlier is meant.
_ROWS_JUDGED = 100
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n"])"?\s*')


@dataclass(frozen=True)
class Layout:
    """`n_lines_above` counts the lines before the first row of data, with the header.

    A row may lack the last `n_optional` cells. `is_wrapped` says that each line is in quotes.
    """

    delimiter: str
    names: list[str]
    n_lines_above: int
    has_header: bool
    n_optional: int
    is_wrapped: bool


def find_layout(lines: Sequence[str], reading: Reading, *, tabs: bool = False) -> Layout | None:
    """Judge the first lines of a file. Return None if they are all blank."""
    options = reading.options
    known = options.applied_to(options.known or Conventions())
    top, delimiter = options.skip_lines or 0, options.delimiter
    if top >= len(lines) > 0 and top:
        raise InputError(f"{reading.name}: --skip-lines {top} leaves nothing of its first lines")
    if top < len(lines) and (hint := _EXCEL_HINT.fullmatch(lines[top])):
        top, delimiter = top + 1, delimiter or (hint[1] if hint[1].isascii() else None)
    if is_wrapped := _is_wrapped(lines[top:], tabs):
        lines = list(map(unwrapped, lines))
        reading.notice("wrapped", "each line is wrapped in quotes, which are taken off")
    first = top
    if options.skip_lines is None:  # The last comment may be the header, as NumPy writes it.
        top += max(0, len(list(takewhile(lambda line: line.startswith("#"), lines[top:]))) - 1)
    delimiter = delimiter or _known_delimiter(lines[top:], known)
    delimiter = delimiter or _find_delimiter(lines[top:], tabs)
    records = _records(lines[top:], delimiter)
    if not records:
        return None
    table = FirstRecords(records, reading, known)
    header, start = table.header_and_start()
    names = _names(header, table.width, [each.cells for each in records[start:]], reading)
    n_lines_above = top + (records[start - 1].stop if start else 0)
    passed = [top + each.start for each in records[:start] if each is not header]
    if passed := [*range(first, top), *passed]:
        reading.notice(
            "above",
            f"passed over {len(passed)} line{'s' * (len(passed) > 1)} of titles, notes or units, "
            f"from {quoted(lines[passed[0]].strip())} on; --skip-lines says where the table starts",
        )
    if header is None and known.layout and not known.layout.has_header:
        names = _without_absent_target(names, known.layout.n_columns, reading)
    elif header is None and options.header is None:
        reading.notice(
            "headerless",
            f"the first row looks like data, so the columns are named column_1 to "
            f"column_{len(names)}; --header says otherwise",
        )
    if optional := names[table.width :]:
        reading.notice("short", f"the rows end before {listed(optional)}, which counts as missing")
    return Layout(delimiter, names, n_lines_above, header is not None, len(optional), is_wrapped)


def _is_wrapped(lines: Sequence[str], tabs: bool) -> bool:
    """A spreadsheet that opened a file with the wrong delimiter saves each line as one cell."""
    filled = [line for line in lines[:_ROWS_JUDGED] if line.strip(PADDING)]
    inner = [bare for line in filled if (bare := unwrapped(line)) != line]
    if len(inner) <= max(1, 0.9 * len(filled)) or any(is_typed(each.strip()) for each in inner):
        return False
    delimiter = _find_delimiter(inner, tabs)
    records = _records(inner, delimiter)
    return delimiter != " " and bool(records) and usual_width(records) > 1


def _records(lines: Sequence[str], delimiter: str) -> list[Record]:
    records = (
        each._replace(cells=[cell.strip(PADDING) for cell in each.cells])
        for each in split_records(lines, delimiter, complete=True)
    )
    return list(islice((each for each in records if any(each.cells)), _ROWS_JUDGED))


def _known_delimiter(lines: Sequence[str], known: Conventions) -> str | None:
    """Return the model's delimiter, if it cuts these lines into the model's columns."""
    if known.layout is None or not (records := _records(lines, known.layout.delimiter)):
        return None
    if known.layout.has_header:
        names = known_names(known)
        most = max(len(names.intersection(map(loose, each.cells))) for each in records[:10])
        fits = 2 * most >= known.layout.n_columns
    else:
        width = usual_width(records)
        fits = width > 1 and known.layout.n_columns - width in (0, 1)
    return known.layout.delimiter if fits else None


def _without_absent_target(names: list[str], n_known: int, reading: Reading) -> list[str]:
    """With no header, only their number can show that the target's column is left out."""
    target = reading.options.target
    if len(names) != n_known - 1 or target not in names:
        return names
    reading.notice(
        "no target",
        f"it has one column fewer than the model's data, so the target {quoted(str(target))} is "
        "taken to be the one that is absent",
    )
    return [name for name in [*names, f"column_{n_known}"] if name != target]


def _find_delimiter(lines: Sequence[str], tabs: bool) -> str:
    scores: dict[str, tuple[int, ...]] = {}
    with_tabs = (0, 0)
    for delimiter in _DELIMITERS + " ":
        if delimiter == " " and (scores.keys() - {"\t"} or (scores and tabs)):
            break
        marks = " \t" if delimiter == " " else delimiter
        if not any(mark in line for line in lines[:_ROWS_JUDGED] for mark in marks):
            continue
        if not (records := _records(lines, delimiter)):
            continue
        width = usual_width(records)
        fitting = [each for each in records if len(each.cells) == width]
        if width < 2 or 4 * len(fitting) < len(records):
            continue
        cells = [cell for each in fitting[-10:] for cell in each.cells[:COLUMNS_JUDGED]]
        n_typed = sum(map(is_typed, cells))
        if delimiter != " " or (3 * n_typed > len(cells) and len(records[0].cells) > 1):
            # The right delimiter splits the header too, and leaves numbers whole.
            is_named = tabs and delimiter == "\t"
            is_steady = 2 * len(fitting) > len(records)
            # Spaces also cut up "1 May 2024", so against tabs they must leave less in words.
            in_words = sum(len(cell.replace(" ", "")) for cell in cells if not is_typed(cell))
            if delimiter == " " and scores and (in_words, -len(fitting)) >= with_tabs:
                break
            with_tabs = (in_words, -len(fitting))
            scores[delimiter] = (is_named, is_steady, -fitting[0].start, n_typed, len(fitting))
    return max(scores, key=scores.__getitem__, default="\t" if tabs else ",")


def _names(
    header: Record | None, width: int, rows: Sequence[list[str]], reading: Reading
) -> list[str]:
    filled = max((filled_width(cells) for cells in rows if len(cells) == width), default=0)
    if header is None:
        names = [f"column_{number}" for number in range(1, (filled or width) + 1)]
    else:
        cells = [unicodedata.normalize("NFC", cell) for cell in header.cells]
        if re.fullmatch(r"# \S+", cells[0]):  # NumPy writes its header as a comment.
            cells[0] = cells[0][2:]
        if cells[0] == "#" and len(cells) == width + 1:
            del cells[0]
        if len(cells) + 1 == width == filled and len({row[0] for row in rows}) == len(rows) > 1:
            cells.insert(0, "")  # R gives its row names no heading.
            reading.notice(
                "row names", "the header is one name short; the first cell is a row name"
            )
        cells = cells[: max(filled_width(cells), filled)]
        names = [cell or f"Unnamed: {index}" for index, cell in enumerate(cells)]
    check_width(len(names), reading.name)
    return distinct_names(names, reading)
