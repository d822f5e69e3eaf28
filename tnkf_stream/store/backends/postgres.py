"""Opening a PostgreSQL database, and saying what went wrong with it."""

from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError, install_hint
from tnkf_stream.store.address import Address
from tnkf_stream.store.tables import metadata

_READ_ONLY, _FULL = "25006", "53100"
_CAUSES = {
    _READ_ONLY: "cannot be written: it is read-only",
    _FULL: "cannot be written: the disk is full",
    "55P03": "is locked by another program",
}
# For libpq, unless the URL says otherwise. A server that has gone is noticed in about a minute.
_CLIENT_DEFAULTS = {
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
    "tcp_user_timeout": "60000",
}
# SQLSTATEs and their classes: connection, deadlock, resources, lock, shutdown, idle transaction.
_PASSING = ("08", "40", "53", "55P03", "57", "25P03")


def open_engine(address: Address, url: sa.URL) -> sa.Engine:
    try:
        import psycopg
    except ImportError:
        raise StoreError(f"PostgreSQL needs an extra: {install_hint('postgres')}") from None
    try:
        engine = sa.create_engine(
            url.update_query_dict({**_CLIENT_DEFAULTS, **url.query, "client_encoding": "utf8"}),
            hide_parameters=True,
            pool_pre_ping=True,
        )
    except sa.exc.ArgumentError:
        raise StoreError(f"the URL of {address} has a malformed host or port") from None

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        # The keep-alives free the lock of a writer whose machine has gone, in about a minute.
        # Every query has an index, which a plan made while its table was small would pass over.
        connection.execute(
            "SET enable_seqscan = off; SET jit = off;"
            f"SET lock_timeout = {max(1, round(address.timeout * 1000))};"
            "SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10;"
            "SET tcp_keepalives_count = 3;"
            "SELECT set_config('synchronous_commit', 'on', false)"
            " WHERE current_setting('synchronous_commit') = 'off'"
        )
        connection.commit()

    @sa.event.listens_for(engine, "before_cursor_execute")
    def fetch_bytes_raw(_: sa.Connection, cursor: Any, *statement: Any) -> None:
        cursor.format = psycopg.pq.Format.BINARY  # As text, a state would travel in hexadecimal.

    @sa.event.listens_for(engine, "handle_error")
    def reconnect_if_read_only(context: sa.engine.ExceptionContext) -> None:
        # A session may stay read-only after the spell, or be on a server that is now a standby.
        if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
            context.is_disconnect = True

    return engine


def begin(connection: sa.Connection, *, write: bool) -> None:
    level = "READ COMMITTED" if write else "REPEATABLE READ READ ONLY"
    connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {level}")


def write_regardless(connection: sa.Connection) -> None:
    """Lift a read-only default for this transaction, as providers advise for deleting data."""
    connection.exec_driver_sql("SET TRANSACTION READ WRITE")


def size(connection: sa.Connection) -> int:
    sizes = (sa.func.pg_total_relation_size(sa.func.to_regclass(name)) for name in metadata.tables)
    return sum(each or 0 for each in connection.execute(sa.select(*sizes)).one())


def vacuum(engine: sa.Engine) -> None:
    """Make deleted rows' space free for new ones. A FULL one would need room for a copy."""
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        for name in metadata.tables:
            if connection.scalar(sa.select(sa.func.to_regclass(name).is_not(None))):
                connection.exec_driver_sql(f"VACUUM {name}")


def is_damage(error: BaseException) -> bool:
    return getattr(error, "sqlstate", None) in ("XX001", "XX002")


def may_pass(error: BaseException) -> bool:
    import psycopg

    if (state := getattr(error, "sqlstate", None)) is None:  # No server answered.
        return isinstance(error, psycopg.OperationalError)
    return bool(state.startswith(_PASSING))


def lacks_room(error: BaseException) -> bool:
    return getattr(error, "sqlstate", None) in (_READ_ONLY, _FULL)


def is_forbidden(error: BaseException) -> bool:
    return getattr(error, "sqlstate", None) == "42501"


def explain(error: BaseException) -> str:
    """Finish the sentence that begins with the store's name."""
    first_line = " ".join(str(error).partition("\n")[0].split())
    return _CAUSES.get(getattr(error, "sqlstate", ""), f"cannot be used: {first_line}")
