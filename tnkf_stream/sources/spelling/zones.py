"""Time zones, by the names that Arrow gives them: Europe/Oslo or +01:00."""

import datetime as dt
import zoneinfo
from collections.abc import Sequence
from functools import lru_cache


@lru_cache
def zone_named(name: str) -> dt.tzinfo | None:
    """Return the zone, or None if this machine knows none of that name."""
    try:
        if name.startswith(("+", "-")):
            return dt.datetime.strptime(name, "%z").tzinfo
        return dt.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        return None


def zone_of(moments: Sequence[dt.datetime]) -> str | None:
    """Name a zone in which the clocks read as they are written: "" if they bear no offset.

    Offsets that change with the seasons need a place. Where none fits, return None.

    >>> zone_of([dt.datetime.fromisoformat("2024-01-31T09:00-05:00")])
    '-05:00'
    """
    zoned = [moment for moment in moments if moment.tzinfo and 1 < moment.year < 9999]
    if 2 * len(zoned) <= len(moments):
        return ""
    if len({moment.utcoffset() for moment in zoned}) == 1:
        return zoned[0].isoformat()[-6:] if zoned[0].utcoffset() else "UTC"
    places = (name for name in zoneinfo.available_timezones() if "/" in name)
    # Antarctica and the Arctic sort first, and only borrow their rules.
    for name in sorted(places, key=lambda name: (name.startswith(("Ant", "Arc")), name)):
        zone = zoneinfo.ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in zoned):
            return name
    return None
