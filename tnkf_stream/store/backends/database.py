"""Transactions on either back end, whose failures become one-line errors."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store.address import Location, NoStoreError, parse_address
from tnkf_stream.store.backends import migrations, postgres, sqlite
from tnkf_stream.store.codec import DamageError
from tnkf_stream.store.outages import OutageError


class _ForbiddenError(StoreError):
    """The server's user may not do this."""


class Database:
    """An open store in the current format. Threads may share it."""

    def __init__(self, location: Location, *, create: bool = False, write: bool = False) -> None:
        self.address = address = parse_address(location)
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
        except _ForbiddenError:
            if write or version < migrations.OLDEST_READABLE:
                raise

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that sees one moment. Keep it short: on SQLite, commits wait."""
        return self._transaction(write=False)

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """Begin a transaction that is durable once the block ends."""
        return self._transaction(write=True)

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[sa.Connection]:
        with self._turn, self.explaining(), self.engine.begin() as connection:
            if self.address.path:
                sqlite.begin(connection, self.address.timeout, write=write)
            else:
                postgres.begin(connection, write=write)
            yield connection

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
