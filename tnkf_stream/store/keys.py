"""Reading and writing the models of single keys."""

import threading
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, decode, encode, verify
from tnkf_stream.store.key_versions import HISTORY, changed_since, current
from tnkf_stream.store.lease import Lease
from tnkf_stream.store.outages import Result, promptly
from tnkf_stream.store.records import KeyInfo, KeyState, Snapshot
from tnkf_stream.store.tables import check_name, inserted_id, key_states, key_versions, snapshots

MAX_KEY_STATE_BYTES = 500 * 10**6
TRANSACTION_BYTES = 32 * 2**20  # On SQLite, all others wait while one transaction writes.

STATE_DATA = sa.select(key_states.c.data).where(key_states.c.id == sa.bindparam("state"))
_INSERT = key_states.insert()
_DELETE = key_states.delete().where(key_states.c.id == sa.bindparam("state"))
_STAND_IN = sa.select(sa.func.min(snapshots.c.id)).where(
    snapshots.c.model == sa.bindparam("model"), snapshots.c.id >= sa.bindparam("at")
)


class KeyReader:
    """A snapshot's keys. If a writer drops that snapshot, the next that is left stands in."""

    def __init__(self, database: Database, snapshot: Snapshot) -> None:
        self._database = database
        self._model = snapshot.model_id
        self._info = snapshot.info

    def _snapshot(self, connection: sa.Connection) -> int:
        at = {"model": self._model, "at": self._info.id}
        snapshot: int | None = connection.scalar(_STAND_IN, at)
        if snapshot is None:
            raise StoreError(f"model {self._info.model!r} was replaced while it was being read")
        return snapshot

    def read(self, key: str) -> KeyState | None:
        """Return the key's state, or None. If it is damaged, warn and use the one before."""
        return promptly(partial(self._read, key))

    def _read(self, key: str) -> KeyState | None:
        damaged: set[int] = set()
        while True:
            state = None
            try:
                with self._database.reading() as connection:
                    at = {"owner": self._model, "key": key, "at": self._snapshot(connection)}
                    history = connection.scalars(HISTORY, at).all()
                    state = next((each for each in history if each not in damaged), None)
                    if state is None:
                        break
                    data = connection.execute(STATE_DATA, {"state": state}).scalar()
                return _unpack(key, data)
            except DamageError as error:
                if state is None:
                    raise
                logger.warning("%s; trying the one before", error)
                damaged.add(state)
        if damaged:
            raise DamageError(f"every stored model of key {key!r} is damaged")
        return None

    def describe(self) -> list[KeyInfo]:
        """List the keys in order, without decoding their states."""
        columns = key_states.c.name, key_states.c.n_rows
        with self._database.reading() as connection:
            query = current(self._model, self._snapshot(connection), *columns)
            rows = connection.execute(query.order_by(key_states.c.name)).all()
        return [KeyInfo(row.name, row.n_rows) for row in rows]

    def changed_since(self, snapshot: int) -> set[str]:
        """Return the keys whose states differ, or may differ, from an earlier snapshot's."""
        with self._database.reading() as connection:
            return changed_since(connection, self._model, snapshot)

    def verify_changed(self) -> None:
        """Raise DamageError if any state that this snapshot brought is damaged."""
        query = sa.select(key_versions.c.name, key_versions.c.state).filter_by(
            model=self._model, snapshot=self._info.id
        )
        with self._database.reading() as connection:
            changed = connection.execute(query.where(key_versions.c.state.is_not(None))).all()
        for key, state in changed:
            with self._database.reading() as connection:
                data = connection.execute(STATE_DATA, {"state": state}).scalar()
            try:
                verify(data or b"")
            except DamageError as error:
                raise DamageError(f"for key {key!r}, {error}") from None


class KeyWriter:
    """Writes keys' states, in the writer's process or in a worker, and reads them back.

    Nobody else sees a state until `hand_over` has passed it to `ModelWriter.save`. To go back to
    the last snapshot, make a new KeyWriter: what the old one wrote is cleared away in time.
    `handed_over` is what a worker that died had handed over since that snapshot.
    """

    def __init__(self, lease: Lease, handed_over: Mapping[str, int] | None = None) -> None:
        self._lease = lease
        self._database = Database(lease.address)
        self._written: dict[str, int] = {}
        self._handed_over = dict(handed_over or {})
        self._training_thread = threading.current_thread()

    def _run(self, transaction: Callable[[], Result]) -> Result:
        """Training waits for the store to come back. A query, on another thread, does not."""
        if threading.current_thread() is self._training_thread:
            return self._lease.outages.outlast(transaction)
        return transaction()

    def write(self, states: Iterable[KeyState]) -> None:
        """Store the states, many to a transaction. Pass a generator to bound the memory."""
        group: list[tuple[KeyState, bytes]] = []
        size = 0
        for state in states:
            group.append((state, _pack(state)))
            size += len(group[-1][1])
            if size >= TRANSACTION_BYTES:
                self._run(partial(self._write, group))
                group, size = [], 0
        if group:
            self._run(partial(self._write, group))

    def _write(self, group: list[tuple[KeyState, bytes]]) -> None:
        """If this lands twice, the snapshot that takes the later states drops the earlier."""
        written: dict[str, int] = {}
        replaced = []
        with self._lease.writing(self._database, shared=True) as (connection, model):
            for state, data in group:
                if before := written.get(state.key) or self._written.get(state.key):
                    replaced.append({"state": before})
                row = {"model": model.id, "name": state.key, "n_rows": int(state.rows)}
                row |= {"summary": "{}", "data": data}
                written[state.key] = inserted_id(connection.execute(_INSERT, row))
            if replaced:
                connection.execute(_DELETE, replaced)
        self._written |= written

    def hand_over(self) -> dict[str, int]:
        """Return what was written since the last call, for the `keys` of `ModelWriter.save`."""
        written, self._written = self._written, {}
        self._handed_over |= written
        return written

    def read(self, key: str) -> KeyState | None:
        """Return what this object last wrote for the key, else the snapshot's state, else None."""
        return self._run(lambda: promptly(partial(self._read, key)))

    def _read(self, key: str) -> KeyState | None:
        state = self._written.get(key) or self._handed_over.get(key)
        with self._lease.reading(self._database) as (connection, model):
            if state is None:
                at = {"owner": model.id, "key": key, "at": model.head}
                state = connection.execute(HISTORY, at).scalar()
            if state is None:
                return None
            data = connection.execute(STATE_DATA, {"state": state}).scalar()
        return _unpack(key, data)

    def close(self) -> None:
        self._database.close()


def _pack(state: KeyState) -> bytes:
    check_name(state.key, "a key")
    data = encode({"estimator": state.estimator, "key": state.key, "rows": state.rows})
    if len(data) > MAX_KEY_STATE_BYTES:
        raise StoreError(
            f"the model of key {state.key!r} has {len(data) / 1e6:,.0f} MB, but the limit for one "
            f"key is {MAX_KEY_STATE_BYTES / 1e6:,.0f} MB: use fewer features or a lower rank"
        )
    return data


def _unpack(key: str, data: bytes | None) -> KeyState:
    try:
        content = decode(data or b"")
        state = KeyState(content["key"], content["rows"], content["estimator"])
        if state.key != key:
            raise DamageError("its data is another key's")
    except (DamageError, KeyError, TypeError) as error:
        raise DamageError(f"the model of key {key!r} is damaged: {error}") from None
    return state
