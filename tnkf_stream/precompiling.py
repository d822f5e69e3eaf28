"""Compiles all of a solver's code at once, on two cores if there are two, and shows progress."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tnkf_stream.compile_cache import Completion, announce_compiling
from tnkf_stream.compiling import held_across_forks
from tnkf_stream.notices import logger
from tnkf_stream.parallel import thread_count

_lock = held_across_forks(threading.Lock())


class Job(NamedTuple):
    """`work` uses some compiled code, which takes about so many `seconds` to compile."""

    name: str
    seconds: float
    work: Callable[[], object]


class Rehearsal:
    """The jobs of a `module`. A second process can do the `shared` ones, which the `last` need."""

    def __init__(
        self, module: str, own: Sequence[Job], shared: Sequence[Job], last: Sequence[Job]
    ) -> None:
        self._module, self._own, self._shared, self._last = module, own, shared, last
        self._completion = Completion(Path(sys.modules[module].__file__ or ""))
        self._is_checked = self._is_loaded = False

    def compile_once(self) -> None:
        """Fill the cache if it is empty. Otherwise each unit is loaded when it is first used."""
        if not self._is_checked:
            if self._completion.is_awaited():
                self.load()
            self._is_checked = True

    def load(self) -> None:
        """Have all of the code ready in this process."""
        with _lock, self._completion.taking_turns():
            if self._completion.is_awaited():
                self._compile()
                self._completion.record()
            elif not self._is_loaded:
                for job in (*self._own, *self._shared, *self._last):
                    job.work()
            self._is_loaded = True

    def run_shared(self) -> None:
        for job in self._shared:
            job.work()

    def _compile(self) -> None:
        announce_compiling()
        with _second_process(self._module if self._shared else None) as second:
            shared = self._shared
            if second:  # What it has compiled then only needs loading.
                waiting = Job("the second process", 1, second.wait)
                shared = [waiting, *(job._replace(seconds=0) for job in shared)]
            _work_through([*self._own, *shared, *self._last])


def _work_through(jobs: Sequence[Job]) -> None:
    """Do the jobs. On a terminal, say before each how much is left, by the pace so far."""
    total, done, started = sum(job.seconds for job in jobs), 0.0, time.monotonic()
    for job in jobs:
        if job.seconds > 1 and sys.stderr and sys.stderr.isatty():
            left = (total - done) * ((time.monotonic() - started) / done if done else 1)
            logger.warning("  %3.0f%%, about %.0f s left: %s", 100 * done / total, left, job.name)
        job.work()
        done += job.seconds


@contextmanager
def _second_process(module: str | None) -> Iterator["subprocess.Popen[bytes] | None"]:
    """Run a module, if a core is free. Should it fail, its share is only compiled later."""
    process = None
    with ExitStack() as stack:
        # The executable of a frozen or an embedding program is no interpreter.
        if module and thread_count() > 1 and Path(sys.executable).name.startswith("python"):
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", module],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                )
                stack.enter_context(process)
                stack.callback(process.kill)
        yield process
