"""What kind of column a model reports: "number", "category" or "time"."""

from collections.abc import Iterable, Mapping

from tnkf_stream.features.values import column_of

# A column that has values of several kinds is of the last of them.
_KINDS = ("category", "number", "time")


def column_kinds(
    numbers: Iterable[str], words: Iterable[str], earlier: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Map each column to its kind, given the features in which numbers and words were met.

    A column is a "time" if it has time parts, a "category" if it has words and no numbers, and
    otherwise a "number". The order in which its values came makes no difference. `earlier` is
    what this returned for the rows before.

    >>> column_kinds(numbers=["rooms", "sold@weekday"], words=["rooms", "town"])
    {'rooms': 'number', 'sold': 'time', 'town': 'category'}
    """
    met = [(column_of(name), "number" if column_of(name) == name else "time") for name in numbers]
    kinds = dict(earlier or {})
    for column, kind in [*met, *((name, "category") for name in words)]:
        kinds[column] = max(kind, kinds.get(column, kind), key=_KINDS.index)
    return kinds
