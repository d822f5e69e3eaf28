"""Freeing space without writing a snapshot, which a full disk would not take."""

from collections.abc import Collection
from dataclasses import dataclass

import sqlalchemy as sa

from tnkf_stream.store import retention
from tnkf_stream.store.address import Location
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.reader import ModelReader, snapshot_rows
from tnkf_stream.store.tables import models


@dataclass(frozen=True)
class Pruned:
    """The snapshots that were `dropped`, and the store's size. `unused` is free inside it."""

    dropped: list[int]
    bytes_before: int
    bytes_after: int
    unused: int


def prune(location: Location, model: str, keep: int) -> Pruned:
    """Keep the newest `keep` snapshots and the pinned. The model may be training meanwhile."""
    with ModelReader(location, model) as reader:
        database, before = reader.database, reader.database.size()
        sound = reader.load_whole().info.id
        dropped = drop_surplus(database, model, keep, spared=[sound])
        unused = database.shrink()
        return Pruned(dropped, before, database.size(), unused)


def drop_surplus(
    database: Database,
    model: str,
    keep: int,
    *,
    spared: Collection[int] = (),
    damaged: Collection[int] = (),
) -> list[int]:
    """Drop what `keep` does not hold, and return those ids. The `spared` keep their journal too."""

    def drop(connection: sa.Connection) -> list[int]:
        # The writer holds this row while it commits, and goes on from its head.
        ours = sa.select(models.c.head).filter_by(name=model, published=True)
        needed = {connection.scalar(ours.with_for_update()), *spared}
        if not (rows := snapshot_rows(connection, model)):
            return []
        ids = {row.id for row in retention.choose_kept(connection, rows, keep)} | needed
        kept = [row for row in rows if row.id in ids]
        retention.trim_journal(connection, kept, keep, needed)
        retention.drop_others(connection, rows, kept, damaged, free_space=True)
        return [row.id for row in rows if row.id not in ids]

    return database.write_without_room(drop)
