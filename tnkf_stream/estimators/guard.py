"""Keeps threads from learning at once, or from predicting while another learns."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Guard:
    """Large queries run side by side under `reading`. All else holds `lock`.

    Whoever changes the model calls `await_readers` once it holds the lock.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._n_readers = 0
        self._idle = threading.Condition()

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, ()

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self.lock, self._idle:
            self._n_readers += 1
        try:
            yield
        finally:
            with self._idle:
                self._n_readers -= 1
                self._idle.notify_all()

    def await_readers(self) -> None:
        if self._n_readers:
            with self._idle:
                self._idle.wait_for(lambda: not self._n_readers)
