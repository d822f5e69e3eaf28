"""Finds the columns that only look like features."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.arrays import Floats
from tnkf_stream.features.values import read_row
from tnkf_stream.notices import quoted
from tnkf_stream.sources.rows.column_types import as_text
from tnkf_stream.sources.rows.conventions import WEIGHT, Conventions
from tnkf_stream.sources.rows.flattening import PANDAS_INDEX
from tnkf_stream.sources.rows.names import loose

# A file is searched this far for a second use of an id, or a first value in an empty column.
_MOST_CELLS_AHEAD = 2_000_000
_MOST_ROWS_AHEAD = 100_000
# A few rows may be in a file twice.
_DISTINCT_SHARE = 0.995
_WORDS_JUDGED = 1000
# With fewer rows than this, values are often all different by chance.
_ENOUGH_ROWS = 30

_ROW_ID = "a row id"
_PANDAS_NAME = re.compile(r"__index_level_\d+__|Unnamed: \d+(\.\d+)?")
_ID_NAMES = {"id", "idx", "index", "row", "rowid", "rownames", "rownumber", "uuid", "guid", "#"}
_ID_ENDING = re.compile(r"(?i:(^|[\s_.-])(id|uuid|guid|key|no|nr))$|[a-z](Id|ID)$")
# A count from 0 or 1 under such a name is a quantity that was sampled evenly.
_QUANTITY = re.compile(
    r"[a-z]\d*|\d+|(feature|input|var)\d*|target|label|class|value|age|size|dose|depth"
    r"|.*(time|step|second|minute|hour|day|week|month|year|epoch|cycle|period|distance)s?"
)


def columns_to_leave_out(
    rows: pa.RecordBatch, later: Iterable[pa.RecordBatch] = ()
) -> dict[str, str]:
    """Map each column that a model should not get, unless it is asked for, to the reason.

    Such a column is no default target either. An id that comes again `later` is a feature.

    >>> columns_to_leave_out(pa.record_batch({"id": [7, 8, 9], "x": [1, 2, 3], "y": [2, 4, 8]}))
    {'id': 'a row id'}
    """
    reasons = zip(rows.schema.names, map(_reason, rows.schema, rows.columns), strict=True)
    left_out = {name: why for name, why in reasons if why}
    if rows.schema.names == ["column_1", "column_2"]:  # A series, and the steps that it took.
        left_out.pop("column_1", None)
    ids = {name: as_text(rows.column(name)) for name, why in left_out.items() if why == _ROW_ID}
    for more in rows_ahead(later) if ids else ():
        for name in [name for name in ids if name in more.schema.names]:
            again = pc.is_in(as_text(more.column(name)).drop_null(), ids[name])
            # Where each file numbers its own rows, the count comes again too.
            if again.true_count > max(1, 0.05 * len(again)) and not _is_count(name, rows):
                del left_out[name], ids[name]
    return left_out


def not_for_features(conventions: Conventions) -> dict[str, str]:
    """Do the same for the columns whose reading has given them another use."""
    reasons = dict.fromkeys(conventions.with_form(WEIGHT), "the rows' weights")
    if split := conventions.split_time:
        reasons |= dict.fromkeys(split.replaced, f"part of {quoted(split.name)}")
    return reasons


def rows_ahead(later: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield as many of the later rows as are worth waiting for."""
    n_rows = n_cells = 0
    for rows in later:
        yield rows
        n_rows, n_cells = n_rows + rows.num_rows, n_cells + rows.num_rows * rows.num_columns
        if n_rows >= _MOST_ROWS_AHEAD or n_cells >= _MOST_CELLS_AHEAD:
            return


def is_index(field: pa.Field) -> bool:
    return PANDAS_INDEX in (field.metadata or {})


def is_named_as_id(name: str) -> bool:
    return _ID_ENDING.search(name) is not None


def _is_count(name: str, rows: pa.RecordBatch) -> bool:
    is_number = pa.types.is_integer(rows.schema.field(name).type)
    return is_number and (loose(name) in _ID_NAMES or not is_named_as_id(name))


def _reason(field: pa.Field, column: pa.Array) -> str | None:
    kind, name = field.type, field.name
    if pa.types.is_nested(kind):
        return f"of type {kind!s:.60}"
    # An index of times says when each row happened, and one that repeats says where.
    if is_index(field) and not pa.types.is_temporal(kind):
        return "a pandas index" if _PANDAS_NAME.fullmatch(name) or _all_differ(column, 1) else None
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return None
    if kind != pa.string() and column.null_count > 0.9 * len(column):
        return None  # A sparse feature, of which there may be tens of thousands.
    values = column.drop_null()
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        numbers = values.to_numpy().astype(np.float64)
        if not (np.isfinite(numbers).all() and np.all(numbers == np.round(numbers))):
            return None
        if _PANDAS_NAME.fullmatch(name):
            return "a pandas index" if _all_differ(values, 1) else None
        return _ROW_ID if _is_named_id(name, values) or _counts_rows(name, numbers) else None
    return _text_reason(name, as_text(values))


def _text_reason(name: str, text: pa.Array) -> str | None:
    if _is_named_id(name, text):
        return _ROW_ID
    first = text.slice(0, _WORDS_JUDGED)
    distinct = pc.unique(first).to_pylist()
    if len(distinct) < max(0.5 * len(first), 2):
        return None
    words = [word for cell in distinct for word in read_row({"": cell})[1].values()]
    if len(words) < 0.5 * len(distinct):
        return None  # Numbers or dates, written as text.
    mean_spaces = np.mean([word.count(" ") for word in words])
    if mean_spaces >= (3 if len(text) >= _ENOUGH_ROWS else 7):
        return "free text"
    if _all_differ(text, _ENOUGH_ROWS):
        return "free text" if mean_spaces >= 1 else _ROW_ID
    return None


def _is_named_id(name: str, values: pa.Array) -> bool:
    if loose(name) in _ID_NAMES:
        return _all_differ(values, 2)
    return is_named_as_id(name) and _all_differ(values, _ENOUGH_ROWS)


def _all_differ(values: pa.Array, at_least: int) -> bool:
    return len(values) >= at_least and len(pc.unique(values)) >= _DISTINCT_SHARE * len(values)


def _counts_rows(name: str, numbers: Floats) -> bool:
    return (
        len(numbers) >= _ENOUGH_ROWS
        and numbers[0] in (0, 1)
        and bool(np.all(np.diff(numbers[:1000]) == 1))
        and not _QUANTITY.fullmatch(loose(name))
    )
