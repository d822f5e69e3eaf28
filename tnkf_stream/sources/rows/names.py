"""Finding the column that a user means."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from tnkf_stream.errors import InputError
from tnkf_stream.notices import listed, quoted

_GAPS = re.compile(r"[\s_-]+")


@lru_cache(maxsize=2**16)
def loose(name: str) -> str:
    """Return what names share that differ only in case, spaces, underscores and hyphens.

    >>> loose(" Median Income") == loose("median_income")
    True
    """
    return _GAPS.sub("", unicodedata.normalize("NFKC", name).casefold())


def find_column(wanted: str, names: Sequence[str], role: str = "column") -> str:
    """Return the column that `wanted` means, or raise InputError with what there is.

    >>> find_column("sale price", ["Rooms", "Sale_Price"], "--target")
    'Sale_Price'
    """
    if wanted in names:
        return wanted
    alike = [name for name in names if loose(name) == loose(wanted)]
    if len(alike) == 1:
        return alike[0]
    if close := alike or difflib.get_close_matches(wanted, names, n=2):
        hint = f"did you mean {' or '.join(map(quoted, close))}?"
    else:
        hint = f"the columns are {listed(names, most=12)}"
    raise InputError(f"{role} {quoted(wanted)} is not in the data: {hint}")


def find_columns(wanted: Iterable[str], names: Sequence[str], role: str = "column") -> list[str]:
    """Do `find_column` for each. The name of a struct or list stands for all its parts.

    >>> find_columns(["at", "Y"], ["at[0]", "at[1]", "atom", "y"])
    ['at[0]', 'at[1]', 'y']
    """
    found: list[str] = []
    for each in wanted:
        parts = [name for name in names if name.startswith((f"{each}.", f"{each}["))]
        found += parts if parts and each not in names else [find_column(each, names, role)]
    return list(dict.fromkeys(found))
