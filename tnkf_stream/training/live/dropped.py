"""Saving the rows that a rollback drops, of which the file is then the only copy."""

import filecmp
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.outputs.writers import open_writer
from tnkf_stream.store.rollback import Rollback
from tnkf_stream.training.live.entries import from_entry, to_batch
from tnkf_stream.training.live.source import DEFAULT_TARGET

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class _Rows:
    """An entry's readable rows, with the ids that came to `/learn`. `taken` counts all its rows."""

    cells: pa.RecordBatch
    ids: list[str | None] | None
    taken: int


class DroppedRows:
    """What the journal has of them. `missing` counts the rest, and `id_column` may be None."""

    def __init__(self, undo: Rollback) -> None:
        self._undo = undo
        names: dict[str, None] = {}
        taken, has_ids = 0, False
        for rows in self._read():
            names |= dict.fromkeys(rows.cells.schema.names if len(rows.cells) else ())
            taken, has_ids = taken + rows.taken, has_ids or rows.ids is not None
        self._names = list(names)
        self.missing = max(undo.rows_taken - taken, 0)
        self.id_column = "id" if has_ids else None
        while self.id_column in names:
            self.id_column = f"_{self.id_column}"

    def save(self, path: Path) -> int:
        """Write and count the rows. A file that has content is left as it is."""
        if not (path.is_file() and path.stat().st_size):
            saved = self._write(path)
            _keep_name_through_a_crash(path)
            return saved
        # A dry run, or a rollback that failed, may have saved the very same.
        with TemporaryDirectory(dir=path.parent) as folder:
            saved = self._write(draft := Path(folder, path.name))
            if not filecmp.cmp(draft, path, shallow=False):
                raise InputError(
                    f"{path} exists, and may be the only copy of other rows: "
                    "give --save-rows another name"
                )
        return saved

    def _write(self, path: Path) -> int:
        saved = 0
        with open_writer(path) as output:
            for rows in _joined(map(self._with_every_column, self._read())):
                output.write(rows)
                saved += len(rows)
        return saved

    def _with_every_column(self, rows: _Rows) -> pa.RecordBatch:
        cells = rows.cells
        has = dict(zip(cells.schema.names, cells.columns, strict=True))
        columns = {name: has.get(name, pa.nulls(len(cells))) for name in self._names}
        if self.id_column is not None:
            ids = pa.array(rows.ids or [None] * len(cells), pa.string())
            columns = {self.id_column: ids} | columns
        return pa.record_batch(columns)

    def _read(self) -> Iterator[_Rows]:
        target = self._undo.target_name or DEFAULT_TARGET
        for position, entry, start in self._undo.entries():
            parcel = from_entry(position, entry)
            batch = to_batch(parcel, start, entry.rows, target)
            cells, ids = batch.rows, parcel.notes.get("ids")
            if unread := {row.index for row in batch.rejected}:  # `/learn` takes no such row.
                cells = cells.filter([row not in unread for row in range(len(cells))])
            yield _Rows(cells, ids and ids[start:], entry.rows - start)


def _joined(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    group: list[pa.RecordBatch] = []
    size = 0
    for rows in filter(len, batches):
        if group and (size >= _ROWS_AT_ONCE or rows.schema != group[0].schema):
            yield pa.concat_batches(group)
            group, size = [], 0
        group.append(rows)
        size += len(rows)
    if group:
        yield pa.concat_batches(group)


def _keep_name_through_a_crash(path: Path) -> None:
    with suppress(OSError):  # Not every system can open a folder.
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
