"""Runs independent compiled work on the cores that this process may use."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
KEPT_SECONDS = 5.0
_kept_until = [-math.inf]


def on_all_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `[work(item) for item in items]`. It pays only where `work` releases the GIL.

    >>> on_all_cores(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    started = []
    with suppress(RuntimeError):  # Python's pools take no work once the main thread has returned.
        if len(items) > 1 and (pool := _pool(os.getpid())) is not None:
            for item in items:
                started.append(pool.submit(work, item))
    futures.wait(started)  # So that nothing still runs when an error is raised.
    return [each.result() for each in started] + [work(item) for item in items[len(started) :]]


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start `work` on another core if there is one, and return a call that waits for its result.

    >>> in_background(lambda: 6 * 7)()
    42
    """
    with suppress(RuntimeError):
        if (pool := _pool(os.getpid())) is not None:
            return pool.submit(work).result
    return cache(work)


def keep_a_core() -> None:
    """Have learning leave a core free for a while. A query that finds none waits a time slice."""
    _kept_until[0] = time.monotonic() + KEPT_SECONDS


def has_spare_core() -> bool:
    """Say whether learning may take a second core, beside one that is kept for queries."""
    return thread_count() > 1 + (time.monotonic() < _kept_until[0])


def thread_count() -> int:
    """Return the least of the cores allowed, the cgroup's quota and `OMP_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = [cores or 1, *_quotas(), int(asked) if asked.isdecimal() else 0]
    return min(limit for limit in limits if limit > 0)


def _quotas() -> Iterator[int]:
    """Yield the CPU quotas of this process's cgroup and of those above it, in cores."""
    own: dict[str, Path] = {}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)  # Version 2 names no controller.
            own |= dict.fromkeys(controllers.split(","), Path(path.lstrip("/")))
    new, old = (own.get(controller, Path()) for controller in ("", "cpu"))
    settings = [[_CGROUPS / group / "cpu.max"] for group in (new, *new.parents)]
    settings += [
        [_CGROUPS / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for group in (old, *old.parents)
    ]
    for files in settings:
        with suppress(OSError, ValueError):  # No quota reads "max", or -1 in version 1.
            quota, period = " ".join(file.read_text() for file in files).split()
            yield math.ceil(int(quota) / int(period))


@cache
def _pool(process: int) -> futures.Executor | None:
    """Threads do not survive a fork, so each process has its own pool."""
    threads = thread_count()
    return futures.ThreadPoolExecutor(threads, "tnkf") if threads > 1 else None
