"""Pinned snapshots, which no later one pushes out."""

from dataclasses import replace

import sqlalchemy as sa

from tnkf_stream.store.address import Location
from tnkf_stream.store.reader import ModelReader, describe
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.store.tables import models, snapshots


def set_pinned(location: Location, model: str, snapshot: int | None, pinned: bool) -> SnapshotInfo:
    """Pin or unpin that snapshot, or the newest. The model may be training meanwhile."""
    with ModelReader(location, model) as reader, reader.database.writing() as connection:
        # The writer holds this row while it drops snapshots.
        connection.execute(sa.select(models.c.id).filter_by(name=model).with_for_update())
        row = reader.find(connection, snapshot)
        connection.execute(
            snapshots.update().filter_by(model=row.model, id=row.id).values(pinned=pinned)
        )
    return replace(describe(row), pinned=pinned)
