"""Telling our databases from others, creating them, and bringing old ones up to date."""

from collections.abc import Callable, Collection
from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store import tables

# Readers cope with a format from this one on, where they have no right or room to migrate it.
OLDEST_READABLE = 1


def _add_pins_and_journal_sizes(connection: sa.Connection) -> None:
    false = "false" if connection.dialect.name == "postgresql" else "0"
    for column in (f"pinned BOOLEAN DEFAULT {false}", "journal_bytes BIGINT DEFAULT 0"):
        connection.exec_driver_sql(f"ALTER TABLE tnkf_snapshots ADD COLUMN {column} NOT NULL")


def _add_chunks(connection: sa.Connection) -> None:
    """Older snapshots stay whole in their parts, so this needs next to no room."""
    on_server = connection.dialect.name == "postgresql"
    binary = "BYTEA" if on_server else "BLOB"
    connection.exec_driver_sql(f"ALTER TABLE tnkf_snapshot_parts ADD COLUMN digest {binary}")
    connection.exec_driver_sql(
        f"CREATE TABLE tnkf_chunks (model BIGINT NOT NULL, digest {binary} NOT NULL, "
        f"data {binary} NOT NULL, PRIMARY KEY (model, digest))"
    )
    if on_server:
        connection.exec_driver_sql("ALTER TABLE tnkf_chunks ALTER data SET STORAGE EXTERNAL")
        _grant_as_on_parts(connection)


def _grant_as_on_parts(connection: sa.Connection) -> None:
    """Whoever could read or write snapshots before must be able to do so with their chunks."""
    grants = sa.text(
        "SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END"
        " FROM pg_class, aclexplode(relacl) WHERE oid = 'tnkf_snapshot_parts'::regclass"
    )
    driver: Any = connection.connection.driver_connection
    for privilege, quoted_role in connection.execute(grants).all():
        driver.execute(f"GRANT {privilege} ON tnkf_chunks TO {quoted_role}")


# STEPS[n] turns format n + 1 into format n + 2. Append only. A step spells out its own SQL,
# since `tables` describes the newest format alone.
STEPS: list[Callable[[sa.Connection], None]] = [_add_pins_and_journal_sizes, _add_chunks]


def current_version() -> int:
    return len(STEPS) + 1


def refuse_foreign(table_names: Collection[str], store: str) -> None:
    if table_names and tables.store_format.name not in table_names:
        raise StoreError(f"{store} is another program's database, not a tnkf-stream store")


def stored_version(connection: sa.Connection, store: str) -> int:
    """Return the database's format, or 0 if it is empty. Refuse foreign and newer ones."""
    names = sa.inspect(connection).get_table_names()
    if connection.dialect.name == "sqlite":  # A server's database may be shared; a file is not.
        refuse_foreign(names, store)
    if tables.store_format.name not in names:
        return 0
    version = connection.scalar(sa.select(tables.store_format.c.version))
    if not isinstance(version, int) or version < 1:
        raise StoreError(f"{store} is damaged: it has no format version")
    if version > current_version():
        raise StoreError(
            f"{store} has store format {version}, but this release reads up to "
            f"{current_version()}: upgrade tnkf-stream"
        )
    return version


def upgrade(connection: sa.Connection, store: str) -> None:
    """Create or migrate the tables, within the caller's transaction."""
    on_server = connection.dialect.name == "postgresql"
    if on_server:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(int.from_bytes(b"TNKF"), 0)))
    version = stored_version(connection, store)
    if version == 0:
        tables.metadata.create_all(connection, checkfirst=False)
        for statement in tables.NO_COMPRESSION if on_server else []:
            connection.exec_driver_sql(statement)
        connection.execute(tables.store_format.insert().values(version=current_version()))
    elif version < current_version():
        for step in STEPS[version - 1 :]:
            step(connection)
        connection.execute(tables.store_format.update().values(version=current_version()))
