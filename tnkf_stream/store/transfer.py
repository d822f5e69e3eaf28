"""Copying one model from a store to another, which may be of the other back end."""

from collections.abc import Iterator
from contextlib import closing

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store import predictions, tables
from tnkf_stream.store.address import Location
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import Snapshot, SnapshotInfo
from tnkf_stream.store.rollback import past_journal
from tnkf_stream.store.writer import ModelWriter

_ATTEMPTS = 3
_ENTRIES_AT_ONCE = 64

_Rows = tuple[sa.Table, list[sa.RowMapping]]


class _OvertakenError(StoreError):
    """A writer dropped part of the snapshot before it was copied."""


def copy_model(
    source: Location,
    model: str,
    target: Location,
    name: str,
    *,
    overwrite: bool = False,
    snapshot: int | None = None,
) -> SnapshotInfo:
    """Copy the newest sound snapshot, its keys, the journal tail and remembered predictions.

    A `snapshot` that is named comes without the tail, as if the copy had been rolled back to it.
    The copy appears whole or not at all. No transaction is long, so training can go on.
    """
    with ModelReader(source, model) as reader:
        for _ in range(_ATTEMPTS):
            loaded = reader.load(snapshot)
            with ModelWriter(target, name, mode="overwrite" if overwrite else "new") as writer:
                try:
                    return _copy(reader, loaded, writer, with_tail=snapshot is None)
                except _OvertakenError:
                    continue
        raise StoreError(f"{reader} changes faster than it can be copied: stop its training first")


def _copy(
    reader: ModelReader, snapshot: Snapshot, writer: ModelWriter, *, with_tail: bool
) -> SnapshotInfo:
    journal_end, journal_rows = _read_journal(reader, snapshot, with_tail=with_tail)
    for table, rows in journal_rows:
        if rows:
            with writer.lease.writing(writer.database) as (connection, model):
                connection.execute(table.insert(), [{**row, "model": model.id} for row in rows])
    with writer.lease.writing(writer.database) as (connection, model):
        ours = tables.models.update().filter_by(id=model.id)
        connection.execute(ours.values(journal_end=journal_end))
        if not with_tail:
            predictions.void_later(connection, model.id, snapshot.info.rows)

    keys = reader.keys(snapshot)
    with closing(KeyWriter(writer.lease)) as key_writer:
        key_writer.write(filter(None, (keys.read(each.key) for each in keys.describe())))
        copied = key_writer.hand_over()
    if copied and snapshot.info not in reader.snapshots():
        raise _OvertakenError

    return writer.save_again(
        snapshot if with_tail else past_journal(snapshot, journal_end), keys=copied
    )


def _read_journal(
    reader: ModelReader, snapshot: Snapshot, *, with_tail: bool
) -> tuple[int, Iterator[_Rows]]:
    """Return the journal's end, and the rows that go with it as of one moment."""
    journal, model = tables.journal, snapshot.model_id
    with reader.database.reading() as connection:
        end = connection.scalar(sa.select(tables.models.c.journal_end).filter_by(id=model))
        tail = (journal.c.model == model) & (journal.c.position > snapshot.journal_position)
        first = connection.scalar(sa.select(sa.func.min(journal.c.position)).where(tail))
        marks = [
            (table, list(connection.execute(sa.select(table).filter_by(model=model)).mappings()))
            for table in (tables.producers, tables.predictions)
        ]
    if end is None:
        raise _OvertakenError
    if not with_tail:
        return end, iter(marks)
    first = max(first or end + 1, snapshot.journal_position + 1)
    # With no newer snapshot to blame, the gap was there before, and `replay` will report it.
    if first > snapshot.journal_position + 1 and reader.load().info != snapshot.info:
        raise _OvertakenError

    def rows() -> Iterator[_Rows]:
        yield from marks
        for start in range(first, end + 1, _ENTRIES_AT_ONCE):
            last = min(start + _ENTRIES_AT_ONCE - 1, end)
            wanted = journal.c.position.between(start, last)
            with reader.database.reading() as connection:
                query = sa.select(journal).where(journal.c.model == model, wanted)
                entries = list(connection.execute(query).mappings())
            if len(entries) <= last - start:
                raise _OvertakenError
            yield journal, entries

    return end, rows()
