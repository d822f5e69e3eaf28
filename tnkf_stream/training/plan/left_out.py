"""Finds the columns that only look like features."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.arrays import Floats
from tnkf_stream.features.values import read_row
from tnkf_stream.sources.rows.column_types import as_text
from tnkf_stream.sources.rows.flattening import PANDAS_INDEX
from tnkf_stream.sources.rows.names import loose

SAMPLE_ROWS = 1000
# With fewer rows than this, values are often all different by chance.
_ENOUGH_ROWS = 30

_PANDAS_NAME = re.compile(r"__index_level_\d+__|Unnamed: \d+(\.\d+)?")
_ID_NAMES = {"id", "idx", "index", "row", "rowid", "rownames", "rownumber", "uuid", "guid", "#"}
_ID_ENDING = re.compile(r"(?i:(^|[\s_.-])(id|uuid|guid|key|no|nr))$|[a-z](Id|ID)$")
# A count from 0 or 1 under such a name is a quantity that was sampled evenly.
_QUANTITY = re.compile(
    r"[a-z]\d*|column\d+|\d+|(feature|input|var)\d*|target|label|class|value|age|size|dose|depth"
    r"|.*(time|step|second|minute|hour|day|week|month|year|epoch|cycle|period|distance)s?"
)


def columns_to_leave_out(rows: pa.RecordBatch) -> dict[str, str]:
    """Map each column that a model should not get, unless it is asked for, to the reason.

    Only the first `SAMPLE_ROWS` rows count. Such a column is no default target either.

    >>> columns_to_leave_out(pa.record_batch({"id": [7, 8, 9], "x": [1, 2, 3], "y": [2, 4, 8]}))
    {'id': 'a row id'}
    """
    rows = rows.slice(0, SAMPLE_ROWS)
    reasons = map(_reason, rows.schema, rows.columns)
    return {name: why for name, why in zip(rows.schema.names, reasons, strict=True) if why}


def _reason(field: pa.Field, column: pa.Array) -> str | None:
    kind, name = field.type, field.name
    is_index = PANDAS_INDEX in (field.metadata or {})
    if pa.types.is_nested(kind):
        return f"of type {kind!s:.60}"
    # An index of times says when each row happened, which is worth learning from.
    if is_index and not pa.types.is_temporal(kind):
        return "a pandas index"
    if pa.types.is_temporal(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return None
    values = column.drop_null()
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        numbers = values.to_numpy().astype(np.float64)
        if not (np.isfinite(numbers).all() and np.all(numbers == np.round(numbers))):
            return None
        if _PANDAS_NAME.fullmatch(name):
            return "a pandas index" if _all_differ(values, 1) else None
        return "a row id" if _is_named_id(name, values) or _counts_rows(name, numbers) else None
    return _text_reason(name, as_text(values))


def _text_reason(name: str, text: pa.Array) -> str | None:
    if _is_named_id(name, text):
        return "a row id"
    distinct = pc.unique(text).to_pylist()
    if len(distinct) < max(0.5 * len(text), 2):
        return None
    words = [word for cell in distinct for word in read_row({"": cell})[1].values()]
    if len(words) < 0.5 * len(distinct):
        return None  # Numbers or dates, written as text.
    mean_spaces = np.mean([word.count(" ") for word in words])
    if mean_spaces >= (3 if len(text) >= _ENOUGH_ROWS else 7):
        return "free text"
    if len(text) >= _ENOUGH_ROWS and len(distinct) >= 0.98 * len(text):
        return "free text" if mean_spaces >= 1 else "a row id"
    return None


def _is_named_id(name: str, values: pa.Array) -> bool:
    if loose(name) in _ID_NAMES:
        return _all_differ(values, 2)
    return bool(_ID_ENDING.search(name)) and _all_differ(values, _ENOUGH_ROWS)


def _all_differ(values: pa.Array, at_least: int) -> bool:
    return len(values) >= at_least and len(pc.unique(values)) >= 0.98 * len(values)


def _counts_rows(name: str, numbers: Floats) -> bool:
    return (
        len(numbers) >= _ENOUGH_ROWS
        and numbers[0] in (0, 1)
        and bool(np.all(np.diff(numbers) == 1))
        and not _QUANTITY.fullmatch(loose(name))
    )
