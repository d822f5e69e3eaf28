"""Tells a table's header from the lines above it, and from the data below."""

import re
from collections import Counter
from collections.abc import Sequence

from tnkf_stream.sources.formats.csv_records import Record
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.limits import check_width
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.markers import GAPS, is_typed, null_markers

COLUMNS_JUDGED = 60
# Loggers put units, and then how each value was summed up, under the names.
_MOST_LINES_BELOW = 4
_MOST_LINES_OF_FACTS = 6


class FirstRecords:
    """Tells a header from data by the columns that hold numbers or dates further down."""

    def __init__(self, records: list[Record], reading: Reading, known: Conventions) -> None:
        self._records, self._options, self._known = records, reading.options, known
        self._blanks = {*null_markers(known.nulls)}
        self.width = usual_width(records)
        check_width(self.width - 1, reading.name)  # The last may be a trailing delimiter.
        self._fitting = [each.cells for each in records if len(each.cells) == self.width]
        body = self._fitting[len(self._fitting) // 2 :]
        # A spreadsheet pads every row to the width of the widest title.
        self._filled = max(map(filled_width, body))
        self._typed = []
        for column in range(self.width):
            # Both ends, since a wide table's only named column may be its last.
            if min(column, self.width - 1 - column) < COLUMNS_JUDGED:
                n_typed, n_words = self._tally([cells[column] for cells in body])
                if n_typed and n_typed >= n_words:
                    self._typed.append(column)

    def header_and_start(self) -> tuple[Record | None, int]:
        """Return the header, if there is one, and the index of the first record of data."""
        records, wanted = self._records, self._options.header
        top = 0
        if self._options.skip_lines is None:
            top = next((i for i, each in enumerate(records) if not self._is_title(each)), 0)
            top = self._below_facts(top)
        if wanted is False:
            return None, top
        if (named := self._known_header()) is not None:
            return records[named], self._start_below(named)
        if wanted is None and self._known.layout and not self._known.layout.has_header:
            n_typed, n_words = self._tally_typed(records[top])
            if n_words <= n_typed:
                return None, top
        data = next((i for i in range(top, len(records)) if self._is_data(records[i])), None)
        if self._options.skip_lines is None and data is not None:
            labels = [i for i in range(top, data) if self._is_labels(records[i])]
            if labels:
                top = max(labels, key=lambda i: self._likeness_to_names(records[i]))
                return records[top], self._start_below(top)
        if wanted or self._is_header(top):
            return records[top], self._start_below(top)
        return None, top

    def _below_facts(self, top: int) -> int:
        """Pass over a small table of facts about the file, such as a site's place and height."""
        records = self._records
        for index in range(top + 2, min(top + _MOST_LINES_OF_FACTS, len(records) // 2)):
            facts, names = records[index - 1], records[index].cells[: self._filled]
            is_apart = facts.stop < records[index].start or filled_width(facts.cells) > self._filled
            are_names = len(set(filter(None, names))) == self._filled > 1
            is_new = set(names).isdisjoint(records[top].cells) and not any(map(is_typed, names))
            if is_apart and are_names and is_new and any(map(is_typed, facts.cells)):
                return index if self._is_labels(records[index]) else top
        return top

    def _start_below(self, header: int) -> int:
        """Return the index of the first record under the header that is not of units."""
        below = range(header + 1, header + 1 + _MOST_LINES_BELOW)
        return next((index for index in below if not self._is_units(index)), header + 2)

    def _likeness_to_names(self, record: Record) -> tuple[bool, int, int]:
        """A title may be wider than the table, and hold numbers; units repeat."""
        cells = set(filter(None, record.cells))
        room = self._filled if any(map(is_typed, cells)) else self.width
        fits = self.width - 1 <= len(record.cells) and filled_width(record.cells) <= room
        return fits, len(cells), -sum(map(is_typed, cells))

    def _known_header(self) -> int | None:
        """Find the first row in which most cells name a model's columns."""
        names = known_names(self._known)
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
        is_full = 2 * n_filled > self._filled and (n_filled > 2 or self._filled <= 2)
        return len(record.cells) >= self.width and n_typed > n_words and is_full

    def _is_labels(self, record: Record) -> bool:
        n_typed, n_words = self._tally_typed(record)
        return n_words > n_typed and 2 * sum(map(bool, record.cells)) >= self._filled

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
            for column in range(min(len(cells), COLUMNS_JUDGED))
            if any(row[column] == cells[column] for row in below)
        ]
        if not self._typed:
            return 2 * len(recurring) < min(len(cells), COLUMNS_JUDGED)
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


def usual_width(records: Sequence[Record]) -> int:
    """Return the commonest number of cells; of those that are as common, the largest."""
    counts = Counter(len(each.cells) for each in records)
    if len(counts) > 1 and max(counts.values()) > 1 and counts.most_common(1)[0][0] <= 2:
        # Notes above a short table can outnumber its rows, but the table ends the file.
        last = len(records[-1].cells)
        if counts[last] > 1 and last > 2:
            return last
    return max(counts, key=lambda width: (counts[width], width))


def known_names(known: Conventions) -> set[str]:
    return {loose(name) for name, style in known.columns.items() if style.kind != "verbatim"}


def filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
