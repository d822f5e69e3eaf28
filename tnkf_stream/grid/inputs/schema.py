"""Gives each common feature a column, and each word a hash, so that a row becomes one array.

A feature without a column is rare: it travels beside the row as a hashed key and a value.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.features.moments import instant_of, on_clock_of, zone_of
from tnkf_stream.features.table import Table, as_categories, as_word
from tnkf_stream.features.values import Cells, read_cells, with_dates_as_words
from tnkf_stream.grid.inputs.holidays import add_holiday, with_holidays
from tnkf_stream.grid.settings import N_TRAILING, GridSettings

# How many of a column's words are kept as text, for pictures.
NAMED_WORDS = 512
_PLAIN = frozenset((float, int, bool))


class Column(NamedTuple):
    """A feature that mixes numbers and words has a column for each."""

    name: str
    holds_words: bool


class Encoded(NamedTuple):
    """`rows` as `settings` lays them out, and their `rare` features as `find_terms` takes them."""

    rows: Floats
    rare: Floats

    def take(self, rows: slice | Ints) -> Encoded:
        return Encoded(self.rows[rows], self.rare[rows])


@lru_cache(1 << 15)
def hashed(*texts: str) -> float:
    """Return a key that a float holds exactly. It is even, above 0, and part of the format.

    >>> hashed("town", "Ede") == hashed("town", "Ede") != hashed("town", "Epe")
    True
    """
    digest = blake2b("\0".join(texts).encode(errors="surrogatepass"), digest_size=8).digest()
    return float(2 + (int.from_bytes(digest, "little") >> 13 << 1))


@dataclass
class Schema:
    """The `columns`, and the first `words` of each, by their hashes.

    `zones` holds the zone in which each feature of moments first came. `sightings` counts the rows
    that have lately had each rare feature.

    >>> schema = Schema([Column("size", False)])
    >>> schema.encode(Table.from_rows([{"size": 3.0}, {"rooms": 2.0}])).rows[:, 0]
    array([ 3., nan])
    """

    columns: list[Column] = field(default_factory=list)
    words: dict[str, dict[float, str]] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)
    sightings: Counter[Column] = field(default_factory=Counter)

    @cached_property
    def places(self) -> dict[Column, int]:
        return {column: place for place, column in enumerate(self.columns)}

    @cached_property
    def _plain_names(self) -> list[str] | None:
        if any(column.holds_words for column in self.columns):
            return None
        return [column.name for column in self.columns]

    @cached_property
    def dates_as_words(self) -> frozenset[str]:
        """The features that were learned as categories, though their words may read as dates."""
        return with_dates_as_words({name: known.values() for name, known in self.words.items()})

    def places_of(self, columns: list[Column]) -> Ints:
        """Return each column's number, or −1."""
        return np.array([self.places.get(column, -1) for column in columns], np.int64)

    def note_zones(self, table: Table) -> None:
        self.zones |= table.first_zones() | self.zones

    def note_sightings(self, columns: Iterable[Column]) -> None:
        self.sightings.update(column for column in columns if column not in self.places)

    def forget_sightings(self, columns: list[Column] | None) -> None:
        """Forget those of some columns, or with None of all."""
        for column in list(self.sightings) if columns is None else columns:
            del self.sightings[column]

    def with_columns(self, columns: list[Column]) -> Schema:
        names = {column.name for column in columns if column.holds_words}
        words = {name: known for name, known in self.words.items() if name in names}
        return Schema(columns, words, self.zones, self.sightings)

    def read(self, table: Table, settings: GridSettings) -> Table:
        """Return the table with codes as words, and with moments on the clock that was learned."""
        table = table.keep_as_written(self.dates_as_words)
        table = as_categories(table, settings.categorical).in_zones(self.zones)
        return with_holidays(table, settings.holidays) if settings.holidays else table

    def read_one(self, features: Mapping[Any, Any], settings: GridSettings) -> Cells:
        """Do for one row what `read` does."""
        cells = read_cells(features)
        if cells.moments:
            cells.keep_as_written(settings.categorical | self.dates_as_words)
        for name in settings.categorical:
            if name in cells.numbers:
                cells.words[name] = as_word(cells.numbers.pop(name))
        for name, moment in cells.moments.items():
            if (zone := self.zones.get(name)) and zone_of(moment) not in (None, zone):
                cells.add_moment(name, on_clock_of(zone, instant_of(moment)))
        if settings.holidays:
            add_holiday(cells, settings.holidays)
        return cells

    def encode(self, table: Table) -> Encoded:
        """Return the rows, with NaN for all that is missing."""
        rows = np.full((table.n_rows, len(self.columns) + N_TRAILING), np.nan)
        rare = [np.empty((0, 3))]
        for column, values in features_of(table):
            if column.holds_words:
                words = values.tolist()
                keys = {word: hashed(column.name, word) if word else np.nan for word in set(words)}
                values = np.fromiter(map(keys.__getitem__, words), float, len(words))
            if (place := self.places.get(column)) is not None:
                rows[:, place] = values
                continue
            having = np.flatnonzero(~np.isnan(values))
            rare.append(np.empty((len(having), 3)))
            rare[-1][:, 0] = having
            rare[-1][:, 1], rare[-1][:, 2] = (
                (values[having], 1.0)
                if column.holds_words
                else (hashed(column.name), values[having])
            )
        return Encoded(rows, _by_row(np.concatenate(rare), table.n_rows))

    def encode_one(self, cells: Cells) -> tuple[list[float], list[float]]:
        """Return one row's inputs and its rare features, as `encode` would."""
        inputs, places = [math.nan] * len(self.columns), self.places
        rare = []
        for name, number in cells.numbers.items():
            if (place := places.get((name, False))) is not None:  # type: ignore[call-overload]
                inputs[place] = number
            else:
                rare.append((hashed(name), number))
        for name, word in cells.words.items():
            if (place := places.get((name, True))) is not None:  # type: ignore[call-overload]
                inputs[place] = hashed(name, word)
            else:
                rare.append((hashed(name, word), 1.0))
        return inputs, [part for pair in sorted(rare) for part in pair]

    def plain_inputs(self, features: Mapping[Any, Any]) -> list[float] | None:
        """Return the inputs if they are just the columns as finite numbers: the common case."""
        names = self._plain_names
        if type(features) is not dict or names is None or len(features) != len(names):
            return None
        try:
            row = list(map(features.__getitem__, names))
            is_plain = _PLAIN.issuperset(map(type, row)) and math.isfinite(sum(row, 0.0))
        except (KeyError, OverflowError):
            return None
        return row if is_plain else None

    def note_words(self, name: str, words: Collection[str | None]) -> None:
        """Keep the text of a column's first words."""
        if (name, True) in self.places:
            for word in filter(None, words):
                if len(known := self.words.setdefault(name, {})) >= NAMED_WORDS:
                    break
                known.setdefault(hashed(name, word), word)


def _by_row(triples: Floats, n_rows: int) -> Floats:
    """Lay out triples of a row, a key and a value as `Encoded.rare`, each row's by their keys."""
    if not len(triples):
        return np.empty((n_rows, 0))
    triples = triples[np.lexsort((triples[:, 1], triples[:, 0]))]
    rows = triples[:, 0].astype(np.int64)
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    pairs = np.full((n_rows, places.max(initial=-1) + 1, 2), np.nan)
    pairs[rows, places] = triples[:, 1:]
    return pairs.reshape(n_rows, 2 * pairs.shape[1])


def features_of(table: Table) -> list[tuple[Column, Any]]:
    return [
        (Column(name, holds_words), values)
        for holds_words, part in ((False, table.numbers), (True, table.words))
        for name, values in part.items()
    ]
