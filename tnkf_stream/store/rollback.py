"""Going back to a snapshot, and what the journal holds after one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import StoreError
from tnkf_stream.store.journal import Entry, entries_between
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import Snapshot, SnapshotInfo
from tnkf_stream.store.tables import journal, models
from tnkf_stream.store.writer import ModelWriter


@dataclass(frozen=True)
class Tail:
    """The `rows` that `resume` replays after a snapshot, and the entries that are `gone`."""

    rows: int
    gone: int


def tail_after(store: ModelReader, snapshot: Snapshot) -> Tail:
    """Count what was acknowledged after the snapshot, without reading it."""
    start, model = snapshot.journal_position, snapshot.model_id
    later = sa.select(
        sa.func.count(), sa.func.sum(journal.c.n_rows), sa.func.min(journal.c.position)
    ).where(journal.c.model == model, journal.c.position > start)
    with store.database.reading() as connection:
        entries, rows, first = connection.execute(later).one()
        end = _journal_end(connection, model)
    begun = _rows_begun(snapshot) if first == start + 1 else 0
    return Tail(int(rows or 0) - begun, max(end - start - entries, 0))


def _journal_end(connection: sa.Connection, model: int) -> int:
    return connection.scalar(sa.select(models.c.journal_end).filter_by(id=model)) or 0


def replay_notice(store: ModelReader, snapshot: Snapshot) -> str | None:
    """Say what going on from this snapshot will learn again, if anything."""
    rows = tail_after(store, snapshot).rows if _position(snapshot) else 0
    if not rows:
        return None
    number = snapshot.info.id
    return (
        f"Replaying the {rows:,} row{'s' * (rows != 1)} that arrived after snapshot {number}. "
        f"To go on without, stop and run `tnkf-stream rollback --snapshot {number}`."
    )


def _rows_begun(snapshot: Snapshot) -> int:
    """Return how many rows of the entry after its journal position a snapshot already holds."""
    return int(_position(snapshot).get("journal_rows", 0))


def past_journal(snapshot: Snapshot, end: int) -> Snapshot:
    """Return the snapshot as if it had passed over the journal up to `end`."""
    if end and snapshot.run is not None and (position := _position(snapshot)):
        moved = {**position, "journal": end, "journal_rows": 0}
        snapshot = replace(snapshot, run={**snapshot.run, "position": moved})
    return replace(snapshot, journal_position=end)


class Rollback:
    """What going back to a snapshot would drop. Nothing is dropped until `commit`.

    Only that needs the `store` to be a writer, so the rest can be asked during training.
    """

    def __init__(self, store: ModelReader, snapshot: int) -> None:
        self._store = store
        self._newest = newest = replace(store.load_whole(), estimator=None)
        self.target = store.load(snapshot)  # A writer goes on from what it has loaded.
        self.later = [info for info in store.snapshots() if info.id > snapshot]
        if pinned := [info.id for info in self.later if info.pinned]:
            raise StoreError(
                f"a rollback would drop snapshot {pinned[0]} of {store}, which is pinned: "
                f"free it with `tnkf-stream pin --remove --snapshot {pinned[0]}`"
            )
        self.rows_learned = max(newest.info.rows - self.target.info.rows, 0)
        self.rows_waiting = tail_after(store, newest).rows
        # The journal's gaps cannot tell this: an earlier rollback leaves one too.
        self.rows_taken = _rows_taken(newest) - _rows_taken(self.target) + self.rows_waiting
        with store.database.reading() as connection:
            self._end = _journal_end(connection, newest.model_id)

    @property
    def reads_a_file(self) -> bool:
        """Whether `resume` will go on from the snapshot's place in a file."""
        position = _position(self.target)
        return bool(position) and "live" not in position

    @property
    def target_name(self) -> str | None:
        name: str | None = self._newest.info.summary.get("target")
        return name

    def entries(self) -> Iterator[tuple[int, Entry, int]]:
        """Yield the position and entry of all that is dropped, with its first dropped row."""
        after = self.target.journal_position
        for position, entry in self._entries_after(self.target):
            yield position, entry, _rows_begun(self.target) if position == after + 1 else 0

    def _entries_after(self, snapshot: Snapshot) -> Iterator[tuple[int, Entry]]:
        after = snapshot.journal_position
        return entries_between(self._store.database, snapshot.model_id, after, self._end)

    def commit(self) -> SnapshotInfo:
        """Store the target again as the newest snapshot, and drop all between, in one transaction.

        The producers' counts stay, so that none sends the dropped rows again.
        """
        assert isinstance(self._store, ModelWriter)
        target, newest = self.target, _position(self._newest)
        if target.run is not None and "live" in _position(target) and "live" in newest:
            # The address, the token, TLS and the options are the service's, and do not go back.
            options = (self._newest.run or {}).get("options", {})
            run = {**target.run, **self._place_in_stream(), "options": options}
            target = replace(target, run=run)
        return self._store.save_again(past_journal(target, self._end), undoing_after=self.target)

    def _place_in_stream(self) -> State:
        """Pass all that was taken: none of it is fetched again, and no row's number is reused."""
        position, read = _position(self._newest), (self._newest.run or {}).get("rows_read", 0)
        if "bookmarks" in position:
            tail = self._entries_after(self._newest)
            moves = [(entry.extra or {}).get("bookmarks", {}) for _, entry in tail]
            merged = {k: v for each in (position["bookmarks"], *moves) for k, v in each.items()}
            position = position | {"bookmarks": merged}
        return {"position": position, "rows_read": read + self.rows_waiting}


def _rows_taken(snapshot: Snapshot) -> int:
    return snapshot.info.rows + int(snapshot.info.summary.get("skipped", 0))


def _position(snapshot: Snapshot) -> State:
    return (snapshot.run or {}).get("position") or {}
