"""The levels of a category, so that HARBOUR is known for Harbour."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from functools import lru_cache

from tnkf_stream.sources.rows.conventions import Style

_MOST_LEVELS = 200
# Every snapshot, and every greeting on a socket, carries them.
_MOST_CHARACTERS = 20_000
_LONGEST = 100
# In a code such as "a" or "Mb", the case may be all that sets it apart.
_LONGEST_CODE = 2


def levels_of(cells: Collection[str]) -> tuple[str, ...] | None:
    """Return the distinct cells, if they are few enough to keep."""
    if len(cells) > _MOST_LEVELS:
        return None
    return tuple(sorted(cell for cell in cells if len(cell) <= _LONGEST))


def within_budget(styles: Mapping[str, Style]) -> dict[str, Style]:
    """Keep the levels of the first columns, as far as there is room."""
    kept, size = {}, 0
    for name, style in styles.items():
        size += sum(map(len, style.levels or ()))
        kept[name] = style if size <= _MOST_CHARACTERS else style._replace(levels=None)
    return kept


def known_level(cell: str, levels: tuple[str, ...]) -> str:
    """Return the one level that differs from the cell only in case and spaces, or else the cell.

    >>> [known_level(cell, ("North Gate", "a")) for cell in ("NORTH\\u00a0gate", "A")]
    ['North Gate', 'A']
    """
    return _by_folded(levels).get(_folded(cell), cell)


@lru_cache(4096)
def _by_folded(levels: tuple[str, ...]) -> dict[str, str]:
    counts = Counter(map(_folded, levels))
    return {_folded(level): level for level in levels if counts[_folded(level)] == 1}


def _folded(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return text.casefold() if len(text) > _LONGEST_CODE else text
