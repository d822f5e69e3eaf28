"""Waiting for a store that is locked, full or out of reach, in place of ending the run."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from tnkf_stream.errors import StoreError
from tnkf_stream.notices import logger

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0

Result = TypeVar("Result")

# For the whole process, as the signals that set them are.
_stops: list[threading.Event] = []


class OutageError(StoreError):
    """A failure that may pass. If it struck a commit, that commit may have landed."""


@contextmanager
def outlasting_outages(stop: threading.Event) -> Iterator[None]:
    """In this block, the writers of this process try again after an outage until `stop` is set."""
    _stops.append(stop)
    try:
        yield
    finally:
        _stops.remove(stop)


class Outages:
    """Retries one writer's transactions, and knows whether any is failing. Threads may share it."""

    def __init__(self) -> None:
        self._failures: dict[threading.Thread, str] = {}

    @property
    def failure(self) -> str | None:
        """Why the store cannot be used just now, or None."""
        return next(iter(self._failures.copy().values()), None)

    def outlast(self, attempt: Callable[[], Result]) -> Result:
        """Return what `attempt` does. It must be safe to repeat after a commit that landed."""
        pause = FIRST_PAUSE
        try:
            while True:
                try:
                    result = attempt()
                except OutageError as error:
                    stop = next(reversed(_stops), None)
                    if stop is None or stop.is_set():
                        raise
                    self.note(error)
                    if stop.wait(pause):
                        raise
                    pause = min(2 * pause, LONGEST_PAUSE)
                else:
                    self.note(None)
                    return result
        finally:
            self._failures.pop(threading.current_thread(), None)

    def note(self, error: StoreError | None, *, passing: bool = True) -> None:
        """Record how this thread's last attempt went, and say when an outage begins or ends."""
        if error is not None:
            if not passing:
                logger.warning("%s", error)
            elif not self._failures:
                logger.warning("%s; trying again until it is back", error)
            self._failures[threading.current_thread()] = str(error)
        elif self._failures.pop(threading.current_thread(), None) and not self._failures:
            logger.info("The store is back.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Outages, ()  # A worker in another process has failures of its own.
