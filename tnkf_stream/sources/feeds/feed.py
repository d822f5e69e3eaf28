"""What a live run needs of a source that it fetches from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets.inbox import Bookmarks


@dataclass(frozen=True)
class Fetched:
    """Rows, and the bookmarks that they move. Both become durable in one transaction."""

    batches: Sequence[Batch] = ()
    bookmarks: Bookmarks = field(default_factory=dict)


class Feed(Protocol):
    """One thread at a time calls the methods. Any thread may read `hindrance`."""

    @property
    def name(self) -> str:
        """What to call the source in a message."""

    @property
    def hindrance(self) -> str | None:
        """Why no rows can come just now. Anyone may be told, so it names no address."""

    def start(self, bookmarks: Bookmarks) -> None:
        """Go on after the rows that these bookmarks cover."""

    def fetch(self) -> Fetched | None:
        """Return what has come, which after a short wait may be nothing, or None at the end."""

    def confirm(self) -> None:
        """Tell the other side that all that was fetched is safe."""

    def close(self) -> None:
        """Release connections, files and threads."""


class Outage:
    """Says once that a broker is waited for, and once that it is back."""

    def __init__(self, name: str, summary: str) -> None:
        self._name, self._summary = name, summary
        self._count = 0
        self.hindrance: str | None = None

    def begin(self, reason: str) -> None:
        if self.hindrance is None:
            self.hindrance, self._count = self._summary, self._count + 1
            again = f" (outage {self._count:,})" if self._count > 1 else ""
            logger.warning("Waiting for %s%s: %s", self._name, again, reason)

    def end(self) -> None:
        if self.hindrance is not None:
            self.hindrance = None
            logger.info("%s is back.", self._name)


def moved(bookmarks: Bookmarks, changes: Mapping[str, object]) -> Bookmarks:
    """Return the bookmarks with these changes. None removes one.

    >>> moved({"a": 1, "b": 2}, {"a": None, "c": 3})
    {'b': 2, 'c': 3}
    """
    return {name: place for name, place in {**bookmarks, **changes}.items() if place is not None}
