"""What a caller may ask of predictions, spelled alike in flags and in requests."""

import math
from dataclasses import dataclass

from tnkf_stream.errors import InputError

FAR = "far"
MAX_QUANTILES = 100


@dataclass(frozen=True)
class Wanted:
    """The interval's `level`, and the columns that come only on request."""

    level: float = 0.95
    quantiles: tuple[float, ...] = ()
    model_variance: bool = False


def read_ahead(text: str, name: str) -> float:
    """Return a distance in rows. Anything up to 1 is the next row.

    >>> read_ahead("48", "--ahead"), read_ahead("far", "--ahead")
    (48.0, inf)
    """
    ahead = math.inf if text.strip() == FAR else read_number(text)
    if not ahead >= 0:
        raise InputError(f"{name} must be a number of rows, 0 or more, or {FAR}, not {text!r:.40}")
    return max(ahead, 1.0)


def read_quantiles(text: str | None, name: str) -> tuple[float, ...]:
    """Return the levels that commas separate."""
    levels = () if text is None else tuple(map(read_number, text.split(",")))
    if len(levels) > MAX_QUANTILES or not all(0 < level < 1 for level in levels):
        wanted = f"up to {MAX_QUANTILES} levels between 0 and 1, such as 0.1,0.5,0.9"
        raise InputError(f"{name} must be {wanted}, not {text!r:.40}")
    return levels


def read_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
