"""The file of `--rejects`: a line of JSON for each skipped row."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any

from tnkf_stream.errors import InputError
from tnkf_stream.features.targets import read_values
from tnkf_stream.notices import first_line, logger
from tnkf_stream.training.loop.skips import SkipListener, SkippedRow

_LINE_START = b'{"where":'


@contextmanager
def open_rejects(path: Path | None, *in_use: str | None) -> Iterator[list[SkipListener]]:
    """Yield the listeners that append to the file: one, or none without a `path`.

    `in_use` names the files and folders of the data and the store, which it must keep out of.
    """
    if path is None:
        yield []
        return
    if any(name and path.resolve().is_relative_to(Path(name).resolve()) for name in in_use):
        raise InputError(f"--rejects {path} would write into the data or the store")
    with closing(_Rejects(path)) as rejects:
        yield [rejects.append]


class _Rejects:
    """Follows the name and not the file, which logrotate may move away or delete."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = _open(path)

    def append(self, rows: list[SkippedRow]) -> None:
        unwritten = memoryview("".join(map(_line, rows)).encode())
        try:
            self._reopen_if_rotated()
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:  # A full disk here must not take a service down.
            logger.warning("Warning: rows are missing from %s: %s", self._path, first_line(error))

    def _reopen_if_rotated(self) -> None:
        with suppress(OSError):
            if os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return
        try:
            fresh = _open(self._path)
        except InputError as error:
            logger.warning("Warning: %s; rows go on to the file that had that name", error)
        else:
            self._file.close()
            self._file = fresh

    def close(self) -> None:
        self._file.close()


def _open(path: Path) -> FileIO:
    try:
        if _check_content(path):
            with path.open("ab") as unfinished:
                unfinished.write(b"\n")
        return FileIO(path, "a")
    except OSError as error:
        raise InputError(f"cannot write --rejects {path}: {first_line(error)}") from None


def _check_content(path: Path) -> bool:
    """Refuse a file that holds something else. Say whether a crash cut its last line."""
    if not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file:
        if file.read(len(_LINE_START)) != _LINE_START:
            raise InputError(f"--rejects {path} holds something other than rejected rows")
        file.seek(-1, 2)
        return file.read(1) != b"\n"


def _line(row: SkippedRow) -> str:
    cells = None
    if row.cells is not None:
        values = (_plain(read_values(column)[0]) for column in row.cells.columns)
        cells = dict(zip(row.cells.schema.names, values, strict=True))
    return json.dumps({"where": row.where, "reason": row.reason, "row": cells}, default=str) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, and either may be why the row was skipped."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
