"""Turning Ctrl-C, SIGTERM and SIGHUP into a request to stop between two batches."""

import gc
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

from tnkf_stream.store.outages import outlasting_outages


def _ending_signals() -> list[int]:
    """Windows has no SIGHUP, and `nohup` asks for it to be ignored."""
    hangup = getattr(signal, "SIGHUP", None)
    if hangup is None or signal.getsignal(hangup) == signal.SIG_IGN:
        return [signal.SIGTERM]
    return [signal.SIGTERM, hangup]


def exit_on_signals() -> None:
    """Outside training, let a signal unwind the stack, so that no half-written file is left."""
    for number in _ending_signals():
        signal.signal(number, lambda number, frame: sys.exit(128 + number))


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[list[int]]:
    """Set `stop` at the first signal, and yield the list that records it.

    A second Ctrl-C raises KeyboardInterrupt. A second SIGTERM does not: supervisors often send
    one to the process and one to its group. Until a signal, writers wait for a store that fails.
    """
    signalled = threading.Event()  # Unlike `stop`, it is never cleared.
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        signalled.set()
        stop.set()

    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, *_ending_signals()] if in_main else []
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        with outlasting_outages(signalled):
            yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


# Imports make so many objects that Python's usual 700 spends a tenth of a short run collecting.
# A command that only reads a model makes next to no garbage, and collects more seldom still.
_OBJECTS_BETWEEN_COLLECTIONS, _OBJECTS_WHILE_READING = 20_000, 400_000


class _WithoutPandas(Loader):
    """pyarrow loads pandas wherever it is installed, which takes longer than a small job.

    Only loading fails. River merely looks for pandas, and expects no error from that.
    """

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_pandas = name == "pandas" and PathFinder.find_spec(name)
        return ModuleSpec(name, self) if is_pandas else None

    def exec_module(self, module: ModuleType) -> None:
        raise ModuleNotFoundError("tnkf-stream does not load pandas", name="pandas")


def speed_up(command: str | None) -> None:
    only_reads = command in ("predict", "score", "info")
    gc.set_threshold(_OBJECTS_WHILE_READING if only_reads else _OBJECTS_BETWEEN_COLLECTIONS)
    if only_reads:
        sys.meta_path.insert(0, _WithoutPandas())
