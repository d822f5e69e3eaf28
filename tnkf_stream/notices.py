"""Tells the user once what a reader assumed or left out."""

import logging
from collections.abc import Hashable, Sequence

logger = logging.getLogger("tnkf_stream")


class Notices:
    """One for each source, so that a folder of like files does not say a thing for every file."""

    def __init__(self) -> None:
        self._given: set[Hashable] = set()

    def once(self, topic: Hashable, message: str) -> None:
        if topic not in self._given:
            self._given.add(topic)
            logger.warning("%s", message)


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quote the first few names.

    >>> listed(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def quoted(text: str) -> str:
    """Make a user's text short and safe to print on one line."""
    return repr(text if len(text) <= 50 else text[:49] + "…")


def first_line(error: BaseException) -> str:
    """Return a library's complaint in a form that fits in one line of ours."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return "".join(filter(str.isprintable, text.splitlines()[0]))[:200]
