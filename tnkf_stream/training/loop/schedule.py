"""When a run takes its next snapshot."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tnkf_stream.store.records import DEFAULT_SNAPSHOT_SECONDS

# A journalled run loses no row in a crash, so its snapshots only bound the replay and make history.
REPLAY_SECONDS = 10.0
HISTORY_SECONDS = 3600.0
# Those who read snapshots should still see a young model grow.
GROWTH = 1.1
# Costly snapshots come less often than `REPLAY_SECONDS` asks, to take about this share of the time.
_SNAPSHOT_SHARE = 0.05


@dataclass(frozen=True)
class SnapshotSchedule:
    """What the user asked for: one at each multiple of `rows`, and `seconds` after the last."""

    rows: int | None = None
    seconds: float | None = None


class SnapshotTimer:
    """Follows the time and the work since the newest snapshot, which holds `rows`."""

    def __init__(self, schedule: SnapshotSchedule, rows: int) -> None:
        self._schedule, self._rows = schedule, rows
        self._saved_at = time.monotonic()
        self._saving_seconds = self._learning_seconds = 0.0

    @contextmanager
    def learning(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._learning_seconds += time.monotonic() - started

    @contextmanager
    def saving(self, rows: int) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._rows, self._saved_at = rows, time.monotonic()
        self._saving_seconds, self._learning_seconds = self._saved_at - started, 0.0

    def is_due(self, rows: int, *, journalled: bool) -> bool:
        """Say whether a run that has changed, and has learned `rows` by now, needs a snapshot."""
        every, seconds = self._schedule.rows, self._schedule.seconds
        age = time.monotonic() - self._saved_at
        if every is not None and rows // every > self._rows // every:
            return True
        if seconds is not None:
            return age >= seconds
        if age >= DEFAULT_SNAPSHOT_SECONDS and (not journalled or rows > GROWTH * self._rows):
            return True
        affordable = min(self._saving_seconds / _SNAPSHOT_SHARE, DEFAULT_SNAPSHOT_SECONDS)
        replay_is_long = self._learning_seconds >= max(REPLAY_SECONDS, affordable)
        return journalled and (replay_is_long or age >= HISTORY_SECONDS)
