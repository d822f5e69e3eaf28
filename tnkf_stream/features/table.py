"""A batch of rows as the filters see it: columns of numbers and columns of words."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.errors import InputError
from tnkf_stream.features.values import Numbers, Words, read_row

if TYPE_CHECKING:
    import pyarrow as pa

MAX_FEATURES = 4096


@dataclass
class Table:
    """Features by name, each of shape (n_rows,). Missing is NaN in `numbers`, None in `words`.

    A column that mixes numbers and words stands in both. However a row arrives, it reads the same.

    >>> table = Table.from_rows([{"rooms": 2}, {"rooms": "5+"}])
    >>> table.numbers, table.words
    ({'rooms': array([ 2., nan])}, {'rooms': array([None, '5+'], dtype=object)})
    """

    n_rows: int
    numbers: dict[str, Floats] = field(default_factory=dict)
    words: dict[str, NDArray[np.object_]] = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: Sequence[Mapping[Any, Any]]) -> Table:
        table = cls(len(rows))
        table._fill(read_row(row) for row in rows)
        return table

    @classmethod
    def from_arrow(cls, batch: pa.RecordBatch | pa.Table) -> Table:
        table = cls(batch.num_rows)
        for name, column in zip(_distinct(batch.column_names), batch.columns, strict=True):
            table._add_arrow(name, column)
        return table

    @classmethod
    def from_pandas(cls, frame: Any) -> Table:
        table = cls(len(frame))
        for name, (_, column) in zip(_distinct(frame.columns), frame.items(), strict=True):
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                table._add_numbers(name, column.to_numpy())
            else:
                table._add_values(name, column.tolist())
        return table

    @classmethod
    def from_matrix(cls, matrix: NDArray[Any]) -> Table:
        """Read an array of shape (rows, features). The features are named "0", "1", …"""
        if matrix.ndim != 2:
            raise InputError(f"features must have shape (rows, features), not {matrix.shape}")
        table = cls(len(matrix))
        for index, column in enumerate(matrix.T):
            if matrix.dtype.kind in "biuf":
                table._add_numbers(str(index), column)
            else:
                table._add_values(str(index), list(column))
        return table

    @classmethod
    def stack(cls, tables: Sequence[Table]) -> Table:
        """Put tables one after another. A column that one of them lacks is missing in its rows.

        >>> whole = Table.stack([Table.from_rows([{"a": 1}]), Table.from_rows([{"b": "x"}])])
        >>> whole.numbers, whole.words
        ({'a': array([ 1., nan])}, {'b': array([None, 'x'], dtype=object)})
        """
        whole, start = cls(sum(table.n_rows for table in tables)), 0
        for table in tables:
            rows, start = slice(start, start + table.n_rows), start + table.n_rows
            whole._put(rows, table.numbers, table.words)
        return whole

    def take(self, rows: slice | Ints | NDArray[np.bool_]) -> Table:
        """Return the rows that a slice, an index array or a mask picks."""
        count = len(np.arange(self.n_rows)[rows])
        return Table(
            count,
            {name: column[rows] for name, column in self.numbers.items()},
            {name: column[rows] for name, column in self.words.items()},
        )

    def row(self, index: int) -> tuple[Numbers, Words]:
        """Return one row as `read_row` would."""
        numbers = {name: float(column[index]) for name, column in self.numbers.items()}
        words = {name: column[index] for name, column in self.words.items()}
        return (
            {name: number for name, number in numbers.items() if number == number},
            {name: word for name, word in words.items() if word is not None},
        )

    def _add_arrow(self, name: str, column: pa.Array | pa.ChunkedArray) -> None:
        import pyarrow as pa

        kind = column.type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            self._add_numbers(name, column.to_numpy(zero_copy_only=False))
            return
        if pa.types.is_dictionary(kind):
            self._add_arrow(name, column.cast(kind.value_type))
            return
        try:
            if getattr(kind, "unit", None) == "ns":  # Python's clocks stop at microseconds.
                column = column.cast(_in_microseconds(kind), safe=False)
            values = column.to_pylist()
        except (OverflowError, ValueError, pa.ArrowException) as error:
            raise InputError(f"column {name!r} ({kind}) cannot be read: {error}") from None
        self._add_values(name, values)

    def _add_numbers(self, name: str, column: NDArray[Any]) -> None:
        numbers = column.astype(np.float64)
        numbers[np.isinf(numbers)] = np.nan
        self.numbers[name] = numbers

    def _add_values(self, name: str, values: list[Any]) -> None:
        if not {*map(type, values)} <= {str, type(None)}:
            self._fill(read_row({name: value}) for value in values)
            return
        # Text repeats, and reading it costs far more than looking it up.
        places: dict[str | None, int] = {}
        picks = np.array([places.setdefault(value, len(places)) for value in values], np.int64)
        spread = Table.from_rows([{name: value} for value in places]).take(picks)
        self.numbers.update(spread.numbers)
        self.words.update(spread.words)

    def _fill(self, rows: Iterable[tuple[Numbers, Words]]) -> None:
        for index, (numbers, words) in enumerate(rows):
            self._put(index, numbers, words)

    def _put(self, at: int | slice, numbers: Mapping[str, Any], words: Mapping[str, Any]) -> None:
        for name, number in numbers.items():
            if name not in self.numbers:
                self.numbers[name] = np.full(self.n_rows, np.nan)
            self.numbers[name][at] = number
        for name, word in words.items():
            if name not in self.words:
                self.words[name] = np.full(self.n_rows, None)
            self.words[name][at] = word


def as_categories(table: Table, names: Collection[str]) -> Table:
    """Return `table` with the numbers of the named columns turned into words.

    >>> as_categories(Table.from_rows([{"zip": 6711}, {"zip": "x"}]), ["zip"]).words
    {'zip': array(['6711', 'x'], dtype=object)}
    """
    coded = [name for name in names if name in table.numbers]
    if not coded:
        return table
    numbers, words = dict(table.numbers), dict(table.words)
    for name in coded:
        spelled = words.get(name, np.full(table.n_rows, None)).copy()
        values = numbers.pop(name)
        present = ~np.isnan(values)
        spelled[present] = [
            repr(value + 0.0).removesuffix(".0") for value in values[present].tolist()
        ]
        words[name] = spelled
    return Table(table.n_rows, numbers, words)


def _distinct(names: Iterable[Any]) -> list[str]:
    found: dict[str, None] = {}
    for name in map(str, names):
        if name in found:
            raise InputError(f"two columns are named {name!r}")
        found[name] = None
    return list(found)


def _in_microseconds(kind: pa.DataType) -> pa.DataType:
    import pyarrow as pa

    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    return pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
