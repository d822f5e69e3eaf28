"""A fit that is spread over the rows that follow it, and shared with a second core.

Its result is taken up at a row that is fixed beforehand, so no timing changes a bit of the model.
A snapshot holds only the `RefitPlan`, and a restored model does the work again.
"""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Generator
from typing import NamedTuple

from tnkf_stream.grid.lasting.change import Rival
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.smooth import RunningMean
from tnkf_stream.parallel import has_spare_core


class RefitPlan(NamedTuple):
    """A fit to the first `start` rows, of `n_classes`, which is taken up after row `due`."""

    start: int
    due: int
    n_classes: int
    is_ordered: bool
    rival: Rival
    running: RunningMean | None


class Refit:
    """Runs `work`, which yields the share that is done. It began at row `first_row`."""

    def __init__(self, work: Callable[[], Generator[float, None, Fitted]], first_row: int) -> None:
        self.first_row = first_row
        self._work = work
        self._start()

    def advance(self, share: float) -> None:
        """Return once this share of the work is done, and help with it until then."""
        if self._process != os.getpid():  # A fork leaves the other thread's step half done.
            self._start()
        while self._done < share and self.step(share):
            pass

    def result(self) -> Fitted:
        self.advance(2.0)
        assert self._result is not None
        return self._result

    def _start(self) -> None:
        self._process, self._lock = os.getpid(), threading.Lock()
        self._steps, self._done = self._work(), 0.0
        self._result: Fitted | None = None
        if has_spare_core():
            with contextlib.suppress(RuntimeError):  # Without a thread, the learner does it all.
                own = weakref.ref(self)
                threading.Thread(target=_work_ahead, args=(own,), name="tnkf-refit").start()

    def step(self, share: float) -> bool:
        """Take a step unless `share` is done, and say whether there are more."""
        # Python's locks are not fair, so a waiting learner looks again at how far the work is.
        while not self._lock.acquire(timeout=0.001):
            if self._done >= share:
                return True
        try:
            if self._result is None:
                self._done = next(self._steps)
        except StopIteration as end:
            self._result, self._done = end.value, 1.0
        except BaseException:  # An interrupted generator cannot go on.
            self._steps, self._done = self._work(), 0.0
            raise
        finally:
            self._lock.release()
        return self._result is None


def _work_ahead(own: "weakref.ref[Refit]") -> None:
    """Work until the fit is done, its model has gone, or the program ends."""
    with contextlib.suppress(Exception):  # The learner will meet the same error, and raise it.
        while threading.main_thread().is_alive() and (refit := own()) and refit.step(2.0):
            del refit
