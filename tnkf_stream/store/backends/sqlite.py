"""Opening a SQLite file, and saying what went wrong with it."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store.address import Address, NoStoreError
from tnkf_stream.store.backends.migrations import refuse_foreign

READ_ONLY = "cannot be written: the file or its folder is read-only"
_CAUSES = {
    sqlite3.SQLITE_BUSY: "is locked by another program",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened: check the permissions of the file and its folder",
    sqlite3.SQLITE_CORRUPT: "is damaged",
    sqlite3.SQLITE_FULL: "cannot be written: the disk is full",
    sqlite3.SQLITE_IOERR: "cannot be read or written: the disk failed, or a quota was reached",
    sqlite3.SQLITE_NOTADB: "is not a tnkf-stream store",
    sqlite3.SQLITE_READONLY: READ_ONLY,
    sqlite3.SQLITE_READONLY_DBMOVED: "was moved or deleted while in use",
    sqlite3.SQLITE_READONLY_ROLLBACK: (
        "was left in the middle of a write: open it once with permission to write, to mend it"
    ),
}
# SQLite calls a disk full only for ENOSPC in a write. A quota, and a full network disk, give these.
_NO_ROOM = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR_WRITE,
    sqlite3.SQLITE_IOERR_FSYNC,
    sqlite3.SQLITE_IOERR_TRUNCATE,
)
_INCREMENTAL = 2
# Only a new or rebuilt file takes these on. A commit of one row writes several pages twice, so
# they are small. With the second, the file can shrink where there is no room for a copy.
_LAYOUT = ("PRAGMA page_size = 2048", f"PRAGMA auto_vacuum = {_INCREMENTAL}")
_PAGES_AT_ONCE = 256


def open_engine(address: Address, path: Path, *, create: bool) -> sa.Engine:
    try:
        _check_file(address, path, create=create)
    except OSError as error:
        raise StoreError(f"{address} cannot be opened: {error.strerror}") from None
    # Readers ask for "rw" too, so that they can roll back a killed writer's transaction.
    # SQLite falls back on reading where the file is protected.
    uri = f"{file_uri(path)}?mode={'rwc' if create else 'rw'}"

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            # With FULL, a power cut could bring a deleted journal back and undo its commit.
            _execute_when_free(connection, "PRAGMA synchronous = EXTRA", address.timeout)
            connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops short of the disk.
            connection.execute("PRAGMA secure_delete = OFF")
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.execute("PRAGMA temp_store = MEMORY")
            for statement in _LAYOUT if create and not path.stat().st_size else ():
                _execute_when_free(connection, statement, address.timeout)
        except BaseException:
            connection.close()
            raise
        return connection

    return sa.create_engine(
        "sqlite://", creator=connect, poolclass=sa.QueuePool, hide_parameters=True
    )


def file_uri(path: PurePath) -> str:
    r"""Spell an absolute path with no host, since SQLite refuses that of a Windows share.

    >>> from pathlib import PureWindowsPath
    >>> file_uri(PureWindowsPath(r"\\nas\data\a b.db")), file_uri(PureWindowsPath(r"C:\m.db"))
    ('file:////nas/data/a%20b.db', 'file:///C:/m.db')
    """
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


def begin(connection: sa.Connection, timeout: float, *, write: bool) -> None:
    """Begin a transaction and take its lock. The driver would do neither before a SELECT."""
    driver: Any = connection.connection.driver_connection
    if write:
        _execute_when_free(driver, "BEGIN IMMEDIATE", timeout)
    else:
        driver.execute("BEGIN")
        _execute_when_free(driver, "PRAGMA schema_version", timeout)


def _execute_when_free(connection: sqlite3.Connection, statement: str, timeout: float) -> None:
    # SQLite's own wait tries only ten times a second, which seldom finds the gap between two
    # commits of a busy writer, and it is deaf to Ctrl-C.
    deadline = time.monotonic() + timeout
    connection.execute("PRAGMA busy_timeout = 0")
    while True:
        try:
            connection.execute(statement).fetchall()
            break
        except sqlite3.OperationalError as error:
            if error_code(error) & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.001)
    # A commit still waits for the readers, but it keeps new ones out meanwhile.
    connection.execute(f"PRAGMA busy_timeout = {round(timeout * 1000)}")


@contextmanager
def journal_in_memory(connection: sa.Connection, timeout: float) -> Iterator[None]:
    """Let transactions do without a journal file. A crash during their commit damages the store."""
    driver: Any = connection.connection.driver_connection
    _execute_when_free(driver, "PRAGMA journal_mode = MEMORY", timeout)
    try:
        yield
    finally:
        connection.invalidate()  # The mode ends with the connection.


def size(connection: sa.Connection) -> int:
    return _pragma(connection, "page_count") * _pragma(connection, "page_size")


def unused_bytes(connection: sa.Connection) -> int:
    return _pragma(connection, "freelist_count") * _pragma(connection, "page_size")


def shrinks_in_place(connection: sa.Connection) -> bool:
    return _pragma(connection, "auto_vacuum") == _INCREMENTAL


def give_back_pages(connection: sa.Connection) -> bool:
    """Cut some free pages from the file, and say whether there were any."""
    driver: Any = connection.connection.driver_connection
    pages = min(_pragma(connection, "freelist_count"), _PAGES_AT_ONCE)
    for _ in range(pages):  # The driver may take only one step of a statement without columns.
        driver.execute("PRAGMA incremental_vacuum(1)").close()
    return pages > 0


def rebuild(engine: sa.Engine, timeout: float) -> None:
    """Rewrite the file without its free pages, which needs room for what it holds."""
    with engine.connect() as connection:
        driver: Any = connection.connection.driver_connection
        for statement in (*_LAYOUT, "VACUUM"):
            _execute_when_free(driver, statement, timeout)


def _pragma(connection: sa.Connection, name: str) -> int:
    return int(connection.exec_driver_sql(f"PRAGMA {name}").scalar_one())


def is_protected(path: Path) -> bool:
    return not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK))


def private_copy(connection: sa.Connection) -> sa.Engine:
    """Copy the database into a nameless temporary one."""
    copy = sqlite3.connect("", isolation_level=None, check_same_thread=False)
    original: Any = connection.connection.driver_connection
    original.backup(copy)
    return sa.create_engine("sqlite://", creator=lambda: copy, poolclass=sa.StaticPool)


def _check_file(address: Address, path: Path, *, create: bool) -> None:
    if not path.exists():
        if not create:
            raise NoStoreError(f"there is no store at {address}")
        if not path.parent.is_dir():
            raise StoreError(f"cannot create {address}: its folder does not exist")
    elif not path.is_file():
        raise StoreError(f"{address} is {'a folder' if path.is_dir() else 'a device'}, not a store")
    elif path.stat().st_size == 1:  # SQLite would take it for an empty file.
        raise StoreError(f"{address} is not a tnkf-stream store")
    else:
        # An ordinary connection may write to a foreign file, to finish its journal. This look
        # takes no lock and so can fail during a commit; the ordinary check then decides.
        uri = f"{file_uri(path)}?immutable=1"
        with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(uri, uri=True)) as look:
            names = [name for (name,) in look.execute("SELECT name FROM sqlite_master")]
            unseen = ["tables in its log"] if Path(f"{path}-wal").exists() else []
            refuse_foreign(names + unseen, address.name)


def error_code(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0)


def is_damage(error: BaseException) -> bool:
    return error_code(error) & 0xFF == sqlite3.SQLITE_CORRUPT


def may_pass(error: BaseException) -> bool:
    # The journal cannot be opened on a disk that has no room for one more file.
    return error_code(error) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)


def lacks_room(error: BaseException) -> bool:
    return error_code(error) in _NO_ROOM


def explain(error: BaseException) -> str:
    """Finish the sentence that begins with the store's name."""
    code = error_code(error)
    return _CAUSES.get(code) or _CAUSES.get(code & 0xFF) or f"cannot be used: {error}"
