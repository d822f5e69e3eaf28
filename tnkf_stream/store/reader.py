"""Reading a model's snapshots. Reading creates no store."""

from __future__ import annotations

from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import sqlalchemy as sa

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store import parts
from tnkf_stream.store.address import Location
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, decode
from tnkf_stream.store.keys import KeyReader
from tnkf_stream.store.outages import Outages
from tnkf_stream.store.predictions import Predictions
from tnkf_stream.store.records import DEFAULT_MODEL, Snapshot, SnapshotInfo, read_summary
from tnkf_stream.store.tables import key_versions, models, snapshots

MAX_MODEL_NAME = 200
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PUBLISHED = snapshots.join(models, (models.c.id == snapshots.c.model) & models.c.published)


class ModelReader:
    """One model of a store, which may be read-only or in use by a writer. Threads may share it."""

    def __init__(self, location: Location, model: str = DEFAULT_MODEL) -> None:
        self.model = check_model_name(model)
        self.database = Database(location)
        self.outages = Outages()
        self.predictions = Predictions(self.database, model, self.outages)

    def newest_id(self) -> int | None:
        """Return the newest snapshot's id. This is cheap enough to poll."""
        with self.database.reading() as connection:
            return newest_id(connection, self.model)

    def snapshots(self) -> list[SnapshotInfo]:
        """List the kept snapshots, oldest first, without decoding them."""
        with self.database.reading() as connection:
            rows = snapshot_rows(connection, self.model)
            if not rows:
                raise no_such_model(connection, self.database, self.model)
        return [describe(row) for row in rows]

    def load(self, snapshot: int | None = None) -> Snapshot:
        """Return that snapshot, or the newest sound one, with a warning for each damaged one."""
        return self._load(snapshot, self._accept)

    def load_whole(self, snapshot: int | None = None) -> Snapshot:
        """Do the same, but count one as damaged if a key's state that it brought is."""
        return self._load(snapshot, self._verified)

    def _load(self, snapshot: int | None, accept: Callable[[Snapshot], Snapshot]) -> Snapshot:
        damaged: list[int] = []
        while True:
            wanted = None
            try:
                with self.database.reading() as connection:
                    wanted = self.find(connection, snapshot, damaged)
                    data = parts.read(connection, wanted.model, wanted.id)
                return accept(_unpack(wanted, data))
            except DamageError as error:
                if wanted is None:
                    raise
                problem = f"snapshot {wanted.id} of {self} is damaged: {error}"
                if snapshot is not None:
                    raise DamageError(problem) from None
                logger.warning("%s; trying the one before", problem)
                damaged.append(wanted.id)
                self._reject(wanted.id)

    def keys(self, snapshot: Snapshot) -> KeyReader:
        """Return the keyed models as of that snapshot."""
        return KeyReader(self.database, snapshot)

    def is_keyed(self) -> bool:
        ours = (models.c.name == self.model) & models.c.published
        query = sa.select(sa.exists().where(ours, key_versions.c.model == models.c.id))
        with self.database.reading() as connection:
            return bool(connection.scalar(query))

    def find(
        self, connection: sa.Connection, snapshot: int | None, damaged: Collection[int] = ()
    ) -> sa.Row[Any]:
        """Return the row of that snapshot, or of the newest that is not among the damaged."""
        rows = snapshot_rows(connection, self.model)
        if not rows:
            raise no_such_model(connection, self.database, self.model)
        for row in rows[::-1]:
            if snapshot in (None, row.id) and row.id not in damaged:
                return row
        if snapshot is None:
            raise DamageError(f"every snapshot of {self} is damaged")
        kept = ", ".join(str(row.id) for row in rows[-50:])
        raise StoreError(f"{self} has no snapshot {snapshot!r}; it has {kept}")

    def _verified(self, snapshot: Snapshot) -> Snapshot:
        self.keys(snapshot).verify_changed()
        return snapshot

    def _accept(self, snapshot: Snapshot) -> Snapshot:
        return snapshot

    def _reject(self, snapshot: int) -> None:
        pass

    def close(self) -> None:
        self.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __str__(self) -> str:
        return f"model {self.model!r} in {self.database.address}"


def list_snapshots(location: Location, model: str | None = None) -> list[SnapshotInfo]:
    """List the snapshots of one model or of all, by name and then oldest first."""
    with ModelReader(location, DEFAULT_MODEL if model is None else model) as reader:
        with reader.database.reading() as connection:
            rows = snapshot_rows(connection, model)
        return sorted(map(describe, rows), key=lambda info: info.model)


def check_model_name(model: str) -> str:
    if not (isinstance(model, str) and 0 < len(model) <= MAX_MODEL_NAME and model.isprintable()):
        raise InputError(
            f"a model's name must be 1 to {MAX_MODEL_NAME} printable characters, not {model!r:.60}"
        )
    return model


def newest_id(connection: sa.Connection, model: str) -> int | None:
    query = sa.select(sa.func.max(snapshots.c.id)).select_from(_PUBLISHED)
    newest: int | None = connection.scalar(query.where(models.c.name == model))
    return newest


def snapshot_rows(connection: sa.Connection, model: str | None) -> list[sa.Row[Any]]:
    stored = sa.text(f"{snapshots.name}.*")  # A store of format 1 has fewer columns.
    query = sa.select(models.c.name, stored).select_from(_PUBLISHED).order_by(snapshots.c.id)
    return list(connection.execute(query if model is None else query.where(models.c.name == model)))


def no_such_model(connection: sa.Connection, database: Database, model: str) -> StoreError:
    query = sa.select(models.c.name).where(models.c.published).order_by(models.c.name).limit(10)
    names = ", ".join(map(repr, connection.scalars(query)))
    return StoreError(f"{database.address} has no model {model!r}; it has {names or 'none'}")


def is_pinned(row: sa.Row[Any]) -> bool:
    return bool(getattr(row, "pinned", False))  # Format 1 had no pins.


def describe(row: sa.Row[Any]) -> SnapshotInfo:
    try:
        created = _EPOCH + timedelta(microseconds=row.created_us)
    except (OverflowError, TypeError):  # Damage here must not hide the other snapshots.
        created = _EPOCH
    summary = read_summary(row.summary)
    facts = row.kind, row.n_rows, row.n_bytes, summary, is_pinned(row)
    return SnapshotInfo(row.name, row.id, created, *facts)


def _unpack(row: sa.Row[Any], data: bytes) -> Snapshot:
    content = decode(data)
    if not {"estimator", "run", "journal_position"} <= content.keys():
        raise DamageError("its data is not a snapshot")
    return Snapshot(
        describe(row), content["estimator"], content["run"], content["journal_position"], row.model
    )
