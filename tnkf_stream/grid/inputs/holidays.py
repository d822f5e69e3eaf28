"""Marks the moments that fall on a public holiday, by the holidays package."""

import datetime as dt
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from tnkf_stream.errors import InputError, install_hint
from tnkf_stream.features.moments import HOLIDAY, TIME_PARTS, instant_of
from tnkf_stream.features.table import Table
from tnkf_stream.features.values import Cells

_EPOCH = dt.date(1970, 1, 1)


def check_region(region: Any) -> str:
    """Accept a country's code, with or without a subdivision's: GB or GB-SCT."""
    if not isinstance(region, str):
        raise InputError(f"holidays must be a country's code, such as 'GB', not {region!r}")
    _calendar(region.upper())
    return region.upper()


def with_holidays(table: Table, region: str) -> Table:
    flags = {}
    for name, instants in table.instants.items():
        days = _local_days(instants, table.numbers[name + TIME_PARTS[1]])
        distinct, places = np.unique(days, return_inverse=True)
        flags[name + HOLIDAY] = np.array([_flag(region, day) for day in distinct.tolist()])[places]
    return replace(table, numbers=table.numbers | flags)


def add_holiday(cells: Cells, region: str) -> None:
    for name, moment in cells.moments.items():
        day = _local_days(instant_of(moment), cells.numbers[name + TIME_PARTS[1]])
        cells.numbers[name + HOLIDAY] = _flag(region, float(day))


def _local_days(instants: Any, weekdays: Any) -> Any:
    """Return the days since 1970 on the moments' own clocks. That year began on a Thursday."""
    days = np.floor(instants / 86_400)
    return days + (weekdays - days) % 7 - 3


def _flag(region: str, day: float) -> float:
    return day if np.isnan(day) else float(_EPOCH + dt.timedelta(days=day) in _calendar(region))


@cache
def _calendar(region: str) -> Any:
    try:
        import holidays
    except ImportError:
        raise InputError(f"holidays need an extra: {install_hint('holidays')}") from None
    country, _, part = region.partition("-")
    try:
        return holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError as error:
        raise InputError(f"there are no holidays for {region!r}: {error}") from None
