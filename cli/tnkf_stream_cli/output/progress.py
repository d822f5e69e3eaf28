"""Progress on stderr: a bar on a terminal, and a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tnkf_stream.notices import logger
from tnkf_stream_cli.output.console import headline

LOG_SECONDS = 10.0

# Returns the rows read so far, and the running metrics.
Reading = Callable[[], tuple[int, Mapping[str, Any]]]


@contextmanager
def show_progress(
    total: int | None, reading: Reading, *, bar: bool = True
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each batch."""
    if bar and sys.stderr and sys.stderr.isatty() and logger.isEnabledFor(logging.INFO):
        with _bar(total, reading) as update:
            yield update
    else:
        yield _Lines(total, reading)


def _count(rows: int, total: int | None) -> str:
    return f"{rows:,} rows read" if total is None else f"{rows:,}/{total:,} rows"


class _Lines:
    def __init__(self, total: int | None, reading: Reading) -> None:
        self._total, self._reading = total, reading
        self._said_at, self._said_rows = time.monotonic(), reading()[0]

    def __call__(self) -> None:
        if time.monotonic() - self._said_at >= LOG_SECONDS:
            rows, metrics = self._reading()
            if rows != self._said_rows:
                logger.info("%s  %s", _count(rows, self._total), headline(metrics))
            self._said_at, self._said_rows = time.monotonic(), rows


@contextmanager
def _bar(total: int | None, reading: Reading) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    # Rich redirects stderr meanwhile, so that notices appear above the bar.
    with Progress(
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("", total=total)

        def update() -> None:
            rows, metrics = reading()
            text = f"{_count(rows, total)}  {headline(metrics)}"
            bar.update(task, completed=rows, description=text)

        update()
        yield update
