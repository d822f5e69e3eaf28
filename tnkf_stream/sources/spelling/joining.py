"""A time that is split over columns: a date and a time of day, or a year, a month and so on."""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.features.dates import MONTHS, parse_clock
from tnkf_stream.features.moments import direction_of, instant_of
from tnkf_stream.features.targets import read_values
from tnkf_stream.features.values import to_number
from tnkf_stream.sources.rows.column_types import common_type, convert
from tnkf_stream.sources.rows.conventions import Conventions, SplitTime
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.options import ReadOptions

# In order of size. A part counts only where the one before it is there.
_NAMES = {
    "year": ("year", "yr", "yyyy", "jahr", "jaar", "année", "annee", "año", "ano", "anno"),
    "month": ("month", "mon", "mo", "mnth", "mm", "monat", "maand", "mois", "mes", "mese"),
    "day": ("day", "dy", "dd", "dayofmonth", "tag", "dag", "jour", "día", "dia", "giorno"),
    "hour": ("hour", "hr", "hh", "hourending", "he", "stunde", "uur", "heure", "hora", "ora"),
    "minute": ("minute", "min", "mn", "mi", "minuut", "minuto"),
    "second": ("second", "sec", "ss", "sekunde"),
}
_QUARTER_NAMES = ("quarter", "qtr", "quartal")
_OF_ONE_PART = " (date)"
_YEARS = range(1500, 2201)

Parts = dict[str, str]


def join(cells: Mapping[str, Any]) -> dt.datetime | None:
    """Return the moment that one row's parts give. One that is missing counts as its first value.

    >>> str(join({"year": 2024, "month": "Feb", "day": 3, "hour_ending": 24}))
    '2024-02-03 23:00:00'
    """
    given = {part: cell for part, cell in cells.items() if cell is not None and cell == cell}
    with suppress(KeyError, ValueError, TypeError, OverflowError):
        if "date" in given:
            day = dt.datetime.fromisoformat(str(given["date"])).replace(tzinfo=None)
        else:
            quarter = _whole(str(given.get("quarter", 1)).lstrip("Qq"))
            month = given.get("month", 3 * quarter - 2)
            month = MONTHS.get(str(month).lower()) or _whole(month)
            day = dt.datetime(_whole(given["year"]), month, _whole(given.get("day", 1)))
        if "clock" in given:
            since_midnight = parse_clock(str(given["clock"]))
            return None if since_midnight is None else _midnight(day) + since_midnight
        hour = _whole(given.get("hour", 0)) + _whole(given.get("hour_ending", 1)) - 1
        minute, second = _whole(given.get("minute", 0)), to_number(given.get("second", 0))
        if 0 <= hour <= 24 and 0 <= minute < 60 and 0 <= second < 61:
            return day + dt.timedelta(hours=hour, minutes=minute, seconds=second)
    return None


def with_joined(rows: pa.RecordBatch, raw: pa.RecordBatch, known: Conventions) -> pa.RecordBatch:
    """Add the whole time to `rows` that have been read, or fill it in where some have it."""
    if known.split_time is None or not (parts := parts_among(rows.schema.names, known)):
        return rows
    name = known.split_time.name
    if (index := rows.schema.get_field_index(name)) < 0:
        return rows.add_column(0, name, _joined(parts, rows, raw))
    if not rows[name].null_count:
        return rows
    both = [rows[name], _joined(parts, rows, raw)]
    return rows.set_column(index, name, pc.coalesce(*(convert(c, common_type(both)) for c in both)))


def _joined(parts: Parts, rows: pa.RecordBatch, raw: pa.RecordBatch) -> pa.Array:
    """The clock comes from the `raw` rows, which can say 24:00."""
    columns = {
        part: read_values((raw if part == "clock" else rows).column(name))
        for part, name in parts.items()
    }
    cells = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return pa.array(map(join, cells), pa.timestamp("us"))


def parts_among(names: list[str], conventions: Conventions) -> Parts:
    """Spell the parts' columns as `names` does. Return none if there is nothing to join."""
    split = conventions.split_time
    if split is None:
        return {}
    spelled = {loose(name): name for name in names} | {name: name for name in names}
    found = {
        part: own
        for part, name in split.parts.items()
        if (own := spelled.get(name) or spelled.get(loose(name)))
    }
    is_unread = any(conventions.style_of(name).kind == "verbatim" for name in found.values())
    return {} if is_unread or found.keys().isdisjoint(("date", "year")) else found


def candidate_parts(
    names: list[str], conventions: Conventions, options: ReadOptions
) -> list[Parts]:
    """List the sets of columns that their kinds and names suggest, the likeliest first."""
    # Rows that `send` has read bring their whole time along, but later rows may not.
    wholes = {n for n in names if n.endswith(_OF_ONE_PART) or {*n.split("+")} <= {*names} - {n}}
    free = (name for name in names if name not in wholes and not options.is_reserved(name))
    styles = {name: conventions.style_of(name) for name in free}
    dates = [name for name, style in styles.items() if style.kind == "date"]
    named = {loose(name): name for name, style in styles.items() if style.kind != "verbatim"}
    found = {
        part: next((named[word] for word in words if word in named), "")
        for part, words in (_NAMES | {"quarter": _QUARTER_NAMES}).items()
    }
    clocks = [name for name, style in styles.items() if style.kind == "time"]
    if dates:
        days = [{"date": name} for name in dates if styles[name].zone == ""]
    else:
        years = [found["year"], *(name for name in styles if options.is_time(name))]
        years += [named[word] for word in ("date", "time", "period") if word in named]
        larger = _leading(found, "month", "day") or _leading(found, "quarter")
        days = [{"year": name} | larger for name in years if name]
    candidates = []
    for day in days:
        if "date" in day or "day" in day:
            at = names.index(next(iter(day.values())))
            nearest = sorted(clocks, key=lambda name: abs(names.index(name) - at - 0.5))[:1]
            candidates += [day | {"clock": name} for name in nearest]
            candidates.append(day | _leading(found, "hour", "minute", "second"))
        candidates.append(day)
    return [parts for parts in candidates if list(parts) != ["date"]]


def judge_parts(
    parts: Parts, rows: pa.RecordBatch, raw: pa.RecordBatch, options: ReadOptions
) -> SplitTime | None:
    """Accept the parts if they give nearly every row a moment, and plainly tell the time."""
    if "date" in parts:
        days = _joined({"date": parts["date"]}, rows, raw).drop_null().to_pylist()
        if any(day != _midnight(day) for day in days):
            return None
    hours = set(map(to_number, read_values(rows[parts["hour"]]))) if "hour" in parts else set()
    if 0 not in hours and (24 in hours or loose(parts.get("hour", "")) in ("hourending", "he")):
        parts = {"hour_ending" if part == "hour" else part: name for part, name in parts.items()}
    moments = _joined(parts, rows, raw).drop_null().to_pylist()
    columns = list(parts.values())
    n_filled = len(rows) - rows[columns[0]].null_count
    if len(moments) <= 0.9 * n_filled or any(each.year not in _YEARS for each in moments):
        return None
    is_named = [*map(loose, columns)] == ["date", "time"] or any(map(options.is_time, columns))
    name = "+".join(columns) if len(columns) > 1 else columns[0] + _OF_ONE_PART
    if not (is_named or direction_of([*map(instant_of, moments)])):
        return None
    return SplitTime(name, parts)


def _leading(found: Parts, *parts: str) -> Parts:
    present = next((index for index, part in enumerate(parts) if not found[part]), len(parts))
    return {part: found[part] for part in parts[:present]}


def _whole(cell: Any) -> int:
    if not (number := to_number(cell)).is_integer():
        raise ValueError("not a whole number")
    return int(number)


def _midnight(moment: dt.datetime) -> dt.datetime:
    return dt.datetime.combine(moment.date(), dt.time())
