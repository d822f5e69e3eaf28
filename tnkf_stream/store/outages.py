"""Waiting for a store that is locked, full or out of reach, in place of ending the run."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tnkf_stream.errors import StoreError
from tnkf_stream.notices import logger

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 2.0
# How long a request waits for a store that does not answer.
PATIENCE_SECONDS = 3.0
NO_ANSWER = "the store does not answer"
# The `extra` of a warning that is news each time that it comes.
RECURRING = {"recurring": True}

Result = TypeVar("Result")

# For the whole process, as the signals that set them are.
_stops: list[threading.Event] = []
_in_request = ContextVar("in_request", default=False)
_request_threads = threading.BoundedSemaphore(128)


class OutageError(StoreError):
    """A failure that may pass. If it struck a commit, that commit may have landed."""


class NoRoomError(OutageError):
    """A full disk, a quota, or a server that takes no writes, as managed ones do when full."""


@contextmanager
def outlasting_outages(stop: threading.Event) -> Iterator[None]:
    """In this block, the writers of this process try again after an outage until `stop` is set."""
    _stops.append(stop)
    try:
        yield
    finally:
        _stops.remove(stop)


@contextmanager
def answering_a_request() -> Iterator[None]:
    """In this block, `promptly` gives up on the store after a few seconds."""
    token = _in_request.set(True)
    try:
        yield
    finally:
        _in_request.reset(token)


def promptly(transaction: Callable[[], Result], rows: int = 1) -> Result:
    """Return what a transaction on so many rows does. It must do no harm if it lands late.

    No timeout of a driver covers every way to hang, so a request leaves it to another thread.
    """
    if not _in_request.get():
        return transaction()
    done: Future[Result] = Future()

    def run() -> None:
        try:
            done.set_result(transaction())
        except BaseException as error:
            done.set_exception(error)
        finally:
            _request_threads.release()

    if _request_threads.acquire(blocking=False):
        threading.Thread(target=run, name="tnkf-request", daemon=True).start()
        if wait([done], PATIENCE_SECONDS + rows / 1000).done:
            return done.result()
    raise OutageError(f"{NO_ANSWER}: try again")


class Outages:
    """Retries one user's transactions, and knows whether any is failing. Threads may share it.

    `make_room` is called before a wait for room, and says whether it freed any.
    """

    def __init__(self) -> None:
        self.make_room: Callable[[], bool] = lambda: False
        self._failures: dict[threading.Thread, str] = {}
        self._began: float | None = None
        self._lock = threading.RLock()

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
                    if stop is None:
                        raise
                    if isinstance(error, NoRoomError) and self.make_room():
                        continue
                    if stop.is_set():
                        raise
                    self.note(error)
                    if stop.wait(pause):
                        raise
                    pause = min(2 * pause, LONGEST_PAUSE)
                else:
                    self.note(None)
                    self._log_end()
                    return result
        finally:
            self._failures.pop(threading.current_thread(), None)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Log an outage that a write meets, or its end, where that write is not tried again."""
        try:
            yield
        except OutageError as error:
            self._log_start(str(error))
            raise
        self._log_end()

    def note(self, error: StoreError | None, *, passing: bool = True) -> None:
        """Record how this thread's last attempt went, and say when an outage begins or ends."""
        if error is None:
            if self._failures.pop(threading.current_thread(), None):
                self._log_end()
            return
        self._failures[threading.current_thread()] = str(error)
        if passing:
            self._log_start(f"{error}; trying again until it is back")
        else:
            logger.warning("%s", error)

    def _log_start(self, message: str) -> None:
        with self._lock:
            if self._began is None:
                self._began = time.monotonic()
                logger.warning("%s", message, extra=RECURRING)

    def _log_end(self) -> None:
        with self._lock:
            if self._began is not None and not self._failures:
                seconds, self._began = time.monotonic() - self._began, None
                logger.warning("The store is back after %.0f s.", seconds, extra=RECURRING)

    def __reduce__(self) -> tuple[Any, ...]:
        return Outages, ()  # A worker in another process has failures of its own.
