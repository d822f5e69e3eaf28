"""Decides from a table's first rows how each column spells its values."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from tnkf_stream.errors import InputError
from tnkf_stream.features.dates import parse_date, parse_time
from tnkf_stream.features.moments import zone_named
from tnkf_stream.notices import quoted
from tnkf_stream.sources.rows.column_types import cast_or_fail_early
from tnkf_stream.sources.rows.conventions import SCALED, Conventions, Style, TextLayout
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.cells import WHICH_MARK, kind_of
from tnkf_stream.sources.spelling.date_cells import year_last
from tnkf_stream.sources.spelling.judging_dates import MOST_JUDGED, judge_time, with_split_time
from tnkf_stream.sources.spelling.levels import levels_of, within_budget
from tnkf_stream.sources.spelling.markers import ANSWERS, BOOLEANS, FLAGS, GAPS, tidy
from tnkf_stream.sources.spelling.number_spellings import Number, parse_number, parse_scaled
from tnkf_stream.sources.spelling.stamps import SERIAL_DATES
from tnkf_stream.sources.spelling.zones import style_of_moments

_RECENT_SERIALS = (40_179, 49_310)  # The years 2010 to 2034.
_MARKS, _ORDERS = (".", ","), ("dmy", "mdy")


@dataclass
class _Evidence:
    """`votes` counts the cells that allow only one convention; `doubt` is one that allows two."""

    style: Style
    votes: Counter[str] = field(default_factory=Counter)
    doubt: str | None = None

    def weigh(self, cell: str, readings: dict[str, str], count: int) -> None:
        if len(readings) == 1:
            self.votes.update(dict.fromkeys(readings, count))
        elif len(set(readings.values())) > 1:
            self.doubt = self.doubt or cell


def find_conventions(
    sample: pa.RecordBatch,
    reading: Reading,
    layout: TextLayout | None = None,
    *,
    typed: bool = True,
    declared: Mapping[str, Style] | None = None,
) -> Conventions:
    """Return what the options say, then what was known, then what is `declared` or shown.

    Where the writer could have `typed` its numbers, strings of bare digits are labels or codes.

    >>> sample = pa.record_batch({"area": ["1.250 m2", "80,5 m2"]})
    >>> find_conventions(sample, Reading("flats.csv")).columns["area"][:3]
    ('number', ',', 'm2')
    """
    known = reading.options.applied_to(reading.options.known or Conventions())
    is_new = all(style.kind in ("verbatim", "unknown") for style in known.columns.values())
    known = _with_declared(known, declared or {})
    found = {
        name: _judge(name, column, known, reading, typed)
        for name, column in zip(sample.schema.names, sample.columns, strict=True)
    }
    votes = Counter(convention for each in found.values() for convention in each.votes)
    # Another delimiter means another program, whose decimal mark may be another too.
    is_foreign = layout is not None and layout.delimiter != (
        known.layout and known.layout.delimiter
    )
    shown = _agreed(votes, _MARKS)
    decimal = reading.options.decimal or (is_foreign and shown) or known.decimal or shown
    date_order = known.date_order or _agreed(votes, _ORDERS)
    styles = dict(known.columns)
    for name, evidence in found.items():
        style = evidence.style
        if style.kind in ("number", "boolean"):
            own = max(evidence.votes, key=evidence.votes.__getitem__, default=shown)
            before = known.style_of(name).convention or known.decimal
            mark = reading.options.decimal or (is_foreign and own) or before or own
            if evidence.doubt and not reading.options.decimal and (not mark or is_foreign):
                mark = own or _usual_mark(name, evidence.doubt, before, reading, layout)
            style = style._replace(convention=mark)
        elif style.kind == "date" and not style.convention:
            own = _agreed(evidence.votes or votes, _ORDERS)
            style = style._replace(convention=known.date_order or own)
        styles[name] = style
    if layout and known.layout and not (layout.has_header or known.layout.has_header):
        layout = layout._replace(n_columns=known.layout.n_columns)  # This one may lack the target.
    known = replace(
        known, columns=within_budget(styles), decimal=decimal, date_order=date_order, layout=layout
    )
    if not is_new:
        return known
    if (form := reading.options.time_format) and not known.with_form(form):
        raise InputError(f"{reading.name}: no column fits --time-format {quoted(form)}")
    return with_split_time(reading.options.applied_to(known), sample, reading)


def _with_declared(known: Conventions, declared: Mapping[str, Style]) -> Conventions:
    """A model keeps the kinds that it learned, but each file may write dates in its own format."""
    styles = dict(known.columns)
    for name, style in declared.items():
        before = known.style_of(name)
        if before.kind == "unknown":
            styles[name] = style
        elif before.kind == style.kind == "date" and (before.form or known.layout):
            styles[name] = before._replace(form=style.form)
    return replace(known, columns=styles)


def _judge(
    name: str, column: pa.Array, known: Conventions, reading: Reading, typed: bool
) -> _Evidence:
    before = known.style_of(name)
    if before.kind in ("text", "verbatim"):
        return _Evidence(before)
    evidence = _weigh_text(column, known) if column.type == pa.string() else _weigh_typed(column)
    if before.kind == "unknown":
        if (style := judge_time(name, column, evidence.style, known, reading)) is not None:
            return _Evidence(style)
        if typed and column.type == pa.string() and _holds_codes(tidy(column, known)):
            return _Evidence(Style("text"))
        _explain(name, column, evidence.style, reading)
    elif before.kind == "number" and before.unit is None and _holds_flags(column, known):
        return _Evidence(Style("boolean"))  # The model knows only that it learned numbers.
    elif before == Style("date") and evidence.style.kind == "time":
        return evidence  # Nor does a model tell times from dates.
    elif (before.kind == "date") == (evidence.style.kind == "date"):
        evidence.style = before
    else:
        return _Evidence(before)
    return evidence


def _weigh_typed(column: pa.Array) -> _Evidence:
    kind = kind_of(column.type)
    if kind == "date":
        zone = getattr(column.type, "tz", None) or ""
        return _Evidence(Style(kind, zone=zone if not zone or zone_named(zone) else None))
    if pa.types.is_integer(column.type) and pc.min_max(column).as_py() == {"min": 0, "max": 1}:
        kind = "boolean"
    return _Evidence(Style(kind, unit="" if kind in ("number", "boolean") else None))


def _weigh_text(column: pa.Array, known: Conventions) -> _Evidence:
    column = tidy(column, known).drop_null()
    if len(column):
        with suppress(pa.ArrowInvalid):  # The common case, kept quick.
            return _plain_numbers(column)
    counted = pc.value_counts(column)
    counted = counted[:: len(counted) // MOST_JUDGED + 1]
    pairs = zip(counted.field(0).to_pylist(), counted.field(1).to_pylist(), strict=True)
    cells = {cell: count for cell, count in pairs if cell.lower() not in GAPS}
    words = {cell.lower() for cell in cells}
    if not cells:
        return _Evidence(Style("unknown"))
    if words <= BOOLEANS or (words <= BOOLEANS | ANSWERS and len(cells) == len(counted)):
        return _Evidence(Style("boolean", unit=""))
    # 15.03.24 could be either, and is far more often a date.
    if all(parse_time(cell) is not None for cell in cells) and not all(map(parse_date, cells)):
        return _Evidence(Style("time"))
    text = _Evidence(Style("text", levels=levels_of(cells)))
    return _scaled_numbers(cells) or _numbers(cells) or _dates(cells) or text


def _plain_numbers(column: pa.Array) -> _Evidence:
    """Do quickly what `_numbers` would, for a column that Arrow can cast."""
    numbers = cast_or_fail_early(column, pa.float64()).to_numpy()
    pointed = column.filter(pc.match_substring(column, "."))
    if not len(pointed):
        is_binary = (numbers.min(), numbers.max()) == (0, 1)
        return _Evidence(Style("boolean" if is_binary else "number", unit=""))
    grouped = pointed.filter(pc.match_substring_regex(pointed, r"^[+-]?[1-9]\d{0,2}\.\d{3}$"))
    votes = +Counter({".": len(pointed) - len(grouped)})
    return _Evidence(Style("number", unit=""), votes, grouped[0].as_py() if len(grouped) else None)


def _scaled_numbers(cells: dict[str, int]) -> _Evidence | None:
    """Seats and flats are also called 12B, but they have no decimals, and come with a 12A."""
    lettered = [cell for cell in cells if cell.rstrip(")")[-1:].isalpha()]
    scaled = [cell for cell in lettered if parse_scaled(cell) and not parse_number(cell)]
    is_measured = len(cells) >= 10 or any("." in cell or "," in cell for cell in scaled)
    if not is_measured or len(scaled) <= 0.9 * len(lettered):
        return None
    evidence = _numbers(cells, parse_scaled)
    return evidence and replace(evidence, style=evidence.style._replace(form=SCALED))


def _numbers(
    cells: dict[str, int], parse: Callable[[str], Number | None] = parse_number
) -> _Evidence | None:
    evidence, units = _Evidence(Style("number", unit="")), Counter[str]()
    for cell, count in cells.items():
        if number := parse(cell):
            units[number.unit] += count
            evidence.weigh(cell, number.readings, count)
    written = [unit for unit in units if unit]
    # With several units, such as kg and lb, the bare numbers could not be compared.
    if len(written) == 1:
        # A few values that recur, such as "36 months" and "60 months", are categories.
        is_measured = len(cells) >= 10 or 1 < len(cells) == sum(cells.values())
        if not written[0].isalpha() or (is_measured and units[written[0]] >= units[""]):
            evidence.style = Style("number", unit=written[0])
    n_numbers = sum(units[unit] for unit in {"", evidence.style.unit or ""})
    return evidence if 2 * n_numbers >= sum(cells.values()) else None


def _dates(cells: dict[str, int]) -> _Evidence | None:
    evidence, moments, n_dates = _Evidence(Style("date")), [], 0
    for cell, count in cells.items():
        if readings := year_last(parse_date(cell)):
            n_dates += count
            evidence.weigh(cell, readings, count)
            moments.append(dt.datetime.fromisoformat(next(iter(readings.values()))))
    if 2 * n_dates <= sum(cells.values()):
        return None
    return replace(evidence, style=style_of_moments(moments))


def _holds_codes(column: pa.Array) -> bool:
    return bool(pc.all(pc.match_substring_regex(column, r"^[+-]?\d+$")).as_py())


def _holds_flags(column: pa.Array, known: Conventions) -> bool:
    if column.type != pa.string():
        return False
    words = set(pc.unique(pc.utf8_lower(tidy(column, known))).drop_null().to_pylist())
    return bool(words) and words <= {*FLAGS, *BOOLEANS, *ANSWERS}


def _agreed(votes: Counter[str], choices: Collection[str]) -> str | None:
    found = [choice for choice in choices if votes[choice]]
    return found[0] if len(found) == 1 else None


def _usual_mark(
    name: str, cell: str, before: str | None, reading: Reading, layout: TextLayout | None
) -> str:
    """Settle a number that nothing else does. Decimal commas go with semicolons."""
    delimiter, where = layout.delimiter if layout else ",", f"column {quoted(name)}"
    if not before and (delimiter == ";" or ("," in cell and delimiter != ",")):
        raise InputError(f"{reading.name}: {quoted(cell)} in {where} {WHICH_MARK}")
    mark = before or "."
    if mark not in cell or delimiter == ";":
        role = "the decimal mark" if mark in cell else "marking thousands"
        sign = "comma" if "," in cell else "point"
        reading.notice(
            "thousands",
            f"the {sign} in {quoted(cell)} ({where}) is read as {role}; --decimal says otherwise",
        )
    return mark


def _explain(name: str, column: pa.Array, style: Style, reading: Reading) -> None:
    """Say where a column of numbers may not be what its writer meant."""
    as_numbers = f"column {quoted(name)} is read as numbers"
    if style.form == SCALED:
        reading.notice(
            ("scaled", name), f"{as_numbers}, with K for 1,000, M for a million and so on"
        )
    elif style.unit:
        reading.notice(("unit", name), f"{as_numbers}, without its {quoted(style.unit)}")
    elif style.kind == "number" and column.type == pa.string():
        with suppress(pa.ArrowInvalid):
            numbers = cast_or_fail_early(column.drop_null(), pa.float64()).to_numpy()
            is_named = loose(name).endswith(("date", "day", "datetime", "timestamp"))
            first, last = SERIAL_DATES if is_named else _RECENT_SERIALS
            if (is_named or len(numbers) >= 10) and first <= numbers.min() <= numbers.max() <= last:
                advice = "format them as dates and save again"
                reading.notice(
                    ("serial", name),
                    f"{as_numbers}; if they are a spreadsheet's serial dates, {advice}",
                )
