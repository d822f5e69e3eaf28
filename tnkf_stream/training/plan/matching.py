"""Lines up the columns of new data with those that a model has learned from."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.notices import Notices, listed, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import common_type, convert
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.spelling.cells import read_batch

_ROWS_CHECKED = 200


def respell(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Return the names as `known` spells them. One that could be either of two stays as it is.

    >>> respell(["Floor Area", "A", "a", "new"], {"floor_area", "a"})
    ['floor_area', 'A', 'a', 'new']
    """
    if all(name in known for name in names):
        return list(names)
    present = set(names)
    absent = [(loose(name), name) for name in known if name not in present]
    shared = Counter(alike for alike, _ in absent)
    free = {alike: name for alike, name in absent if shared[alike] == 1}
    return [name if name in known else free.pop(loose(name), name) for name in names]


def matched(rows: pa.RecordBatch, known: Collection[str]) -> pa.RecordBatch:
    """Give each row's cells the names that `respell` would give that row alone.

    >>> rows = pa.record_batch({"a": [1, None, 3], "A": [None, 2, 4]})
    >>> matched(rows, {"a"}).to_pydict()
    {'a': [1, 2, 3], 'A': [None, None, 4]}
    """
    names = rows.schema.names
    if (spelled := respell(names, known)) != names:
        rows = rows.rename_columns(names := spelled)
    if not (unknown := [name for name in names if name not in known]):
        return rows
    # Rows that came together may each spell a name in their own way.
    present = {loose(name): name for name in names if name in known}
    for name in unknown:
        if (own := present.get(loose(name))) and rows[own].null_count:
            kind = common_type([rows[own], rows[name]])
            both = pc.coalesce(convert(rows[own], kind), convert(rows[name], kind))
            rest = pc.if_else(rows[own].is_valid(), rows[name], pa.scalar(None, rows[name].type))
            rows = rows.set_column(names.index(own), own, both)
            rows = rows.set_column(names.index(name), name, rest)
    return rows


class ColumnMatcher:
    """Gives a source's columns the model's names and reading, and says once what does not fit.

    `features` maps the model's columns to "number", "category" or "time". `others` are further
    columns to find, such as the target and the key. Rows that no file reader has read are read
    by `conventions`. With `has_rare`, the model knows more features than these, and rows may well
    lack all of them.

    >>> matcher = ColumnMatcher({"floor_area": "number"}, ["price"], "new.csv")
    >>> matcher.match(Batch(pa.record_batch({"PRICE": [9], "Floor Area": [80]}))).rows.schema.names
    ['price', 'floor_area']
    """

    def __init__(
        self,
        features: Mapping[str, str],
        others: Iterable[str | None],
        source_name: str,
        conventions: Conventions | None = None,
        *,
        has_rare: bool = False,
    ) -> None:
        self._has_rare = has_rare
        self._source_name = source_name
        self._notices = Notices()
        self._checked = False
        self.refit(features, others, conventions)

    def refit(
        self,
        features: Mapping[str, str],
        others: Iterable[str | None],
        conventions: Conventions | None,
    ) -> None:
        """Match to other columns from now on, without saying anything twice."""
        self._features = dict(features)
        self._wanted = {*features, *filter(None, others)}
        self._conventions = conventions

    def match(self, batch: Batch, target: str | None = None) -> Batch:
        """Raise InputError if the first rows share no feature with the model."""
        if (rows := matched(batch.rows, self._wanted)) is not batch.rows:
            self._say_renamed(batch.rows.schema.names, rows.schema.names)
            batch = replace(batch, rows=rows)
        if batch.conventions is None and self._conventions is not None:
            batch, complaints = read_batch(batch, self._conventions)
            for each in complaints:
                where = batch.where(each.rows[0]) or self._source_name
                if not each.skips_the_row(target):
                    self._notices.once(each.topic, f"{where}: {each}")
        if not self._checked and batch.rows.num_rows > len(batch.rejected):
            self._check(batch.rows)
            self._checked = True
        return batch

    def _say_renamed(self, before: list[str], after: list[str]) -> None:
        pairs = zip(before, after, strict=True)
        if changes := [f"{quoted(old)} as {quoted(new)}" for old, new in pairs if old != new]:
            more = f" and {len(changes) - 3} more like them" if len(changes) > 3 else ""
            self._notice("renamed", f"reading column {', '.join(changes[:3])}{more}")

    def _check(self, rows: pa.RecordBatch) -> None:
        present = set(rows.schema.names)
        missing = [name for name in self._features if not (name in present or self._has_rare)]
        if missing and len(missing) == len(self._features):
            raise InputError(
                f"{self._source_name} shares no feature with the model: it has "
                f"{listed(rows.schema.names)}, and the model has {listed(missing)}"
            )
        if missing:
            self._notice("missing", f"no column {listed(missing)}; counted as missing values")
        categories = (name for name, kind in self._features.items() if kind == "category")
        if measured := [name for name in categories if name in present and _measures(rows, name)]:
            learned = "where the model learned categories"
            self._notice("retyped", f"column {listed(measured)} holds numbers or dates {learned}")

    def _notice(self, topic: str, message: str) -> None:
        self._notices.once(topic, f"{self._source_name}: {message}")


def _measures(rows: pa.RecordBatch, name: str) -> bool:
    """Say whether a column has no words, and more than the whole numbers that could be codes."""
    table = Table.from_arrow(rows.select([name]).slice(0, _ROWS_CHECKED))
    return not table.words and any(
        part != name or (numbers % 1 > 0).any() for part, numbers in table.numbers.items()
    )
