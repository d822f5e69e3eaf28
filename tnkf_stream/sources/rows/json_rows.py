"""From JSON objects to flat Arrow columns. What a cell means never depends on its neighbours."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import MAX_NESTING
from tnkf_stream.sources.rows.batch import Batch, Rejected
from tnkf_stream.sources.rows.column_types import late_marks, spell
from tnkf_stream.sources.rows.limits import MAX_COLUMNS
from tnkf_stream.sources.rows.reading import Reading, record_batch

Flat = dict[str, Any]
# A line's number, with its row or the reason why it has none.
Parsed = tuple[int, Flat | str]
Line = TypeVar("Line")

_SCALARS = {float, int, str, bool, type(None)}
_TOO_DEEP = f"nested more than {MAX_NESTING} levels deep, which is the limit"
_TOO_WIDE = f"more than {MAX_COLUMNS:,} columns, which is the limit"


def batch_from_lines(lines: Iterable[bytes | str], name: str, first_line: int = 1) -> Batch:
    """Read one object from each line that is not blank. A bad line is a rejected row.

    >>> batch = batch_from_lines([b'{"at": {"x": 1}}', b"", b"[1]"], "feed")
    >>> batch.rows.to_pylist(), batch.rejected[0].where
    ([{'at.x': 1}, {'at.x': None}], 'feed line 3')
    """
    numbered = [(number, line) for number, line in enumerate(lines, first_line) if line.strip()]
    parsed = parse_each(numbered, lambda line: flatten_row(parse_object(line)))
    return batch_from_parsed(parsed, Reading(name))


def parse_each(lines: Iterable[tuple[int, Line]], parse: Callable[[Line], Flat]) -> list[Parsed]:
    parsed: list[Parsed] = []
    for number, line in lines:
        try:
            parsed.append((number, parse(line)))
        except InputError as error:
            parsed.append((number, str(error)))
    return parsed


def batch_from_parsed(parsed: Sequence[Parsed], reading: Reading, unit: str = "line") -> Batch:
    rows: list[Flat] = []
    rejected = []
    names: set[str] = set()
    for number, row in parsed:
        if isinstance(row, dict) and not names.issuperset(row):
            if len(names) + len(row.keys() - names) > MAX_COLUMNS:
                row = _TOO_WIDE
            else:
                names.update(row)
        if isinstance(row, str):
            rejected.append(Rejected(len(rows), f"{reading.name} {unit} {number}", row))
        rows.append({} if isinstance(row, str) else row)
    places = reading.places(unit, [number for number, _ in parsed])
    return Batch(_columns(rows), tuple(rejected), places)


def batch_from_dicts(rows: Iterable[Mapping[Any, Any]]) -> pa.RecordBatch:
    """Return flat columns, or raise InputError. A column of mixed types becomes text.

    >>> batch_from_dicts([{"rooms": 2}, {"rooms": "5+"}]).to_pydict()
    {'rooms': ['2', '5+']}
    """
    return _columns([flatten_row(row) for row in rows])


def parse_object(line: bytes | str) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except json.JSONDecodeError as error:
        raise InputError(f"not JSON: {error.msg.lower()} (character {error.colno})") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except UnicodeDecodeError:
        raise InputError("not UTF-8 text") from None
    except ValueError:
        raise InputError("a number has thousands of digits") from None
    if not isinstance(value, dict):
        raise InputError('not a JSON object such as {"x": 1, "y": 2}')
    return value


def flatten_row(row: Mapping[Any, Any], ragged: Collection[str] = ()) -> Flat:
    if not isinstance(row, Mapping):
        raise InputError(f"a row must be an object of features, not {type(row).__name__}")
    flat: Flat = {}

    def add(name: str, value: Any, depth: int) -> None:
        if not isinstance(value, Mapping | list | tuple):
            flat[name] = value
            if len(flat) > MAX_COLUMNS:
                raise InputError(_TOO_WIDE)
        elif depth >= MAX_NESTING:
            raise InputError(_TOO_DEEP)
        elif isinstance(value, Mapping):
            for key, part in value.items():
                add(f"{name}.{key}", part, depth + 1)
        elif name not in ragged:
            for index, part in enumerate(value):
                add(f"{name}[{index}]", part, depth + 1)

    for key, value in row.items():
        if type(value) in _SCALARS:
            flat[str(key)] = value
        else:
            add(str(key), value, 0)
    if len(flat) > MAX_COLUMNS:
        raise InputError(_TOO_WIDE)
    return flat


def _columns(rows: Sequence[Flat]) -> pa.RecordBatch:
    cells: dict[str, list[Any]] = {}
    late: dict[str, dict[bytes, bytes]] = {}
    for index, row in enumerate(rows):
        if cells and not row.keys() <= cells.keys():
            late |= late_marks(list(row), cells)
        for name, value in row.items():
            if name not in cells:
                if len(cells) == MAX_COLUMNS:
                    raise InputError(_TOO_WIDE)
                cells[name] = [None] * len(rows)
            cells[name][index] = value
    if not cells:
        return record_batch({}, len(rows))
    columns = list(map(_array, cells.values()))
    schema = pa.schema(
        pa.field(spell(name), column.type, metadata=late.get(name))
        for name, column in zip(cells, columns, strict=True)
    )
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _array(values: list[Any]) -> pa.Array:
    types = set(map(type, values)) - {type(None)}
    if not types:
        return pa.nulls(len(values))
    kind = pa.float64() if types == {int, float} else None
    # Arrow would move all of a column's times into the zone of the first.
    if kind or (len(types) == 1 and types <= _SCALARS):
        with suppress(OverflowError, UnicodeError, pa.ArrowInvalid):
            return pa.array(values, kind)
    return pa.array(map(spell, values), pa.string())
