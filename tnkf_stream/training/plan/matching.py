"""Lines up the columns of new data with those that a model has learned from."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import TIME_PARTS, read_row
from tnkf_stream.notices import Notices, listed, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.spelling.date_spellings import SERIAL_DATES
from tnkf_stream.sources.spelling.number_spellings import parse_number

_SAMPLE_ROWS = 200
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "on"), "true") | dict.fromkeys(
    ("false", "f", "no", "n", "off"), "false"
)
_PLURALS = {"number": "numbers", "category": "categories", "time": "dates"}


class ColumnMatcher:
    """Renames columns to the model's spelling, and reports what is missing or of another kind.

    `features` maps the model's columns to "number", "category" or "time". `others` are further
    columns to find, such as the target and the key. The first batch that has rows is checked.

    >>> matcher = ColumnMatcher({"floor_area": "number"}, ["price"], "new.csv")
    >>> matcher.match(Batch(pa.record_batch({"PRICE": [9], "Floor Area": [80]}))).rows.schema.names
    ['price', 'floor_area']
    """

    def __init__(
        self, features: Mapping[str, str], others: Iterable[str | None], source_name: str
    ) -> None:
        self._features = dict(features)
        self._wanted = {*features, *filter(None, others)}
        shared = Counter(map(loose, self._wanted))
        self._by_loose = {loose(name): name for name in self._wanted if shared[loose(name)] == 1}
        self._source_name = source_name
        self._notices = Notices()
        self._checked = False
        self._respellers: dict[str, Callable[[str], str | None] | None] = {}
        self._last_names: tuple[list[str], list[str]] = ([], [])

    def match(self, batch: Batch) -> Batch:
        """Raise InputError if the data shares no feature with the model."""
        rows = batch.rows
        if rows.schema.names != self._last_names[0]:
            self._last_names = (rows.schema.names, self._renamed(rows.schema.names))
        if self._last_names[0] != self._last_names[1]:
            rows = rows.rename_columns(self._last_names[1])
        for index, field in enumerate(rows.schema):
            learned = self._features.get(field.name)
            if learned == "number" and field.type == pa.string():
                rows = rows.set_column(index, field.name, self._numbers(field.name, rows[index]))
            elif learned == "time" and field.type in (pa.int64(), pa.float64()):
                rows = rows.set_column(index, field.name, self._dates(field.name, rows[index]))
        if not self._checked and rows.num_rows > len(batch.rejected):
            self._check(rows)
            self._checked = True
        return replace(batch, rows=rows)

    def _renamed(self, names: list[str]) -> list[str]:
        taken, renamed, changes = set(names), [], []
        for name in names:
            match = self._by_loose.get(loose(name))
            if name in self._wanted or match is None or match in taken:
                renamed.append(name)
            else:
                taken.add(match)
                renamed.append(match)
                changes.append(f"{quoted(name)} as {quoted(match)}")
        if changes:
            more = f" and {len(changes) - 3} more like them" if len(changes) > 3 else ""
            self._notice("renamed", f"reading column {', '.join(changes[:3])}{more}")
        return renamed

    def _numbers(self, name: str, text: pa.Array) -> pa.Array:
        """Where the model learned numbers, read a column of only Y and N, or 12 kg, as those."""
        coded = text.dictionary_encode()
        cells = coded.dictionary.to_pylist()
        if cells and name not in self._respellers:
            respellers = (each for each in (_as_flag, _without_unit) if all(map(each, cells)))
            self._respellers[name] = next(respellers, None)
        if (respell := self._respellers.get(name)) is None:
            return text
        return pa.array([respell(cell) or cell for cell in cells], pa.string()).take(coded.indices)

    def _dates(self, name: str, numbers: pa.Array) -> pa.Array:
        """Where the model learned dates, read a spreadsheet's counts of days as dates."""
        days = numbers.to_numpy(zero_copy_only=False).astype(np.float64)
        is_day = (days >= SERIAL_DATES[0]) & (days <= SERIAL_DATES[1])
        if not is_day.any():
            return numbers
        self._notice(f"serial {name}", f"column {quoted(name)} is read as a spreadsheet's dates")
        seconds = np.round((np.where(is_day, days, 0) - SERIAL_DATES[0]) * 86_400)
        return pa.array(seconds.astype(np.int64), pa.timestamp("s"), mask=~is_day)

    def _check(self, rows: pa.RecordBatch) -> None:
        present = set(rows.schema.names)
        missing = [name for name in self._features if name not in present]
        if missing and len(missing) == len(self._features):
            raise InputError(
                f"{self._source_name} shares no feature with the model: it has "
                f"{listed(rows.schema.names)}, and the model has {listed(missing)}"
            )
        if missing:
            self._notice("missing", f"no column {listed(missing)}; counted as missing values")
        retyped = [
            f"{quoted(name)} holds {_PLURALS[found]} where the model learned {_PLURALS[learned]}"
            for name, learned in self._features.items()
            if name in present and (found := _other_kind(rows.column(name), learned))
        ]
        for report in retyped[:5]:
            self._notice(report, f"column {report}")
        if len(retyped) > 5:
            self._notice("retyped", f"{len(retyped) - 5:,} more columns are of another kind")

    def _notice(self, topic: str, message: str) -> None:
        self._notices.once(topic, f"{self._source_name}: {message}")


def _as_flag(cell: str) -> str | None:
    return _FLAGS.get(cell.lower())


def _without_unit(cell: str) -> str | None:
    number = parse_number(cell)
    if number is None or not number.unit or number.is_ambiguous:
        return None
    return next(iter(number.readings.values()))


def _other_kind(column: pa.Array, learned: str) -> str | None:
    """Return the kind of a column's values, if none of them is of the learned kind."""
    kind = column.type
    values = column.drop_null().slice(0, _SAMPLE_ROWS)
    if not len(values):
        return None
    if pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        found = {"time"}
    elif pa.types.is_primitive(kind):
        found = {"number"}
    else:
        cells = [read_row({"": value}) for value in pc.unique(values).to_pylist()]
        found = {"category" for _, words in cells if words}
        found |= {
            "time" if name in TIME_PARTS else "number" for numbers, _ in cells for name in numbers
        }
    # Whole numbers can be the codes of categories.
    if learned == "category" and found == {"number"} and _are_whole(values):
        return None
    return None if learned in found else min(found, default=None)


def _are_whole(values: pa.Array) -> bool:
    if not pa.types.is_floating(values.type):
        return True
    return bool(pc.all(pc.equal(pc.floor(values), values)).as_py())
