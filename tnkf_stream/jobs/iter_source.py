"""Files, sockets and brokers as River's stream of (x, y) pairs."""

from __future__ import annotations

import datetime as dt
import math
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import Any, cast

import pyarrow as pa

from tnkf_stream.features.values import is_label, to_number
from tnkf_stream.notices import Notices, logger, quoted
from tnkf_stream.sources.feeds.opening import (
    FeedSource,
    StartAt,
    Subscription,
    check_subscription,
    open_feed,
    source_address,
)
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.sources.rows.batch import Batch, Source
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.conventions import Conventions, Style
from tnkf_stream.sources.rows.names import find_column, find_columns
from tnkf_stream.sources.rows.options import DateOrder, Format, ReadOptions
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.addresses import is_feed, is_socket
from tnkf_stream.training.plan.choosing import default_target
from tnkf_stream.training.plan.first_rows import FirstRows
from tnkf_stream.training.plan.left_out import columns_to_leave_out, not_for_features
from tnkf_stream.training.plan.matching import ColumnMatcher, matched
from tnkf_stream.training.plan.ordering import backward_time
from tnkf_stream.training.plan.sampling import first_batches, rows_after

Pair = tuple[dict[str, Any], Any]

_SKIPS_SHOWN = 5
_BATCH_ROWS = 1000


def iter_source(
    location: str | os.PathLike[str],
    *,
    target: str | None = None,
    features: Sequence[str] | None = None,
    format: Format | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: DateOrder | None = None,
    time_format: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    nulls: Sequence[str] | None = None,
    follow: bool = False,
    broker_config: str | os.PathLike[str] | None = None,
    start_at: StartAt | None = None,
) -> Generator[Pair, None, None]:
    """Iterate over a file, a folder, a glob, "-", a socket or a broker's topic, in bounded memory.

    A missing value is absent from `x`. A row that cannot be read, or has no target, is skipped
    and logged to the "tnkf_stream" logger. A socket listens from this call until `close()`.

    Parameters
    ----------
    location
        Whatever `tnkf-stream train` reads.
    target
        The column that gives `y`. The default is the one that `train` would take.
    features
        The columns that give `x`. The default is all others but ids and free text.
    format, encoding, delimiter, decimal, date_order, time_format, header, skip_lines, nulls
        As the command line's reading flags, for a file that is ambiguous.
    follow, broker_config, start_at
        As the flags of `train`. No place in the stream is kept from one call to the next.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "flats.csv")
    ...     _ = path.write_text("town;area;rent\\nEde;61,5;900\\nTiel;NA;750\\n")
    ...     list(iter_source(path, target="rent"))
    [({'town': 'Ede', 'area': 61.5}, 900), ({'town': 'Tiel'}, 750)]
    """
    options = ReadOptions(
        format=format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        time_format=time_format,
        header=header,
        skip_lines=skip_lines,
        nulls=None if nulls is None else _texts(nulls),
        reserved=() if target is None else (target,),
    )
    location = source_address(os.fspath(location), follow=follow)
    config = None if broker_config is None else os.fspath(broker_config)
    subscription = Subscription(config=config, start_at=start_at)
    check_subscription(location, subscription)
    source: Source
    if is_feed(location):
        source = FeedSource(open_feed(location, options, subscription))
    elif is_socket(location):
        from tnkf_stream.sources.sockets.source import open_live

        source = open_live(location)
    else:
        source = open_source(location, options)
    pairs = _pairs(source, options, target, None if features is None else _texts(features))
    next(pairs)  # Into its `with`, so that closing it unread closes the source too.
    return cast(Generator[Pair, None, None], pairs)


def _pairs(
    source: Source, options: ReadOptions, target: str | None, features: Sequence[str] | None
) -> Generator[Pair | None, None, None]:
    with closing(source):
        yield None
        roles, n_skipped = _Roles(target, features, source.name), 0
        is_live = "live" in source.position()
        for batch in _live(source, options, roles) if is_live else _stored(source, options, roles):
            faults = {rejected.index: rejected.reason for rejected in batch.rejected}
            for row, pair in enumerate(roles.pairs(batch)):
                if pair[1] is not None:
                    yield pair
                elif (n_skipped := n_skipped + 1) <= _SKIPS_SHOWN:
                    why = faults.get(row, "the target is missing")
                    logger.warning("%s: skipped, as %s", batch.where(row) or source.name, why)
        if n_skipped > _SKIPS_SHOWN:
            logger.warning("%s: skipped %d rows in all", source.name, n_skipped)


def _stored(source: Source, options: ReadOptions, roles: _Roles) -> Iterator[Batch]:
    """Give the batches of a file or a pipe, once the roles are chosen as `train` would."""
    first, _ = first_batches(source)
    if any(batch.rows.num_rows > len(batch.rejected) for batch in first):
        rows, conventions = concatenate([batch.rows for batch in first]), first[-1].conventions
        roles.choose(rows, conventions, rows_after(source))
        if (clock := backward_time(rows, conventions, options)) is not None:
            advice = "its rows come in that order, so reverse them to learn a series"
            logger.warning("%s is newest first by %s: %s", source.name, quoted(clock), advice)
    matcher = ColumnMatcher({}, roles.names, source.name)
    for batch in chain(first, iter(lambda: source.read(_BATCH_ROWS), None)):
        yield matcher.match(batch)


def _live(source: Source, options: ReadOptions, roles: _Roles) -> Iterator[Batch]:
    """Give a live source's batches at once, read by what its rows have shown so far."""
    first, reading = FirstRows(), Reading(source.name, options)
    matcher = ColumnMatcher({}, (), source.name)
    while (batch := source.read(_BATCH_ROWS)) is not None:
        rows = matched(batch.rows, set(roles.names))
        if rows.num_rows > len(batch.rejected) and not first.complete and first.add(rows):
            sample = first.read(reading)
            roles.choose(sample.rows, sample.conventions)
            matcher.refit({}, roles.names, sample.conventions)
        yield matcher.match(batch)


class _Roles:
    """Which column is the target and which are features. A target, once chosen, stays."""

    def __init__(self, target: str | None, features: Sequence[str] | None, name: str) -> None:
        self.names: list[str] = []
        self._target, self._wanted, self._name = target, features, name
        self._features: set[str] | None = None
        self._left_out: dict[str, str] = {}
        self._notices = Notices()

    def choose(
        self, rows: pa.RecordBatch, known: Conventions | None, later: Iterable[pa.RecordBatch] = ()
    ) -> None:
        self.names = rows.schema.names
        if self._wanted is not None:
            self._features = set(find_columns(self._wanted, self.names, "feature"))
        self._left_out = columns_to_leave_out(rows, later) | not_for_features(
            known or Conventions()
        )
        taken = {*self._left_out, *(self._features or ())}
        target = self._target or default_target(rows, taken, later, known)
        self._target = find_column(target, self.names, "the target")
        for column, why in self._left_out.items():
            if self._features is None and column != self._target:
                self._notices.once(column, f"{self._name}: left out column {quoted(column)}: {why}")

    def pairs(self, batch: Batch) -> Iterator[Pair]:
        conventions = batch.conventions or Conventions()
        columns = {
            name: _values(column, conventions.style_of(name))
            for name, column in zip(batch.rows.schema.names, batch.rows.columns, strict=True)
            if name == self._target or self._is_feature(name)
        }
        for row in range(batch.rows.num_rows):
            x = {name: cells[row] for name, cells in columns.items() if is_label(cells[row])}
            y = x.pop(self._target, None)
            yield x, y

    def _is_feature(self, name: str) -> bool:
        return name not in self._left_out if self._features is None else name in self._features


def _values(column: pa.Array, style: Style) -> list[Any]:
    """One stray word turns a batch of numbers into text, which other learners cannot take."""
    if pa.types.is_timestamp(column.type):  # Python's clocks stop at microseconds.
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    values: list[Any] = column.to_pylist()
    if column.type == pa.string() and style.zone_is_guessed:
        return [text and dt.datetime.fromisoformat(text) for text in values]
    if column.type != pa.string() or style.kind not in ("number", "boolean"):
        return values
    # Only what has digits: yes and no stay the labels that they are.
    numbers = (math.nan if not text or text.isalpha() else to_number(text) for text in values)
    return [n if math.isfinite(n) else text for n, text in zip(numbers, values, strict=True)]


def _texts(texts: Sequence[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)
