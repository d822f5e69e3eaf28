"""One writer for each model. The lock ends with its process, however that ends."""

import hashlib
import sqlite3
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store import tables
from tnkf_stream.store.backends import sqlite
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.lease import Lease
from tnkf_stream.store.outages import OutageError

CHECK_SECONDS = 2.0


class ModelLock:
    """Takes the model's lock, or raises StoreError."""

    def __init__(self, database: Database, model: str) -> None:
        self._database, self._model = database, model
        self._held = ExitStack()
        self._session: sa.Connection | None = None
        self._closing = threading.Event()
        self._watcher: threading.Thread | None = None
        if not self._take():
            raise StoreError(
                f"model {model!r} in {database.address} already has a writer: stop the train or "
                "resume that is running, or use another model"
            )

    def keep_for(self, lease: Lease) -> None:
        """Take the lock again whenever a server's session ends, for as long as the lease holds."""
        if self._session is not None:
            self._watcher = threading.Thread(
                target=self._watch, args=(lease,), name="tnkf-lock", daemon=True
            )
            self._watcher.start()

    def close(self) -> None:
        self._closing.set()
        if self._watcher is not None:
            self._watcher.join()
        self._release()

    def _take(self) -> bool:
        with ExitStack() as held:
            if self._database.address.path:
                taken = _lock_file(self._database, self._model, held)
            else:
                self._session = _lock_server(self._database, self._model, held)
                taken = self._session is not None
            if taken:
                self._held = held.pop_all()
            return taken

    def _release(self) -> None:
        self._session = None
        self._held.close()

    def _watch(self, lease: Lease) -> None:
        while not self._closing.wait(CHECK_SECONDS):
            try:
                if not self._session_lives():
                    self._release()
                    with lease.reading(self._database):
                        pass
                    self._take()  # If the old session lingers, the next round tries again.
                lease.outages.note(None)
            except OutageError as error:
                lease.outages.note(error)
            except StoreError as error:  # Another writer has the model. The next write says so.
                lease.outages.note(error, passing=False)
                return

    def _session_lives(self) -> bool:
        if self._session is None:
            return False
        try:
            self._session.exec_driver_sql("SELECT 1")
            self._session.commit()
        except sa.exc.SQLAlchemyError:
            return False
        return True


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=8).digest()


def _lock_file(database: Database, model: str, held: ExitStack) -> bool:
    # An empty database is a lock that works on every system, and between threads too.
    path = Path(f"{database.address.path}-{_digest(model).hex()}.lock")
    if database.address.path is not None and sqlite.is_protected(database.address.path):
        raise StoreError(f"{database.address} {sqlite.READ_ONLY}")
    try:
        while True:
            before = _identity(path)
            with ExitStack() as attempt:
                lock = sqlite3.connect(path, timeout=0.2, check_same_thread=False)
                attempt.enter_context(closing(lock))
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
                # The writer before may have removed the file after we opened it.
                if before is not None and before == _identity(path):
                    held.enter_context(attempt.pop_all())
                    held.callback(_remove, path)
                    return True
    except sqlite3.Error as error:
        if sqlite.error_code(error) == sqlite3.SQLITE_BUSY:
            return False
        raise StoreError(f"cannot create the lock file {path}: {error}") from None


def _identity(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _lock_server(database: Database, model: str, held: ExitStack) -> sa.Connection | None:
    with database.explaining():
        connection = held.enter_context(database.engine.connect())
        held.callback(connection.invalidate)  # Ending the session is what releases the lock.
        # Each schema of a database can hold a store of its own.
        store = connection.scalar(sa.text(f"SELECT '{tables.models.name}'::regclass::oid"))
        number = int.from_bytes(_digest(f"{store} {model}"), signed=True)
        connection.exec_driver_sql(
            "SELECT set_config(name, '0', false) FROM pg_settings"  # PostgreSQL 14 brought it.
            " WHERE name = 'idle_session_timeout'"
        )
        # The server needs a moment to notice that the writer before has gone.
        connection.exec_driver_sql("SET LOCAL lock_timeout = 1000")
        try:
            connection.execute(sa.select(sa.func.pg_advisory_lock(sa.cast(number, sa.BigInteger))))
        except sa.exc.OperationalError as error:
            if getattr(error.orig, "sqlstate", None) == "55P03":
                return None
            raise
        connection.commit()
        return connection
