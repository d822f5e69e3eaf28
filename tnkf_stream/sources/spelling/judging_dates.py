"""Decides from a column's first rows whether it holds moments, where no single cell shows it."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.dates import parse_date
from tnkf_stream.features.moments import direction_of, instant_of
from tnkf_stream.notices import listed, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import as_text
from tnkf_stream.sources.rows.conventions import DIGITS, UNIX, Conventions, Style
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.sources.spelling.joining import candidate_parts, judge_parts
from tnkf_stream.sources.spelling.markers import GAPS, tidy
from tnkf_stream.sources.spelling.stamps import likely_stamps, read_stamp
from tnkf_stream.sources.spelling.zones import style_of_moments

MOST_JUDGED = 2000

_MEANS_A_MOMENT = re.compile(
    r"(?i:stamp|epoch|unix|date(?<!update)(?<!candidate)|datum|(^|[\W_])(ts|at|utc|gmt)$)|[a-z]At$"
)
# These may also be durations or counts, so their values must run one way too.
_MAY_MEAN_A_MOMENT = re.compile(r"time|zeit|month|day|period|^(t|dt|ds|created|column_1)$", re.I)
_MONTH_AND_NUMBER = re.compile(r"([a-z]{3,9})-\d\d", re.I)
# The year is taken to be first where the dates then lie much closer together, and may be where
# they lie about as close.
_CLOSER, _AS_CLOSE = 1.5, 1.1


def judge_time(
    name: str, column: pa.Array, seen: Style, known: Conventions, reading: Reading
) -> Style | None:
    """Return a new column's style, where its rows together say more than was `seen` in each."""
    options = reading.options
    if pa.types.is_temporal(column.type) or seen.kind == "unknown":
        return None
    form, is_free = options.time_format, not options.is_reserved(name)
    is_candidate = is_free and (options.is_time(name) or _is_named_as_time(name))
    # Most numbers would pass for Unix stamps, and many for a format of digits alone.
    if form and (is_candidate or (is_free and seen.kind != "number" and form != UNIX)):
        cells = _spread_cells(column, known)
        if style := _formatted_style(cells, form):
            return style
        if options.is_time(name):
            held = f"{quoted(cells[0])} in column {quoted(name)}" if cells else quoted(name)
            raise InputError(f"{reading.name}: {held} does not fit --time-format {quoted(form)}")
    if seen.kind == "number":
        return _stamp_style(name, _spread_cells(column, known), reading) if is_candidate else None
    if seen.kind != "date":
        return None
    cells = _spread_cells(column, known)
    if _are_days_without_year(cells):
        return Style("text")
    if not options.date_order and _has_year_first(name, cells, reading):
        return seen._replace(convention="ymd")
    return None


def with_split_time(known: Conventions, sample: pa.RecordBatch, reading: Reading) -> Conventions:
    """Return the conventions with the columns that tell the time together, if some do."""
    sample = sample.slice(0, MOST_JUDGED)
    for parts in candidate_parts(sample.schema.names, known, reading.options):
        raw = sample.select(list(dict.fromkeys(parts.values())))
        split = judge_parts(parts, read_batch(Batch(raw), known)[0].rows, raw, reading.options)
        if split:
            columns = listed(raw.schema.names)
            reading.notice("split", f"the time is read from {columns}, as {quoted(split.name)}")
            styles = {split.name: Style("date", zone=""), **known.columns}
            return replace(known, columns=styles, split_time=split)
    return known


def _spread_cells(column: pa.Array, known: Conventions) -> list[str]:
    """Return cells that hold something from all over the sample, as text and in their order."""
    cells = tidy(as_text(column.drop_null()[:: len(column) // MOST_JUDGED + 1]), known).drop_null()
    return [cell for cell in cells.to_pylist() if cell.lower() not in GAPS]


def _formatted_style(cells: Sequence[str], form: str) -> Style | None:
    """Return the style of a column in which most cells have this form."""
    if not any(read_stamp(cell, form) for cell in cells[:20]):
        return None
    moments = [moment for cell in cells if (moment := read_stamp(cell, form))]
    return style_of_moments(moments)._replace(form=form) if 2 * len(moments) > len(cells) else None


def _is_named_as_time(name: str) -> bool:
    return bool(_MEANS_A_MOMENT.search(name) or _MAY_MEAN_A_MOMENT.search(name))


def _stamp_style(name: str, cells: Sequence[str], reading: Reading) -> Style | None:
    """Return the style of numbers that are Unix stamps, or dates such as 20240131."""
    is_sure = reading.options.is_time(name) or _MEANS_A_MOMENT.search(name)
    for form, called in ((DIGITS, "dates in digits"), (UNIX, "Unix time")):
        moments = likely_stamps(cells, form)
        if moments and (is_sure or direction_of([*map(instant_of, moments)])):
            example = f"{cells[0]} is {moments[0].isoformat(' ')}"
            reading.notice(
                ("stamps", name), f"column {quoted(name)} is read as {called}: {example}"
            )
            return style_of_moments(moments)._replace(form=form)
    return None


def _has_year_first(name: str, cells: Sequence[str], reading: Reading) -> bool:
    """Say whether dates such as 23.03.14 start with the year. Read wrongly, days become years."""
    if not cells or "ymd" not in parse_date(cells[0]):
        return False
    readings = [each for each in map(parse_date, dict.fromkeys(cells)) if each]
    orders = {
        order: [dt.datetime.fromisoformat(each[order]) for each in readings]
        for order in ("dmy", "mdy", "ymd")
        if all(order in each for each in readings)
    }
    if not (moments := orders.pop("ymd", None)):
        return False
    if orders:
        travel, otherwise = _travel(moments), min(map(_travel, orders.values()))
        if not 0 < travel <= _AS_CLOSE * otherwise:
            return False
        # The days of one month, with no hours, could as well be one day of each year.
        is_yearly = len({each.replace(day=1) for each in moments}) == 1
        is_closer = _CLOSER * travel < otherwise and direction_of([*map(instant_of, moments)])
        if is_yearly or not is_closer:
            reading.notice(
                ("year first", name),
                f"dates such as {quoted(cells[0])} in column {quoted(name)} are read with the year "
                "last; if it is first, give --date-order ymd",
            )
            return False
    reading.notice(
        ("year first", name),
        f"column {quoted(name)} is read with the year first: {quoted(cells[0])} is "
        f"{moments[0].date()}; --date-order says otherwise",
    )
    return True


def _are_days_without_year(cells: Sequence[str]) -> bool:
    """Jan-15, Feb-15 are months. Jan-15, Jan-16 are days, of a year that nobody wrote down."""
    matches = [_MONTH_AND_NUMBER.fullmatch(cell) for cell in dict.fromkeys(cells)]
    months = [match[1] for match in matches if match]
    return 2 * sum(a == b for a, b in pairwise(months)) > len(matches)


def _travel(moments: Sequence[dt.datetime]) -> float:
    return sum(abs(b - a) for a, b in pairwise(map(instant_of, moments)))
