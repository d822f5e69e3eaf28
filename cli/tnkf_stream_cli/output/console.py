"""Writing for people and for programs. Results go to stdout, and all else to stderr."""

import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from tnkf_stream.notices import logger

_REMEMBERED_WARNINGS = 100


def printable(text: str) -> str:
    r"""Spell out control characters, so that a column's name cannot steer the terminal.

    >>> print(printable("a\x1b[2J\nb"))
    a\x1b[2J\nb
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Write one line on stderr. A reader that has gone away must not end a training run."""
    if sys.stderr is None:  # `print` would fall back on stdout, among the results.
        return
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    """Print strict JSON on one line: NaN and infinity become null."""
    print(json.dumps(_finite(value), allow_nan=False, default=str))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_rows(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print cells in aligned columns, with no borders, so that `grep` and `cut` can read them."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


def format_value(value: Any) -> str:
    """Spell a fact or a metric briefly.

    >>> [format_value(value) for value in (60171.3, 0.081543, 20640, None, {"m": 3})]
    ['60,171', '0.08154', '20,640', '-', 'm=3']
    """
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, Mapping):
        given = {name: part for name, part in value.items() if part is not None}
        return " ".join(f"{name}={format_value(part)}" for name, part in given.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(format_value, value[:20])) + (", ..." if len(value) > 20 else "")
    return str(value)


def count_rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


def headline(metrics: Mapping[str, Any]) -> str:
    """Spell the one metric that stands for the rest."""
    name = "accuracy" if "accuracy" in metrics else "rmse"
    return f"{name} {format_value(metrics.get(name))}" if metrics else ""


class _Notices(logging.Handler):
    """Gives a warning once, although a file is opened once to sample it and again to read it."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if getattr(record, "recurring", False):
            say(message)
            return
        if message not in self._given:
            say(message)
        if record.levelno >= logging.WARNING and len(self._given) < _REMEMBERED_WARNINGS:
            self._given.add(message)


@contextmanager
def notices() -> Iterator[None]:
    """Print the library's notices and warnings on stderr."""
    handler, level = _Notices(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def set_quiet(quiet: bool) -> None:
    if quiet:
        logger.setLevel(logging.WARNING)
