"""Transactions on either back end, whose failures become one-line errors."""

import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store.address import Location, NoStoreError, parse_address
from tnkf_stream.store.backends import migrations, postgres, sqlite
from tnkf_stream.store.codec import DamageError
from tnkf_stream.store.outages import PATIENCE_SECONDS, NoRoomError, OutageError, Result


class _ForbiddenError(StoreError):
    """The server's user may not do this."""


class Database:
    """An open store in the current format. Threads may share it."""

    def __init__(self, location: Location, *, create: bool = False, write: bool = False) -> None:
        self.address = address = parse_address(location)
        self._waiting_since: dict[int, float] = {}  # Since when, by thread.
        self._turn: AbstractContextManager[Any]
        if address.path is not None:
            self.engine = sqlite.open_engine(address, address.path, create=create)
            self._turn = threading.Lock()  # SQLite itself would make our threads sleep and retry.
        else:
            assert address.url is not None
            self.engine = postgres.open_engine(address, address.url)
            self._turn = nullcontext()
        try:
            self._check_format(create=create, write=create or write)
        except BaseException:
            self.close()
            raise

    def _check_format(self, *, create: bool, write: bool) -> None:
        with self.reading() as connection:
            version = migrations.stored_version(connection, self.address.name)
        if version == 0 and not create:
            raise NoStoreError(f"{self.address} holds no models")
        if version == migrations.current_version():
            return
        path = self.address.path
        if not create and path is not None and sqlite.is_protected(path):
            with self.reading() as connection:
                copy = sqlite.private_copy(connection)
            self.engine.dispose()
            self.engine = copy
        try:
            with self.writing() as connection:
                migrations.upgrade(connection, self.address.name)
        except (_ForbiddenError, NoRoomError):
            if write or version < migrations.OLDEST_READABLE:
                raise

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that sees one moment. Keep it short: on SQLite, commits wait."""
        return self._transaction(write=False)

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that is durable once the block ends."""
        return self._transaction(write=True)

    def write_without_room(self, work: Callable[[sa.Connection], Result]) -> Result:
        """Commit a small change that leads to more room, even where there is none for a write."""
        with suppress(NoRoomError), self.writing() as connection:
            return work(connection)
        with self._transaction(write=True, regardless=True) as connection:
            return work(connection)

    @property
    def is_stalled(self) -> bool:
        """Whether a transaction has waited long to begin or to commit. This answers from memory."""
        since = min(self._waiting_since.copy().values(), default=math.inf)
        return time.monotonic() - since > PATIENCE_SECONDS

    def size(self) -> int:
        """Return the bytes of the file, or of the store's tables on a server."""
        with self.reading() as connection:
            return sqlite.size(connection) if self.address.path else postgres.size(connection)

    def shrink(self) -> int:
        """Give free space back. Return the bytes of a file that only the store can use again."""
        if not self.address.path:
            with self.explaining():
                postgres.vacuum(self.engine)
            return 0
        with self.reading() as connection:
            in_place, unused = sqlite.shrinks_in_place(connection), sqlite.unused_bytes(connection)
        if in_place:
            while unused and self.write_without_room(sqlite.give_back_pages):
                pass
        elif unused:
            try:
                with self._turn, self.explaining():
                    sqlite.rebuild(self.engine, self.address.timeout)
            except NoRoomError:
                return unused
        return 0

    @contextmanager
    def _transaction(self, *, write: bool, regardless: bool = False) -> Iterator[sa.Connection]:
        with self._turn, self.explaining(), ExitStack() as stack:
            thread = threading.get_ident()
            stack.callback(self._waiting_since.pop, thread, None)
            self._waiting_since[thread] = time.monotonic()
            connection = self._begin(stack, write=write, regardless=regardless)
            del self._waiting_since[thread]
            yield connection
            self._waiting_since[thread] = time.monotonic()  # In SQLite, a reader holds up a commit.

    def _begin(self, stack: ExitStack, *, write: bool, regardless: bool) -> sa.Connection:
        connection, timeout = stack.enter_context(self.engine.connect()), self.address.timeout
        if regardless and self.address.path:
            stack.enter_context(sqlite.journal_in_memory(connection, timeout))
        stack.enter_context(connection.begin())
        if self.address.path:
            sqlite.begin(connection, timeout, write=write)
        else:
            postgres.begin(connection, write=write)
            if regardless:
                postgres.write_regardless(connection)
        return connection

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn the driver's errors into ours."""
        try:
            yield
        except (sa.exc.DBAPIError, sqlite3.Error) as error:
            backend = sqlite if self.address.path else postgres
            cause = getattr(error, "orig", error)
            kind = StoreError
            if backend.is_damage(cause):
                kind = DamageError
            elif backend.lacks_room(cause):
                kind = NoRoomError
            elif backend.may_pass(cause):
                kind = OutageError
            elif postgres.is_forbidden(cause):
                kind = _ForbiddenError
            raise kind(f"{self.address} {backend.explain(cause)}") from None
        except sa.exc.TimeoutError:
            raise OutageError(f"{self.address} is busy: every connection is in use") from None
        except UnicodeDecodeError:
            raise DamageError(f"{self.address} is damaged") from None

    def close(self) -> None:
        self.engine.dispose()
