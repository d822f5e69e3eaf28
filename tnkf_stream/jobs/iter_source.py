"""Files and sockets as River's stream of (x, y) pairs."""

import math
import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, cast

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.values import is_label, to_number
from tnkf_stream.notices import logger, quoted
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.sources.rows.batch import Batch, Source
from tnkf_stream.sources.rows.names import find_column, find_columns
from tnkf_stream.sources.rows.options import DateOrder, Format, ReadOptions
from tnkf_stream.sources.sockets.addresses import is_socket
from tnkf_stream.training.plan.left_out import SAMPLE_ROWS, columns_to_leave_out

Pair = tuple[dict[str, Any], Any]

_SKIPS_SHOWN = 5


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
    header: bool | None = None,
    skip_lines: int | None = None,
    nulls: Sequence[str] | None = None,
) -> Generator[Pair, None, None]:
    """Iterate over a file, a folder, a glob, "-" or a socket, in bounded memory.

    A missing value is absent from `x`. A row that cannot be read, or has no target, is skipped
    and logged to the "tnkf_stream" logger. A socket listens from this call until `close()`.

    Parameters
    ----------
    location
        Whatever `tnkf-stream train` reads.
    target
        The column that gives `y`. The default is the last that is not an id or free text.
    features
        The columns that give `x`. The default is all others but ids and free text.
    format, encoding, delimiter, decimal, date_order, header, skip_lines, nulls
        As the command line's reading flags, for a file that is ambiguous.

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
        header=header,
        skip_lines=skip_lines,
        nulls=None if nulls is None else _texts(nulls),
    )
    if is_socket(location := os.fspath(location)):
        from tnkf_stream.sources.sockets.source import open_live

        source = open_live(location)
    else:
        source = open_source(location, options)
    pairs = _pairs(source, target, None if features is None else _texts(features))
    next(pairs)  # Into its `with`, so that closing it unread closes the source too.
    return cast(Generator[Pair, None, None], pairs)


def _pairs(
    source: Source, target: str | None, features: Sequence[str] | None
) -> Generator[Pair | None, None, None]:
    with closing(source):
        yield None
        roles, n_skipped = None, 0
        while (batch := source.read(SAMPLE_ROWS)) is not None:
            if roles is None and batch.rows.num_rows > len(batch.rejected):
                roles = _Roles(batch.rows, target, features, source.name)
            faults = {rejected.index: rejected.reason for rejected in batch.rejected}
            pairs = roles.pairs(batch) if roles else [({}, None)] * batch.rows.num_rows
            for row, pair in enumerate(pairs):
                if pair[1] is not None:
                    yield pair
                elif (n_skipped := n_skipped + 1) <= _SKIPS_SHOWN:
                    why = faults.get(row, "the target is missing")
                    logger.warning("%s: skipped, as %s", batch.where(row) or source.name, why)
        if n_skipped > _SKIPS_SHOWN:
            logger.warning("%s: skipped %d rows in all", source.name, n_skipped)


class _Roles:
    """Which column is the target and which are features, as the first rows show."""

    def __init__(
        self, rows: pa.RecordBatch, target: str | None, features: Sequence[str] | None, name: str
    ) -> None:
        names = rows.schema.names
        self._features = None if features is None else set(find_columns(features, names, "feature"))
        self._left_out = columns_to_leave_out(rows)
        if target is None:
            taken = {*self._left_out, *(self._features or ())}
            target = next((each for each in reversed(names) if each not in taken), None)
            if target is None:
                raise InputError(f"{name} has no column that could be the target")
        self._target = find_column(target, names, "the target")
        self._numeric: set[str] = set()
        for column, why in self._left_out.items():
            if features is None and column != self._target:
                logger.warning("%s: left out column %s: %s", name, quoted(column), why)

    def pairs(self, batch: Batch) -> Iterator[Pair]:
        columns = {
            name: self._values(name, column)
            for name, column in zip(batch.rows.schema.names, batch.rows.columns, strict=True)
            if name == self._target or self._is_feature(name)
        }
        for row in range(batch.rows.num_rows):
            x = {name: cells[row] for name, cells in columns.items() if is_label(cells[row])}
            y = x.pop(self._target, None)
            yield x, y

    def _is_feature(self, name: str) -> bool:
        return name not in self._left_out if self._features is None else name in self._features

    def _values(self, name: str, column: pa.Array) -> list[Any]:
        """One stray word turns a batch of numbers into text, which other learners cannot take."""
        if pa.types.is_timestamp(column.type):  # Python's clocks stop at microseconds.
            column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        values: list[Any] = column.to_pylist()
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            self._numeric.add(name)
        elif column.type == pa.string():
            # Only what has digits: yes and no stay the labels that they are.
            numbers = [math.nan if not v or v.isalpha() else to_number(v) for v in values]
            n_numbers, n_filled = sum(map(math.isfinite, numbers)), len(values) - column.null_count
            if name in self._numeric or n_filled / 2 < n_numbers < n_filled:
                return [n if math.isfinite(n) else v for n, v in zip(numbers, values, strict=True)]
        return values


def _texts(texts: Sequence[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)
