"""Guesses the zone of moments that bear only their offsets."""

import datetime as dt
import zoneinfo
from collections.abc import Iterator, Sequence

from tnkf_stream.sources.rows.conventions import Style

# Many places share these zones' rules for some years, and then part from them.
_POPULOUS = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("America/Halifax", "America/Anchorage", "Europe/London", "Europe/Berlin", "Europe/Athens"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def style_of_moments(moments: Sequence[dt.datetime]) -> Style:
    """Return the style of these moments, with a zone in which their clocks read as written.

    Offsets that change with the seasons need a place. Where none fits, the zone is not known.

    >>> style_of_moments([dt.datetime.fromisoformat("2024-01-31T09:00-05:00")]).zone
    '-05:00'
    """
    zoned = [moment for moment in moments if moment.tzinfo and 1 < moment.year < 9999]
    if 2 * len(zoned) <= len(moments):
        return Style("date", zone="")
    if not any(moment.utcoffset() for moment in zoned):
        return Style("date", zone="UTC")
    if len({moment.utcoffset() for moment in zoned}) == 1:
        return Style("date", zone=zoned[0].isoformat()[-6:], zone_is_guessed=True)
    for name in _places():
        zone = zoneinfo.ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in zoned):
            return Style("date", zone=name, zone_is_guessed=True)
    return Style("date")


def _places() -> Iterator[str]:
    yield from _POPULOUS
    places = (name for name in zoneinfo.available_timezones() if "/" in name)
    # Antarctica and the Arctic sort first, and only borrow their rules.
    yield from sorted(places, key=lambda name: (name.startswith(("Ant", "Arc")), name))
