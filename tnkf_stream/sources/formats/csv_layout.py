"""Finds the table in a text file: its delimiter, its header, and what stands above it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from tnkf_stream.errors import InputError
from tnkf_stream.notices import quoted
from tnkf_stream.sources.formats.csv_records import Record, split_records
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.names import distinct_names, loose
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.markers import GAPS, PADDING, is_typed, null_markers

_DELIMITERS = "\t;,|"  # Where they fit equally well, the earlier is meant.
_ROWS_JUDGED = 100
_COLUMNS_JUDGED = 60
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n"])"?\s*')


@dataclass(frozen=True)
class Layout:
    """`n_lines_above` counts the lines before the first row of data, with the header."""

    delimiter: str
    names: list[str]
    n_lines_above: int
    has_header: bool


def find_layout(lines: Sequence[str], reading: Reading, *, tabs: bool = False) -> Layout | None:
    """Judge the first lines of a file. Return None if they are all blank."""
    options = reading.options
    known = options.applied_to(options.known or Conventions())
    top, delimiter = options.skip_lines or 0, options.delimiter
    if top >= len(lines) > 0 and top:
        raise InputError(f"{reading.name}: --skip-lines {top} leaves nothing of its first lines")
    if top < len(lines) and (hint := _EXCEL_HINT.fullmatch(lines[top])):
        top, delimiter = top + 1, delimiter or (hint[1] if hint[1].isascii() else None)
    first = top
    if options.skip_lines is None:  # The last comment may be the header, as NumPy writes it.
        top += max(0, len(list(takewhile(lambda line: line.startswith("#"), lines[top:]))) - 1)
    delimiter = delimiter or _known_delimiter(lines[top:], known)
    delimiter = delimiter or _find_delimiter(lines[top:], tabs)
    records = _records(lines[top:], delimiter)
    if not records:
        return None
    table = _Table(records, reading, known)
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
    return Layout(delimiter, names, n_lines_above, header is not None)


def _records(lines: Sequence[str], delimiter: str) -> list[Record]:
    records = (
        each._replace(cells=[cell.strip(PADDING) for cell in each.cells])
        for each in split_records(lines, delimiter, complete=True)
    )
    return list(islice((each for each in records if any(each.cells)), _ROWS_JUDGED))


def _usual_width(records: Sequence[Record]) -> int:
    """Return the commonest number of cells; of those that are as common, the largest."""
    counts = Counter(len(each.cells) for each in records)
    if len(counts) > 1 and max(counts.values()) > 1 and counts.most_common(1)[0][0] <= 2:
        # Notes above a short table can outnumber its rows, but the table ends the file.
        last = len(records[-1].cells)
        if counts[last] > 1 and last > 2:
            return last
    return max(counts, key=lambda width: (counts[width], width))


def _known_names(known: Conventions) -> set[str]:
    return {loose(name) for name, style in known.columns.items() if style.kind != "verbatim"}


def _known_delimiter(lines: Sequence[str], known: Conventions) -> str | None:
    """Return the model's delimiter, if it cuts these lines into the model's columns."""
    if known.layout is None or not (records := _records(lines, known.layout.delimiter)):
        return None
    if known.layout.has_header:
        names = _known_names(known)
        most = max(len(names.intersection(map(loose, each.cells))) for each in records[:10])
        fits = 2 * most >= known.layout.n_columns
    else:
        width = _usual_width(records)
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
        width = _usual_width(records)
        fitting = [each for each in records if len(each.cells) == width]
        if width < 2 or 4 * len(fitting) < len(records):
            continue
        cells = [cell for each in fitting[-10:] for cell in each.cells[:_COLUMNS_JUDGED]]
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


class _Table:
    """Tells a header from data by the columns that hold numbers or dates further down."""

    def __init__(self, records: list[Record], reading: Reading, known: Conventions) -> None:
        self._records, self._options, self._known = records, reading.options, known
        self._blanks = {*null_markers(known.nulls)}
        self.width = _usual_width(records)
        check_width(self.width - 1, reading.name)  # The last may be a trailing delimiter.
        self._fitting = [each.cells for each in records if len(each.cells) == self.width]
        body = self._fitting[len(self._fitting) // 2 :]
        self._typed = []
        for column in range(self.width):
            # Both ends, since a wide table's only named column may be its last.
            if min(column, self.width - 1 - column) < _COLUMNS_JUDGED:
                n_typed, n_words = self._tally([cells[column] for cells in body])
                if n_typed and n_typed >= n_words:
                    self._typed.append(column)

    def header_and_start(self) -> tuple[Record | None, int]:
        """Return the header, if there is one, and the index of the first record of data."""
        records, wanted = self._records, self._options.header
        top = 0
        if self._options.skip_lines is None:
            top = next((i for i, each in enumerate(records) if not self._is_title(each)), 0)
        if wanted is False:
            return None, top
        if (named := self._known_header()) is not None:
            return records[named], named + 1 + self._is_units(named + 1)
        if wanted is None and self._known.layout and not self._known.layout.has_header:
            n_typed, n_words = self._tally_typed(records[top])
            if n_words <= n_typed:
                return None, top
        data = next((i for i in range(top, len(records)) if self._is_data(records[i])), None)
        if self._options.skip_lines is None and data is not None:
            labels = [i for i in range(top, data) if self._is_labels(records[i])]
            if labels:
                top = max(labels, key=lambda i: len(set(filter(None, records[i].cells))))
                return records[top], top + 1 + self._is_units(top + 1)
        if wanted or self._is_header(top):
            return records[top], top + 1 + self._is_units(top + 1)
        return None, top

    def _known_header(self) -> int | None:
        """Find the first row in which most cells name a model's columns."""
        names = _known_names(self._known)
        for index, each in enumerate(self._records[: 10 if names else 0]):
            cells = {loose(cell) for cell in each.cells if cell}
            if 2 * len(names & cells) > len(cells) and len(each.cells) >= self.width - 1:
                is_title = len(cells) == 1 < self.width or self._options.skip_lines is not None
                # Names that are numbers can turn up in a row of data.
                is_sure = not all(map(is_typed, cells)) or len(names & cells) == self.width
                if is_sure and not is_title:
                    return index
        return None

    def _tally(self, cells: Sequence[str]) -> tuple[int, int]:
        """Count the typed cells and the words."""
        filled = [cell for cell in cells if cell not in self._blanks and cell.lower() not in GAPS]
        n_typed = sum(map(is_typed, filled))
        return n_typed, len(filled) - n_typed

    def _tally_typed(self, record: Record) -> tuple[int, int]:
        return self._tally([record.cells[i] for i in self._typed if i < len(record.cells)])

    def _is_title(self, record: Record) -> bool:
        cells = record.cells
        if len(cells) < self.width - 1 or len(cells) == 1 < self.width:
            return not self._is_labels(record) or len(cells) <= 2
        return self.width > 2 and not any(cells[1:]) and not is_typed(cells[0])

    def _is_data(self, record: Record) -> bool:
        n_typed, n_words = self._tally_typed(record)
        n_filled = sum(map(bool, record.cells))
        is_full = 2 * n_filled > self.width and (n_filled > 2 or self.width <= 2)
        return len(record.cells) >= self.width and n_typed > n_words and is_full

    def _is_labels(self, record: Record) -> bool:
        n_typed, n_words = self._tally_typed(record)
        return n_words > n_typed and 2 * sum(map(bool, record.cells)) >= self.width

    def _is_units(self, index: int) -> bool:
        """A row under the header that has no value where every other row has one."""
        if index + 1 >= len(self._records) or len(self._records[index].cells) != self.width:
            return False
        record = self._records[index]
        n_typed, n_words = self._tally_typed(record)
        has_no_other = self.width > 1 and self._tally(record.cells) == (0, n_words)
        has_a_unit = n_words > 0 or "-" in record.cells
        return n_typed == 0 and (n_words >= 2 or (has_no_other and has_a_unit))

    def _is_header(self, index: int) -> bool:
        cells = self._records[index].cells
        below = [each.cells for each in self._records[index + 1 :] if len(each.cells) == len(cells)]
        recurring = [
            column
            for column in range(min(len(cells), _COLUMNS_JUDGED))
            if any(row[column] == cells[column] for row in below)
        ]
        if not self._typed:
            return 2 * len(recurring) < min(len(cells), _COLUMNS_JUDGED)
        if self._tally_typed(self._records[index])[1]:
            return bool(below) or not any(map(is_typed, cells))
        return _counts_up(cells) and bool(below) and not _counts_up(below[0])


def _counts_up(cells: Sequence[str]) -> bool:
    """pandas names columns 0, 1, 2 and so on, and statisticians name them by year."""
    numbers = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,5}", cell)]
    return (
        len(numbers) >= max(3, len(cells) - 3)
        and (numbers[0] == 0 or 1900 <= numbers[0] <= 2100)
        and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    )


def _names(
    header: Record | None, width: int, rows: Sequence[list[str]], reading: Reading
) -> list[str]:
    filled = max((_filled_width(cells) for cells in rows if len(cells) == width), default=0)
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
        cells = cells[: max(_filled_width(cells), filled)]
        names = [cell or f"Unnamed: {index}" for index, cell in enumerate(cells)]
    check_width(len(names), reading.name)
    return distinct_names(names, reading)


def _filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
