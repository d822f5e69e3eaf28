"""Rows from a file, a folder or a glob, as files grow, come and are rotated."""

import glob
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from tnkf_stream.errors import InputError
from tnkf_stream.notices import Notices, first_line, listed, logger
from tnkf_stream.sources.feeds.feed import Fetched
from tnkf_stream.sources.feeds.growing import (
    QUIET_SECONDS,
    OpenQuote,
    Place,
    continues,
    is_quiet,
    place_in,
    read_on,
)
from tnkf_stream.sources.files.listing import list_files, locate, partition_values, printable
from tnkf_stream.sources.files.source import with_partition
from tnkf_stream.sources.rows.batch import Batch, Position
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.inbox import POLL_SECONDS, Bookmarks

PAUSE_SECONDS = 0.1
# Each look reads a grown file's head again, so a costly one is followed by a longer pause.
_LOOKING_SHARE, _LONGEST_PAUSE = 0.1, 2.0
_PREFIX = "file "

Stamp = tuple[int, int, int]


class FollowFeed:
    """Each file has a bookmark under its path. A file that is renamed takes its bookmark along."""

    hindrance = None

    def __init__(self, location: str, options: ReadOptions) -> None:
        self.name = printable(location)
        try:
            self._root, self._pattern = locate(location)
        except InputError:  # It was there when the run began, and may come back.
            self._root, self._pattern = Path(location).parent, glob.escape(Path(location).name)
        self._options, self._notices = options, Notices()
        self._places: dict[Path, Place] = {}
        self._done: dict[Path, Stamp] = {}  # How each file stood when it was read to its end.
        self._faults: dict[Path, tuple[str, float]] = {}  # What stops each file, and since when.
        self._last_read: tuple[Path, Conventions | None] | None = None
        self._pass: Generator[Fetched, None, None] | None = None
        self._busy_seconds = self._next_look = 0.0

    @staticmethod
    def location_of(position: Position) -> str:
        """Return the file, folder or glob of a run that read files to their end."""
        root, pattern = Path(position["root"]), position["pattern"]
        is_one_file = glob.escape(position["file"]) == pattern
        return str(root / (position["file"] if is_one_file else pattern))

    def bookmarks_at(self, position: Position) -> Bookmarks:
        """Return the bookmarks of the rows that such a run had read."""
        current = self._root / position["file"]
        size, skip = position["fingerprint"]["size"], position["skip"]
        places = {current: place_in(current, size, position["mark"], skip)}
        for path in takewhile(lambda path: path != current, self._list()):
            for _, place in read_on(path, None, self._reading(path), finished=True):
                places[path] = place
        return {f"{_PREFIX}{path}": place for path, place in places.items()}

    def first_rows(self) -> Batch | None:
        """Look at the first file, to refuse a mistake at once. One being written may be mended."""
        for path in self._list()[:1]:
            try:
                with closing(read_on(path, None, self._reading(path), finished=False)) as batches:
                    return next((self._as_listed(batch, path) for batch, _ in batches), None)
            except OSError as error:
                raise InputError(
                    f"{self._name(path)} cannot be read: {first_line(error)}"
                ) from None
            except InputError:
                if is_quiet(path):
                    raise
        return None

    def start(self, bookmarks: Bookmarks) -> None:
        for name, place in bookmarks.items():
            path = Path(name.removeprefix(_PREFIX))
            if name.startswith(_PREFIX) and path.is_relative_to(self._root):
                self._places[path] = place
        logger.info("Reading rows on %s", self.name)

    def fetch(self) -> Fetched:
        if self._pass is None:
            if (wait := self._next_look - time.monotonic()) > 0:
                time.sleep(min(wait, POLL_SECONDS))
                return Fetched()
            self._pass, self._busy_seconds = self._look(), 0.0
        started = time.thread_time()
        fetched = next(self._pass, None)
        self._busy_seconds += time.thread_time() - started
        if fetched is None:
            pause = min(max(PAUSE_SECONDS, self._busy_seconds / _LOOKING_SHARE), _LONGEST_PAUSE)
            self._pass, self._next_look = None, time.monotonic() + pause
        return fetched or Fetched()

    def confirm(self) -> None:
        pass

    def close(self) -> None:
        if self._pass is not None:
            self._pass.close()

    def _list(self) -> list[Path]:
        any_name = bool(self._options.format)
        try:
            found = list_files(self._root, self._pattern, any_name=any_name, notices=self._notices)
        except (InputError, OSError) as error:
            if not self._places:
                self._notices.once("empty", f"Waiting for a file: {first_line(error)}")
            return []
        return [self._root / name for name in found.names]

    def _look(self) -> Generator[Fetched, None, None]:
        """Go once over the files, and read what is new in each."""
        stamps = {path: stamp for path in self._list() if (stamp := _stamp(path))}
        changed = [path for path, stamp in stamps.items() if self._done.get(path) != stamp]
        try:
            yield from self._trace(stamps, changed)
        except OSError as error:
            self._notices.once(first_line(error), f"Waiting for {self.name}: {first_line(error)}")
            return
        for path in changed:
            yield from self._read(path, path, finished=False)
        for path, (fault, since) in list(self._faults.items()):
            try:
                is_lasting = is_quiet(path) or time.monotonic() - since >= QUIET_SECONDS
            except OSError:
                del self._faults[path]
                continue
            if is_lasting:
                self._notices.once((path, fault), f"Waiting for a change, as {fault}")

    def _trace(self, stamps: dict[Path, Stamp], changed: list[Path]) -> Iterator[Fetched]:
        """Find what became of each file that is no longer what its bookmark says."""
        suspects = [path for path in self._places if path not in stamps or path in changed]
        lost = {path for path in suspects if not continues(path, self._places[path])}
        changes: dict[Path, Place | None] = {}
        for path in sorted(lost):
            place = self._places[path]
            now = self._find(path, place, lost)
            if now is not None and now not in stamps:
                # Its writer may go on with it, until it turns to the file that took its name.
                has_heir = path in stamps and stamps[path][0] > 0
                yield from self._read(now, path, finished=has_heir)
                if not has_heir:
                    continue
                self._say_rotated(path, now)
            elif now is not None:
                changes[now] = place
            elif path in stamps:
                logger.warning(
                    "Warning: %s was cut short or replaced after %s bytes, and is read from its "
                    "start. Any rows that it got just before are lost.",
                    *(self._name(path), f"{place['size']:,}"),
                )
            elif not stamps:  # Its disk may be away.
                continue
            changes.setdefault(path, None)
        if changes:
            yield self._move(changes, [])

    def _find(self, path: Path, place: Place, lost: set[Path]) -> Path | None:
        """Look beside `path` for the file under another name, or for a copy under a like one."""
        if not path.parent.is_dir():
            return None
        found = []
        for other in path.parent.iterdir():
            stamp, is_free = _stamp(other), other in lost or other not in self._places
            if stamp and is_free and other != path and other.is_file():
                is_same = stamp[2] == place["inode"]
                if (is_same or other.name.startswith(path.stem)) and continues(other, place):
                    found.append((is_same, stamp[0], other))
        return max(found)[2] if found else None

    def _say_rotated(self, path: Path, now: Path) -> None:
        logger.info("%s was rotated to %s, and is read from its start.", path.name, now.name)
        between = [
            other.name
            for other in path.parent.glob(f"{glob.escape(path.name)}[.-]*")
            if other.stat().st_mtime_ns > now.stat().st_mtime_ns
        ]
        if between:
            logger.warning("Warning: %s came between them, and was not read.", listed(between))

    def _read(self, actual: Path, path: Path, *, finished: bool) -> Iterator[Fetched]:
        """Read on in the file that is, or once was, at `path`."""
        if (stamp := _stamp(actual)) is None or (self._done.get(actual) == stamp and not finished):
            return
        since = self._faults.pop(actual, ("", time.monotonic()))[1]
        place, reading = self._places.get(path), self._reading(path)
        try:
            if place is not None and not continues(actual, place):
                return
            with closing(read_on(actual, place, reading, finished=finished)) as batches:
                for batch, after in batches:
                    self._last_read, since = (path, batch.conventions), time.monotonic()
                    yield self._move({path: after}, [self._as_listed(batch, path)])
        except OpenQuote:
            return
        except OSError as error:  # A change of its permissions leaves its stamp as it is.
            self._faults[actual] = f"{reading.name} cannot be read: {first_line(error)}", since
            return
        except InputError as error:
            self._faults[actual] = str(error), since
        self._done[actual] = stamp

    def _move(self, changes: dict[Path, Place | None], batches: list[Batch]) -> Fetched:
        bookmarks: dict[str, Any] = {}
        for path, place in changes.items():
            bookmarks[f"{_PREFIX}{path}"] = place
            self._done.pop(path, None)
            if place is None:
                del self._places[path]
            else:
                self._places[path] = place
        return Fetched(batches, bookmarks)

    def _reading(self, path: Path) -> Reading:
        if self._last_read is not None and self._last_read[0] != path:
            # Each file is read like those before it.
            self._options = replace(self._options, known=self._last_read[1])
        return Reading(self._name(path), self._options, self._notices)

    def _name(self, path: Path) -> str:
        return printable(path.relative_to(self._root).as_posix())

    def _as_listed(self, batch: Batch, path: Path) -> Batch:
        return with_partition(batch, partition_values(path.relative_to(self._root).as_posix()))


def _stamp(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino
