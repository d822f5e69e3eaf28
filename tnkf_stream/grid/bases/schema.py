"""Gives each feature a column, and each word a code, so that a row becomes one array."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import MAX_FEATURES, Table
from tnkf_stream.features.values import column_of, read_row

MAX_CATEGORIES = 256
_PLAIN = frozenset((float, int, bool))


@dataclass
class Schema:
    """The features met so far, in order. A feature of words has a vocabulary; numbers have None.

    >>> schema = Schema()
    >>> table = Table.from_rows([{"size": 3.0, "town": "Ede"}, {"town": "Epe"}])
    >>> schema.admit(table)
    >>> schema.encode(table)
    array([[ 3.,  0.],
           [nan,  1.]])
    """

    names: list[str] = field(default_factory=list)
    vocabularies: list[list[str] | None] = field(default_factory=list)

    @cached_property
    def _number_columns(self) -> dict[str, int]:
        pairs = enumerate(zip(self.names, self.vocabularies, strict=True))
        return {name: column for column, (name, words) in pairs if words is None}

    @cached_property
    def _word_columns(self) -> dict[str, tuple[int, dict[str, float]]]:
        return {
            name: (column, {word: float(code) for code, word in enumerate(words)})
            for column, (name, words) in enumerate(zip(self.names, self.vocabularies, strict=True))
            if words is not None
        }

    def kinds(self) -> dict[str, str]:
        """Map each input column to "number", "category" or "time"."""
        kinds: dict[str, str] = {}
        for name, words in zip(self.names, self.vocabularies, strict=True):
            column = column_of(name)
            kind = "category" if words is not None else "number" if column == name else "time"
            kinds.setdefault(column, kind)
        return kinds

    def admit(self, table: Table) -> None:
        """Take in new features and words, in the order that row after row would bring them."""
        arrivals = [
            (int(present.argmax()), name, is_word)
            for is_word, columns, known in (
                (False, table.numbers, self._number_columns),
                (True, table.words, self._word_columns),
            )
            for name, values in columns.items()
            if name not in known
            and (present := values.astype(bool) if is_word else ~np.isnan(values)).any()
        ]
        if len(self.names) + len(arrivals) > MAX_FEATURES:
            raise InputError(
                f"a model takes at most {MAX_FEATURES:,} features, and this input brings it to "
                f"{len(self.names) + len(arrivals):,}"
            )
        for _, name, is_word in sorted(arrivals):
            column = len(self.names)
            if is_word:
                self._word_columns[name] = (column, {})
            else:
                self._number_columns[name] = column
            self.names.append(name)
            self.vocabularies.append([] if is_word else None)
        for name, values in table.words.items():
            if name in self._word_columns:
                self._admit_words(name, dict.fromkeys(values.tolist()))

    def encode(self, table: Table) -> Floats:
        """Return shape (rows, columns), with NaN for whatever is missing or unknown."""
        inputs = np.full((table.n_rows, len(self.names)), np.nan)
        for name, numbers in table.numbers.items():
            if name in self._number_columns:
                inputs[:, self._number_columns[name]] = numbers
        for name, words in table.words.items():
            if name in self._word_columns:
                column, codes = self._word_columns[name]
                inputs[:, column] = [codes.get(word, math.nan) for word in words.tolist()]
        return inputs

    def encode_row(self, features: Mapping[Any, Any]) -> tuple[list[float], bool]:
        """Return one row as `encode` would, and whether `admit` would find news in it."""
        if (plain := self._plain_row(features)) is not None:
            return plain, False
        row = [math.nan] * len(self.names)
        number_columns = self._number_columns
        numbers, words = read_row(features)
        news = False
        for name, number in numbers.items():
            if name in number_columns:
                row[number_columns[name]] = number
            else:
                news = True
        for name, word in words.items():
            at, codes = self._word_columns.get(name, (0, {}))
            if word in codes:
                row[at] = codes[word]
            elif len(codes) < MAX_CATEGORIES:
                news = True
        return row, news

    def _plain_row(self, features: Mapping[Any, Any]) -> list[float] | None:
        """Return the row if it is just the known columns as finite numbers: the common case."""
        if type(features) is not dict or self._word_columns or len(features) != len(self.names):
            return None
        try:
            row = list(map(features.__getitem__, self.names))
            is_plain = _PLAIN.issuperset(map(type, row)) and math.isfinite(sum(row, 0.0))
        except (KeyError, OverflowError):
            return None
        return row if is_plain else None

    def _admit_words(self, name: str, words: Collection[str | None]) -> None:
        column, codes = self._word_columns[name]
        known = len(codes)
        for word in words:
            if word is not None and len(codes) < MAX_CATEGORIES:
                codes.setdefault(word, float(len(codes)))
        if len(codes) > known:
            self.vocabularies[column] = list(codes)
