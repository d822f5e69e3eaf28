"""A batch of rows as the filters see it: columns of numbers and columns of words."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.errors import InputError
from tnkf_stream.features.moments import (
    OWN_CLOCK,
    TIME_PARTS,
    Written,
    calendar_columns,
    calendar_parts,
    instant_of,
    local_seconds,
    named_zone,
    on_clock_of,
    zone_named,
    zone_of,
)
from tnkf_stream.features.values import Cells, Numbers, Words, read_cells

if TYPE_CHECKING:
    import pyarrow as pa

MAX_FEATURES = 4096
# Keys of `Table.extras`: how far ahead the caller says that a row lies; how far it is taken to lie
# if it has no time either; its weight; and the mean that a query was given before its label came.
ROWS_AHEAD, ASSUMED_AHEAD, ROW_WEIGHT, GIVEN_MEAN = "ahead", "assumed", "weight", "given"


@dataclass
class Table:
    """Features by name, each of shape (n_rows,). Missing is NaN in `numbers`, None in `words`.

    A column that mixes numbers and words stands in both. However a row arrives, it reads the same.
    A column of moments has its calendar among the numbers, its seconds since 1970 in `instants`,
    and what `zone_of` gives in `zones`. `extras` holds what else is known of each row, or NaN.
    `texts` has the text of each `Written` moment.

    >>> table = Table.from_rows([{"rooms": 2}, {"rooms": "5+"}])
    >>> table.numbers, table.words
    ({'rooms': array([ 2., nan])}, {'rooms': array([None, '5+'], dtype=object)})
    """

    n_rows: int
    numbers: dict[str, Floats] = field(default_factory=dict)
    words: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    instants: dict[str, Floats] = field(default_factory=dict)
    zones: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    extras: dict[str, Floats] = field(default_factory=dict)
    texts: dict[str, NDArray[np.object_]] = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: Sequence[Mapping[Any, Any]]) -> Table:
        return cls.from_cells([read_cells(row) for row in rows])

    @classmethod
    def from_cells(cls, rows: Sequence[Cells]) -> Table:
        table = cls(len(rows))
        table._fill(rows)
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
            elif (moments := _arrow_timestamps(column)) is not None:
                table._add_arrow(name, moments)
            else:
                table._add_values(name, column.tolist())
        return table

    @classmethod
    def from_matrix(cls, matrix: NDArray[Any]) -> Table:
        """Read an array of shape (rows, features). The features are named "0", "1", …"""
        if matrix.ndim != 2:
            raise InputError(f"features must have shape (rows, features), not {matrix.shape}")
        table = cls(len(matrix))
        for index, column in enumerate(unmasked(matrix).T):
            if column.dtype.kind in "biuf":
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
            whole._put(rows, *table._parts())
        return whole

    def take(self, rows: slice | Ints | NDArray[np.bool_]) -> Table:
        """Return the rows that a slice, an index array or a mask picks."""
        count = len(
            range(self.n_rows)[rows] if isinstance(rows, slice) else np.arange(self.n_rows)[rows]
        )
        parts = ({name: column[rows] for name, column in part.items()} for part in self._parts())
        return Table(count, *parts)

    def with_extra(self, name: str, values: float | Floats | None) -> Table:
        """Return the table with one more of its `extras`, given for all rows or for each.

        >>> Table(2).with_extra(ROWS_AHEAD, 48).extras
        {'ahead': array([48., 48.])}
        """
        if values is None:
            return self
        return replace(self, extras=self.extras | {name: np.full(self.n_rows, values, np.float64)})

    def first_zones(self) -> dict[str, str]:
        """Return the zone of each column's first moment, which a model keeps."""
        firsts = {
            name: np.flatnonzero(~np.isnan(each))[:1]
            for name, each in sorted(self.instants.items())
        }
        return {
            name: self.zones[name][at[0]] or OWN_CLOCK for name, at in firsts.items() if len(at)
        }

    def in_zones(self, zones: Mapping[str, str]) -> Table:
        """Return the table with these columns' zoned moments read on the clock of that zone."""
        numbers = dict(self.numbers)
        for name, own in self.zones.items():
            zone = zones.get(name)
            if zone and len(rows := np.flatnonzero(np.not_equal(own, None) & (own != zone))):  # type: ignore[call-overload]
                moved = [on_clock_of(zone, at) for at in self.instants[name][rows].tolist()]
                for part, values in zip(
                    TIME_PARTS, zip(*map(calendar_parts, moved), strict=True), strict=True
                ):
                    numbers[name + part] = numbers[name + part].copy()
                    numbers[name + part][rows] = values
        return replace(self, numbers=numbers)

    def keep_as_written(self, names: Collection[str]) -> Table:
        """Return the table with these columns' `Written` moments as words."""
        if not (written := [name for name in self.texts if name in names]):
            return self
        table = Table(self.n_rows, *map(dict, self._parts()))
        for name in written:
            texts = table.texts.pop(name)
            is_word = texts.astype(bool)
            table.words[name] = np.where(is_word, texts, table.words.get(name))  # type: ignore[arg-type]
            for columns, key in [
                *((table.numbers, name + part) for part in TIME_PARTS),
                (table.instants, name),
            ]:
                columns[key] = np.where(is_word, np.nan, columns[key])
                if np.isnan(columns[key]).all():
                    del columns[key]
            if name not in table.instants:
                del table.zones[name]
        return table

    def _parts(self) -> tuple[dict[str, Any], ...]:
        return self.numbers, self.words, self.instants, self.zones, self.extras, self.texts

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
            wide = _without_view(kind.value_type)  # Arrow cannot take from polars' string views.
            self._add_arrow(name, column.cast(pa.dictionary(pa.int64(), wide)).cast(wide))
            return
        try:
            if getattr(kind, "unit", None) == "ns":  # Python's clocks stop at microseconds.
                column = column.cast(_in_microseconds(kind), safe=False)
            if pa.types.is_timestamp(kind):
                self._add_timestamps(name, column)
                return
            values = column.to_pylist()
        except (OverflowError, ValueError, pa.ArrowException) as error:
            raise InputError(f"column {name!r} ({kind}) cannot be read: {error}") from None
        self._add_values(name, values)

    def _add_timestamps(self, name: str, column: pa.Array | pa.ChunkedArray) -> None:
        """Give what `Cells.add_moment` would, without making an object of each cell."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if column.null_count == len(column):
            return
        zone, column = column.type.tz, column.cast(pa.timestamp("us"))
        if zone and zone_named(zone) is None:
            raise ValueError(f"there is no time zone {zone!r}")
        pc.min_max(column).as_py()  # Raises for a year that Python cannot hold.
        instants = column.cast(pa.int64()).to_numpy(zero_copy_only=False) / 1e6
        local = local_seconds(zone, instants) if zone else instants
        self.numbers.update(
            zip((name + part for part in TIME_PARTS), calendar_columns(local), strict=True)
        )
        self.instants[name] = instants
        self.zones[name] = np.full(self.n_rows, zone and named_zone(zone), object)
        self.zones[name][np.isnan(instants)] = None

    def _add_numbers(self, name: str, column: NDArray[Any]) -> None:
        numbers = column.astype(np.float64)
        numbers[np.isinf(numbers)] = np.nan
        self.numbers[name] = numbers

    def _add_values(self, name: str, values: list[Any]) -> None:
        if not {*map(type, values)} <= {str, type(None)}:
            self._fill(read_cells({name: value}) for value in values)
            return
        # Text repeats, and reading it costs far more than looking it up.
        places = {value: place for place, value in enumerate(dict.fromkeys(values))}
        picks = np.fromiter(map(places.__getitem__, values), np.int64, len(values))
        spread = Table.from_rows([{name: value} for value in places]).take(picks)
        for own, added in zip(self._parts(), spread._parts(), strict=True):
            own.update(added)

    def _fill(self, rows: Iterable[Cells]) -> None:
        for index, (numbers, words, moments) in enumerate(rows):
            instants = {name: instant_of(moment) for name, moment in moments.items()}
            zones = {name: zone_of(moment) for name, moment in moments.items()}
            texts = {name: at.text for name, at in moments.items() if isinstance(at, Written)}
            self._put(index, numbers, words, instants, zones, {}, texts)

    def _put(self, at: int | slice, *parts: Mapping[str, Any]) -> None:
        for columns, cells, missing in zip(
            self._parts(), parts, (np.nan, None, np.nan, None, np.nan, None), strict=True
        ):
            for name, cell in cells.items():
                if name not in columns:
                    columns[name] = np.full(self.n_rows, missing)
                columns[name][at] = cell


def as_categories(table: Table, names: Collection[str]) -> Table:
    """Return `table` with the numbers of the named columns turned into words.

    >>> as_categories(Table.from_rows([{"zip": 6711}, {"zip": "x"}]), ["zip"]).words
    {'zip': array(['6711', 'x'], dtype=object)}
    """
    table = table.keep_as_written(names)
    coded = [name for name in names if name in table.numbers]
    if not coded:
        return table
    numbers, words = dict(table.numbers), dict(table.words)
    for name in coded:
        spelled = words.get(name, np.full(table.n_rows, None)).copy()
        values = numbers.pop(name)
        present = ~np.isnan(values)
        spelled[present] = list(map(as_word, values[present].tolist()))
        words[name] = spelled
    return replace(table, numbers=numbers, words=words)


def unmasked(array: Any) -> Any:
    """Return a masked array as a plain one, in which the masked cells are missing."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if array.dtype.kind in "biuf":
        return np.where(array.mask, np.nan, array.data) if array.mask.any() else array.data
    plain = array.data.copy() if array.dtype.kind in "mM" else array.data.astype(object)
    plain[np.ma.getmaskarray(array)] = None
    return plain


def as_word(code: float) -> str:
    return repr(code + 0.0).removesuffix(".0")


def _distinct(names: Iterable[Any]) -> list[str]:
    found: dict[str, None] = {}
    for name in map(str, names):
        if name in found:
            raise InputError(f"two columns are named {name!r}")
        found[name] = None
    return list(found)


def _arrow_timestamps(column: Any) -> pa.Array | None:
    """Return a pandas column of timestamps as Arrow's, unless Arrow cannot name its zone."""
    if column.dtype.kind != "M":
        return None
    import pyarrow as pa

    with suppress(pa.ArrowException, TypeError, ValueError):
        moments = pa.array(column)
        if pa.types.is_timestamp(moments.type) and zone_named(moments.type.tz or "UTC"):
            return moments
    return None


def _without_view(kind: pa.DataType) -> pa.DataType:
    import pyarrow as pa

    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(
        kind, kind
    )


def _in_microseconds(kind: pa.DataType) -> pa.DataType:
    import pyarrow as pa

    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    return pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
