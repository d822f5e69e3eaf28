"""Checks on the estimators' arguments. Each returns the value as plain Python."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar

from tnkf_stream.errors import InputError

Special = TypeVar("Special", str, None)


def check_whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def check_positive(
    name: str, value: Any, *, low: float = 0.0, high: float = math.inf, unless: Special
) -> float | Special:
    """Accept a finite number in (low, high], or the value `unless`."""
    if isinstance(value, type(unless)) and value == unless:
        return unless
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number <= high and math.isfinite(number)):
        bounds = f"above {low:g}" if high == math.inf else f"in ({low:g}, {high:g}]"
        raise InputError(f"{name} must be {unless!r} or a number {bounds}, not {value!r}")
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_ahead(value: Any) -> float:
    """Accept a distance in rows. Anything up to 1 is the next row."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"ahead must be a number of rows, 0 or more, or math.inf, not {value!r}")
    return max(float(value), 1.0)


def check_name(name: str, value: Any) -> str | None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, str | Integral)):
        raise InputError(f"{name} must be a feature's name, not {value!r}")
    return None if value is None else str(value)


def check_names(name: str, value: Any) -> list[str]:
    """Accept one feature name or several. River's `clone` takes a tuple for a nested model."""
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list of feature names, not {value!r}")
    return sorted(map(str, value))


def check_periods(value: Any) -> list[float]:
    """Accept one period in steps, or a few."""
    periods = list(value) if isinstance(value, Iterable) else [] if value is None else [value]
    is_number = all(isinstance(each, Real) and not isinstance(each, bool) for each in periods)
    if not (is_number and len(periods) <= 4 and all(1 <= each <= 10_080 for each in periods)):
        raise InputError(
            f"periods must be up to 4 numbers of steps from 1 to 10,080, not {value!r}"
        )
    return sorted(set(map(float, periods)))
