"""How far each quantity of the filter is rounded."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from tnkf_stream.errors import InputError
from tnkf_stream.tt.packed_rounding import NO_CAP

QUANTITIES = ("m", "c", "P", "k", "Pc", "test")
# P's cap where only a tolerance is given for it. The other ranks cannot pass √N.
GUARD_RANK = 16
MAX_DEFAULT_TEST_TOLERANCE = 1e-3

Tolerances = float | Mapping[str, float] | None
RankCaps = int | str | Mapping[str, int | str | None] | None


class Truncation(NamedTuple):
    tolerance: float
    max_rank: int

    @property
    def exact(self) -> bool:
        return self.tolerance == 0 and self.max_rank == NO_CAP


EXACT = Truncation(0.0, NO_CAP)


def resolve(eps: Tolerances, max_rank: RankCaps) -> dict[str, Truncation]:
    """Fill in what the user left out. With nothing given, only P is rounded, to rank 1.

    >>> rules = resolve({"c": 0.01, "P": 0.02}, "auto")
    >>> rules["P"], rules["m"].exact
    (Truncation(tolerance=0.02, max_rank=16), True)
    """
    tolerances = {} if eps is None else _for_each(eps)
    caps = {} if max_rank == "auto" else _for_each(max_rank)
    tolerances.setdefault("test", min(tolerances.get("c", 0.0), MAX_DEFAULT_TEST_TOLERANCE))
    caps.setdefault("P", GUARD_RANK if "P" in tolerances else 1)
    return {
        name: Truncation(tolerances.get(name, 0.0), min(caps.get(name) or NO_CAP, NO_CAP))
        for name in QUANTITIES
    }


def check_tolerances(eps: Any) -> Tolerances:
    """Return `eps` as plain Python, or raise InputError."""
    if isinstance(eps, Mapping):
        return {_quantity("eps", name): _tolerance(value) for name, value in eps.items()}
    return None if eps is None else _tolerance(eps)


def check_caps(max_rank: Any) -> RankCaps:
    """Return `max_rank` as plain Python, with None for "none", or raise InputError."""
    if isinstance(max_rank, Mapping):
        return {_quantity("max_rank", name): _cap(value) for name, value in max_rank.items()}
    return "auto" if max_rank == "auto" else _cap(max_rank)


def _for_each(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, Mapping) else dict.fromkeys(QUANTITIES, value)


def _quantity(setting: str, name: Any) -> str:
    if name not in QUANTITIES:
        raise InputError(f"{setting} names {name!r}, but takes only {', '.join(QUANTITIES)}")
    return str(name)


def _tolerance(value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise InputError(f"eps must be at least 0 and below 1, not {value!r}")
    return float(value)


def _cap(value: Any) -> int | None:
    if value is None or value == "none":
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"max_rank must be a whole number from 1 up, or none, not {value!r}")
    return int(value)
