"""Counts the values of categories that a model has never met."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table, as_categories
from tnkf_stream.notices import listed, logger, quoted

# A column of ids must not fill the memory.
_MOST_KEPT = 1000


class UnseenLevels:
    """`levels` has the words that the model knows. The numbers of `codes` are words too."""

    def __init__(self, levels: Mapping[str, Collection[str]], codes: Collection[str]) -> None:
        self._levels, self._codes = levels, codes
        self._n_rows: Counter[str] = Counter()
        self._words: dict[str, dict[str, None]] = {name: {} for name in levels}

    def add(self, rows: pa.RecordBatch) -> None:
        with suppress(InputError):  # Predicting will name the row.
            table = Table.from_arrow(
                rows.select([n for n in rows.schema.names if n in self._levels])
            )
            table = as_categories(table.keep_as_written(self._levels), self._codes)
            for name, words in table.words.items():
                for word, count in Counter(words.tolist()).items():
                    if word is not None and word not in self._levels[name]:
                        self._n_rows[name] += count
                        if len(self._words[name]) < _MOST_KEPT:
                            self._words[name][word] = None

    def say(self) -> None:
        for name, n_rows in self._n_rows.items():
            words = list(self._words[name])
            count = f"{len(words):,}{' or more' * (len(words) == _MOST_KEPT)}"
            logger.warning(
                "Column %s has %s that the model has never seen, in %s: %s",
                quoted(name),
                f"{count} value{'s' * (len(words) > 1)}",
                f"{n_rows:,} row{'s' * (n_rows > 1)}",
                listed(words, most=3),
            )
