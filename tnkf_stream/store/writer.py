"""Writing a model's snapshots, each in one transaction."""

import json
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store import key_versions, parts, predictions, retention
from tnkf_stream.store.address import Location
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, encode_in_pieces
from tnkf_stream.store.journal import Journal
from tnkf_stream.store.lease import Lease
from tnkf_stream.store.locks import ModelLock
from tnkf_stream.store.pruning import drop_surplus
from tnkf_stream.store.reader import (
    ModelReader,
    check_model_name,
    describe,
    newest_id,
    no_such_model,
    snapshot_rows,
)
from tnkf_stream.store.records import DEFAULT_KEEP, DEFAULT_MODEL, Snapshot, SnapshotInfo
from tnkf_stream.store.tables import MODEL_TABLES, inserted_id, journal, models, snapshots

Mode = Literal["new", "overwrite", "resume", "append"]


class ModelExistsError(StoreError):
    """The name for a new model is taken."""


@dataclass
class _Draft:
    """A snapshot on its way to the store. `undoing_after` makes it a rollback to that one."""

    parts: list[parts.Part]
    facts: dict[str, Any]
    keys: Mapping[str, int]
    undoing_after: Snapshot | None
    tried_id: int | None = None


class ModelWriter(ModelReader):
    """The only writer of a model, until it is closed or its process ends.

    "new" refuses a model that exists. "overwrite" replaces it, but only when the first snapshot
    commits. "resume" needs the model to exist, and "append" takes it either way.

    It keeps the newest `keep` snapshots and the pinned ones. None adds a thinning history.
    """

    def __init__(
        self,
        location: Location,
        model: str = DEFAULT_MODEL,
        *,
        mode: Mode,
        keep: int | None = DEFAULT_KEEP,
    ) -> None:
        if keep is not None and (not isinstance(keep, int) or keep < 1):
            raise InputError(f"keep must be a whole number, 1 or more, not {keep!r}")
        self.model = check_model_name(model)
        self.keep = keep
        self._damaged: set[int] = set()
        with ExitStack() as opened:
            self.database = Database(location, create=mode != "resume", write=True)
            opened.callback(self.database.close)
            lock = opened.enter_context(closing(ModelLock(self.database, model)))
            if self.database.address.path:  # On a full disk, `keep` may yet make room.
                self.lease = self.database.write_without_room(partial(self._take_over, mode=mode))
            else:
                with self.database.writing() as connection:
                    self.lease = self._take_over(connection, mode)
            opened.callback(self._tidy)
            lock.keep_for(self.lease)
            for_journal = self.database
            if self.database.address.url is not None:  # Queries may use up the first pool.
                for_journal = opened.enter_context(closing(Database(self.database.address)))
            self._opened = opened.pop_all()
        self.journal = Journal(for_journal, self.lease)
        self._databases, self.outages = {self.database, for_journal}, self.lease.outages
        self.outages.make_room = self._make_room
        self.predictions = predictions.Predictions(self.database, model, self.outages)

    @property
    def failure(self) -> str | None:
        """Why the store cannot be written just now, or None. It answers from memory."""
        return self.outages.failure or self._stall()

    def note_stall(self) -> None:
        """Log a wait of other threads as an outage, though none has given up an attempt yet."""
        stall = self._stall()
        self.outages.note(None if stall is None else StoreError(stall))

    def _stall(self) -> str | None:
        if any(database.is_stalled for database in self._databases):
            return f"{self.database.address} is locked, or does not answer"
        return None

    def _make_room(self) -> bool:
        """Drop now what `keep` would drop after the next snapshot, and say whether that was any."""
        if self.keep is None:  # The history goes only when the user says so.
            return False
        with suppress(StoreError):
            with self.lease.reading(self.database) as (connection, model):
                rows, keep = snapshot_rows(connection, self.model), max(self.keep - 1, 1)
                kept = {model.head, *(r.id for r in retention.choose_kept(connection, rows, keep))}
            if model.published and any(row.id not in kept for row in rows):
                dropped = drop_surplus(self.database, self.model, keep, damaged=self._damaged)
                logger.warning("To make room, dropped snapshot %s.", ", ".join(map(str, dropped)))
                self.database.shrink()
                return bool(dropped)
        return False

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
            number = inserted_id(connection.execute(models.insert(), {"head": 0, **fresh}))
            row = connection.execute(sa.select(models).filter_by(id=number)).one()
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
        """Commit a snapshot, drop those not kept, and trim the journal.

        `estimator` is what `__getstate__` returned, and gives `kind` its default. `summary` is
        plain JSON for listings. `journal_position` is the last entry that the snapshot holds in
        full; by default it does not move. `keys` is what `KeyWriter.hand_over` returned.
        """
        if journal_position is None:
            journal_position = self.lease.outages.outlast(self._journal_position)
        content = {"estimator": estimator, "run": run, "journal_position": journal_position}
        kind = kind or (estimator or {}).get("kind", "")
        return self._store(_Draft(*_prepare(content, kind, rows, summary or {}), keys or {}, None))

    def save_again(
        self,
        snapshot: Snapshot,
        *,
        keys: Mapping[str, int] | None = None,
        undoing_after: Snapshot | None = None,
    ) -> SnapshotInfo:
        """Commit a loaded snapshot as the newest.

        With `undoing_after`, drop the snapshots and journal entries after that one, and no others.
        """
        names, info = ("estimator", "run", "journal_position"), snapshot.info
        content = {name: getattr(snapshot, name) for name in names}
        prepared = _prepare(content, info.kind, info.rows, info.summary)
        return self._store(_Draft(*prepared, keys or {}, undoing_after))

    def _store(self, draft: _Draft) -> SnapshotInfo:
        try:
            return self.lease.outages.outlast(partial(self._commit, draft, free_space=True))
        except DamageError:
            # A broken page in old data must not stop every later snapshot.
            saved = self.lease.outages.outlast(partial(self._commit, draft, free_space=False))
            logger.warning(
                "%s is damaged, so old data cannot be cleared from it: export its models to a "
                "new store",
                self.database.address,
            )
            return saved

    def _commit(self, draft: _Draft, *, free_space: bool) -> SnapshotInfo:
        with self.lease.writing(self.database) as (connection, model):
            rows = snapshot_rows(connection, self.model)
            if model.head == draft.tried_id:  # A commit that got no answer has landed.
                return describe(rows[-1])
            draft.tried_id = number = rows[-1].id + 1 if rows else 1
            position = draft.facts["journal_position"]
            size = 0
            if free_space:  # Otherwise the journal itself may be what is damaged.
                size = retention.journal_bytes(connection, model.id, model.head, position)
            place = {"model": model.id, "id": number, "journal_bytes": size}
            connection.execute(snapshots.insert(), draft.facts | place)
            parts.write(connection, model.id, number, draft.parts, share=free_space)
            key_versions.commit(connection, model.id, model.head, number, draft.keys)
            if not model.published:
                _delete_models(connection, (models.c.name == self.model) & models.c.published)
            connection.execute(
                models.update().where(models.c.id == model.id).values(published=True, head=number)
            )
            saved = self._prune(connection, draft.undoing_after, free_space=free_space)
        return describe(saved)

    def _journal_position(self) -> int:
        with self.lease.reading(self.database) as (connection, model):
            query = sa.select(snapshots.c.journal_position).filter_by(model=model.id, id=model.head)
            return connection.scalar(query) or 0

    def _prune(
        self, connection: sa.Connection, undoing_after: Snapshot | None, *, free_space: bool
    ) -> sa.Row[Any]:
        """Drop what no kept snapshot needs, and return the newest one's row."""
        rows = snapshot_rows(connection, self.model)
        sound = [row for row in rows if row.id not in self._damaged]
        if undoing_after is None:
            kept = retention.choose_kept(connection, sound, self.keep)
            if free_space:
                retention.trim_journal(connection, kept, self.keep)
        else:
            kept = [*(row for row in sound if row.id <= undoing_after.info.id), rows[-1]]
            predictions.void_later(connection, self.lease.model, undoing_after.info.rows)
            later = journal.c.position > undoing_after.journal_position
            if free_space:
                connection.execute(journal.delete().filter_by(model=self.lease.model).where(later))
        retention.drop_others(connection, rows, kept, self._damaged, free_space=free_space)
        return rows[-1]

    def _tidy(self) -> None:
        # If this fails, the next writer does it.
        with suppress(StoreError), self.lease.reading(self.database) as (_, model):
            if model.published:
                return
        with suppress(StoreError), self.lease.writing(self.database) as (connection, model):
            _delete_models(connection, (models.c.id == model.id) & ~models.c.published)

    def close(self) -> None:
        self._opened.close()


def _prepare(
    content: State, kind: str, rows: int, summary: Mapping[str, Any]
) -> tuple[list[parts.Part], dict[str, Any]]:
    pieces = encode_in_pieces(content)
    return parts.cut(pieces), {
        "created_us": time.time_ns() // 1000,
        "kind": kind,
        "n_rows": int(rows),
        "n_bytes": sum(map(len, pieces)),
        "journal_position": content["journal_position"],
        "summary": json.dumps(dict(summary)),
    }


def _set_head(connection: sa.Connection, model: int, snapshot: int) -> None:
    connection.execute(models.update().where(models.c.id == model).values(head=snapshot))


def _delete_models(connection: sa.Connection, which: sa.ColumnElement[bool]) -> None:
    for model in connection.scalars(sa.select(models.c.id).where(which).with_for_update()).all():
        for table in MODEL_TABLES:
            connection.execute(table.delete().where(table.c.model == model))
        connection.execute(models.delete().where(models.c.id == model))
