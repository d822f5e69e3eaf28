"""Writing a model's snapshots, each in one transaction."""

import json
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any, Literal

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store import key_versions
from tnkf_stream.store.address import Location
from tnkf_stream.store.codec import DamageError, encode
from tnkf_stream.store.database import Database
from tnkf_stream.store.journal import Journal
from tnkf_stream.store.lease import Lease
from tnkf_stream.store.locks import lock_model
from tnkf_stream.store.predictions import Predictions
from tnkf_stream.store.reader import (
    ModelReader,
    check_model_name,
    describe,
    newest_id,
    no_such_model,
    snapshot_rows,
)
from tnkf_stream.store.records import DEFAULT_KEEP, DEFAULT_MODEL, Snapshot, SnapshotInfo
from tnkf_stream.store.tables import MODEL_TABLES, journal, models, snapshot_parts, snapshots

PART_BYTES = 16 * 2**20  # Both back ends refuse a value of 1 GB.

Mode = Literal["new", "overwrite", "resume", "append"]


class ModelExistsError(StoreError):
    """The name for a new model is taken."""


class ModelWriter(ModelReader):
    """The only writer of a model, until it is closed or its process ends.

    "new" refuses a model that exists. "overwrite" replaces it, but only when the first snapshot
    commits. "resume" needs the model to exist, and "append" takes it either way.
    """

    def __init__(
        self,
        location: Location,
        model: str = DEFAULT_MODEL,
        *,
        mode: Mode,
        keep: int = DEFAULT_KEEP,
    ) -> None:
        if not isinstance(keep, int) or keep < 1:
            raise InputError(f"keep must be a whole number, 1 or more, not {keep!r}")
        self.model = check_model_name(model)
        self.keep = keep
        self._damaged: set[int] = set()
        with ExitStack() as opened:
            self.database = Database(location, create=mode != "resume")
            opened.callback(self.database.close)
            opened.enter_context(lock_model(self.database, model))
            with self.database.writing() as connection:
                self.lease = self._take_over(connection, mode)
            opened.callback(self._tidy)
            self._opened = opened.pop_all()
        self.journal = Journal(self.database, self.lease)
        self.predictions = Predictions(self.database, model)

    def _take_over(self, connection: sa.Connection, mode: Mode) -> Lease:
        named = models.c.name == self.model
        connection.execute(models.update().where(named).values(writer=models.c.writer + 1))
        _delete_models(connection, named & ~models.c.published)
        row = connection.execute(sa.select(models).where(named)).first()
        if row is None and mode == "resume":
            raise no_such_model(connection, self.database, self.model)
        if row is not None and mode == "new":
            raise ModelExistsError(
                f"{self} exists: pass --overwrite to replace it, or another --model"
            )
        if row is None or mode == "overwrite":
            fresh = {"name": self.model, "published": False, "writer": 1, "journal_end": 0}
            row = connection.execute(
                models.insert().values(head=0, **fresh).returning(models)
            ).one()
        else:
            _set_head(connection, row.id, newest_id(connection, self.model) or 0)
            key_versions.drop_uncommitted(connection, row.id)
        return Lease(self.database.address, self.model, row.id, row.writer)

    def _accept(self, snapshot: Snapshot) -> Snapshot:
        """Make a loaded snapshot the one that the next goes on from."""
        if snapshot.model_id == self.lease.model:
            self.keys(snapshot).verify_changed()
            with self.lease.writing(self.database) as (connection, model):
                _set_head(connection, model.id, snapshot.info.id)
        return snapshot

    def _reject(self, snapshot: int) -> None:
        self._damaged.add(snapshot)

    def save(
        self,
        estimator: State | None,
        run: State | None,
        *,
        rows: int,
        kind: str | None = None,
        summary: Mapping[str, Any] | None = None,
        journal_position: int | None = None,
        keys: Mapping[str, int] | None = None,
    ) -> SnapshotInfo:
        """Commit a snapshot, drop the oldest, and trim the journal.

        `estimator` is what `__getstate__` returned, and gives `kind` its default. `summary` is
        plain JSON for listings. `journal_position` is the last entry that the snapshot holds in
        full; by default it does not move. `keys` is what `KeyWriter.hand_over` returned.
        """
        if journal_position is None:
            journal_position = self._journal_position()
        data = encode({"estimator": estimator, "run": run, "journal_position": journal_position})
        facts = {
            "created_us": time.time_ns() // 1000,
            "kind": kind or (estimator or {}).get("kind", ""),
            "n_rows": int(rows),
            "n_bytes": len(data),
            "journal_position": journal_position,
            "summary": json.dumps(dict(summary or {})),
        }
        try:
            return self._commit(data, facts, keys or {}, free_space=True)
        except DamageError:
            # A broken page in old data must not stop every later snapshot.
            saved = self._commit(data, facts, keys or {}, free_space=False)
            logger.warning(
                "%s is damaged, so old data cannot be cleared from it: export its models to a "
                "new store",
                self.database.address,
            )
            return saved

    def _commit(
        self, data: bytes, facts: dict[str, Any], keys: Mapping[str, int], *, free_space: bool
    ) -> SnapshotInfo:
        with self.lease.writing(self.database) as (connection, model):
            number = (newest_id(connection, self.model) or 0) + 1
            connection.execute(snapshots.insert(), {"model": model.id, "id": number, **facts})
            for part, start in enumerate(range(0, len(data), PART_BYTES)):
                place = {"model": model.id, "snapshot": number, "part": part}
                piece = memoryview(data)[start : start + PART_BYTES]
                connection.execute(snapshot_parts.insert(), {"data": piece, **place})
            key_versions.commit(connection, model.id, model.head, number, keys)
            if not model.published:
                _delete_models(connection, (models.c.name == self.model) & models.c.published)
            connection.execute(
                models.update().where(models.c.id == model.id).values(published=True, head=number)
            )
            saved = self._prune(connection, free_space=free_space)
        return describe(saved)

    def _journal_position(self) -> int:
        with self.lease.reading(self.database) as (connection, model):
            query = sa.select(snapshots.c.journal_position).filter_by(model=model.id, id=model.head)
            return connection.scalar(query) or 0

    def _prune(self, connection: sa.Connection, *, free_space: bool) -> sa.Row[Any]:
        """Drop what no kept snapshot needs, and return the newest one's row."""
        model = self.lease.model
        rows = snapshot_rows(connection, self.model)
        kept = [row for row in rows if row.id not in self._damaged][-self.keep :]
        for dropped in {row.id for row in rows} - {row.id for row in kept}:
            connection.execute(snapshots.delete().filter_by(model=model, id=dropped))
            # A damaged blob's chain of pages may run into sound data, which deleting would free.
            if free_space and dropped not in self._damaged:
                connection.execute(snapshot_parts.delete().filter_by(model=model, snapshot=dropped))
        if not free_space:
            return kept[-1]
        key_versions.prune(connection, model, rows[0].id, kept[0].id)
        # The snapshot before the newest keeps its tail, in case the newest is damaged.
        learned = min(row.journal_position for row in kept[-2:])
        connection.execute(
            journal.delete().where(journal.c.model == model, journal.c.position <= learned)
        )
        return kept[-1]

    def _tidy(self) -> None:
        # If this fails, the next writer does it.
        with suppress(StoreError), self.lease.reading(self.database) as (_, model):
            if model.published:
                return
        with suppress(StoreError), self.lease.writing(self.database) as (connection, model):
            _delete_models(connection, (models.c.id == model.id) & ~models.c.published)

    def close(self) -> None:
        self._opened.close()


def _set_head(connection: sa.Connection, model: int, snapshot: int) -> None:
    connection.execute(models.update().where(models.c.id == model).values(head=snapshot))


def _delete_models(connection: sa.Connection, which: sa.ColumnElement[bool]) -> None:
    for model in connection.scalars(sa.select(models.c.id).where(which).with_for_update()).all():
        for table in MODEL_TABLES:
            connection.execute(table.delete().where(table.c.model == model))
        connection.execute(models.delete().where(models.c.id == model))
