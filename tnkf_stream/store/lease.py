"""The right to write one model, which lapses when another writer takes the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store.address import Address
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.outages import Outages
from tnkf_stream.store.tables import models

_MODEL = sa.select(models).where(
    models.c.id == sa.bindparam("model"), models.c.writer == sa.bindparam("writer")
)
_EXCLUSIVE, _SHARED = _MODEL.with_for_update(), _MODEL.with_for_update(read=True)


@dataclass(frozen=True)
class Lease:
    """It can be pickled for a worker. It holds the store's password, but does not show it."""

    address: Address
    name: str
    model: int
    writer: int
    outages: Outages = field(default_factory=Outages, compare=False, repr=False)

    @contextmanager
    def writing(
        self, database: Database, *, shared: bool = False
    ) -> Iterator[tuple[sa.Connection, sa.Row[Any]]]:
        """Begin a transaction, and give the model's row. `shared` ones may run side by side."""
        with database.writing() as connection:
            yield connection, self._check(connection, _SHARED if shared else _EXCLUSIVE)

    @contextmanager
    def reading(self, database: Database) -> Iterator[tuple[sa.Connection, sa.Row[Any]]]:
        with database.reading() as connection:
            yield connection, self._check(connection, _MODEL)

    def _check(self, connection: sa.Connection, query: sa.Select[Any]) -> sa.Row[Any]:
        row = connection.execute(query, {"model": self.model, "writer": self.writer}).first()
        if row is None:
            raise StoreError(f"another writer has taken over model {self.name!r} in {self.address}")
        return row
