"""The store's tables. Any change here needs a step in `migrations`."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import CreateIndex, CreateTable

from tnkf_stream.errors import InputError

MAX_NAME_BYTES = 1024  # PostgreSQL indexes no entry much over 2,700 bytes.


class Name(sa.TypeDecorator[str]):
    """Text from a stream, held as UTF-8 bytes because PostgreSQL's text refuses NUL."""

    impl = sa.LargeBinary
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> bytes | None:
        return None if value is None else value.encode(errors="surrogatepass")

    def process_result_value(self, value: bytes | None, dialect: sa.Dialect) -> str | None:
        return None if value is None else value.decode(errors="surrogatepass")


def check_name(name: str, what: str) -> None:
    """Refuse a key, a producer's name or a prediction's id that is too long to index."""
    if len(name.encode(errors="surrogatepass")) > MAX_NAME_BYTES:
        raise InputError(f"{what} may have at most {MAX_NAME_BYTES:,} bytes: {name[:40]!r}...")


def inserted_id(result: sa.CursorResult[Any]) -> int:
    """Return a new row's id without RETURNING, which SQLite lacks before 3.35."""
    assert result.inserted_primary_key is not None
    return int(result.inserted_primary_key[0])


# SQLite counts up only a column of exactly this type, which has 64 bits there.
_Serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def _column(name: str, kind: Any = sa.BigInteger) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _key(name: str, kind: Any = sa.BigInteger) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


metadata = sa.MetaData()

store_format = sa.Table("tnkf_format", metadata, _column("version", sa.Integer))

models = sa.Table(
    "tnkf_models",
    metadata,
    sa.Column("id", _Serial, primary_key=True),
    _column("name", sa.Text),
    # False until its first snapshot, which is when it replaces an older model of its name.
    _column("published", sa.Boolean),
    _column("writer"),  # Raised by each new writer, which shuts out the one before.
    _column("head"),  # The snapshot that the writer goes on from.
    _column("journal_end"),  # The last journal entry ever written.
    sa.UniqueConstraint("name", "published"),
    sqlite_autoincrement=True,
)

snapshots = sa.Table(
    "tnkf_snapshots",
    metadata,
    _key("model"),
    _key("id"),
    _column("created_us"),
    _column("kind", sa.Text),
    _column("n_rows"),
    _column("n_bytes"),
    _column("journal_position"),
    _column("summary", sa.Text),
    sa.Column("pinned", sa.Boolean, nullable=False, server_default=sa.false()),
    # The size of all journal entries up to its position, those that were trimmed included.
    sa.Column("journal_bytes", sa.BigInteger, nullable=False, server_default=sa.text("0")),
)

snapshot_parts = sa.Table(
    "tnkf_snapshot_parts",
    metadata,
    _key("model"),
    _key("snapshot"),
    _key("part"),
    _column("data", sa.LargeBinary),
    sa.Column("digest", sa.LargeBinary),  # The chunk that stands for an empty `data`.
)

# By their SHA-256. A model's snapshots share them.
chunks = sa.Table(
    "tnkf_chunks",
    metadata,
    _key("model"),
    _key("digest", sa.LargeBinary),
    _column("data", sa.LargeBinary),
)

journal = sa.Table(
    "tnkf_journal",
    metadata,
    _key("model"),
    _key("position"),
    _column("n_rows"),
    _column("data", sa.LargeBinary),
)

producers = sa.Table(
    "tnkf_producers",
    metadata,
    _key("model"),
    _key("name", Name),
    _column("batch"),  # How many of its rows are durable.
    _column("position"),
    sa.Index("tnkf_producers_by_age", "model", "position"),
)

predictions = sa.Table(
    "tnkf_predictions",
    metadata,
    _key("model"),
    _key("id", Name),
    _column("position"),
    _column("data", sa.LargeBinary),
    sa.Index("tnkf_predictions_by_age", "model", "position"),
)

# Written once and never changed. A state counts only when a version points at it.
key_states = sa.Table(
    "tnkf_key_states",
    metadata,
    sa.Column("id", _Serial, primary_key=True),
    _column("model"),
    _column("name", Name),
    _column("n_rows"),
    _column("summary", sa.Text),
    _column("data", sa.LargeBinary),
    sa.Index("tnkf_key_states_by_name", "model", "name", "id"),
    sqlite_autoincrement=True,
)

# At snapshot s a key has the state of its latest version up to s; NULL means that it has none.
key_versions = sa.Table(
    "tnkf_key_versions",
    metadata,
    _key("model"),
    _key("name", Name),
    _key("snapshot"),
    sa.Column("state", sa.BigInteger),
    sa.Index("tnkf_key_versions_by_snapshot", "snapshot"),
)

# Floats do not compress, and PostgreSQL would spend most of a write in trying.
NO_COMPRESSION = [
    f"ALTER TABLE {table.name} ALTER data SET STORAGE EXTERNAL"
    for table in (snapshot_parts, chunks, journal, key_states)
]

MODEL_TABLES = [table for table in metadata.sorted_tables if "model" in table.c]


def render_sql(dialect: str) -> str:
    """Return the statements that create a store, for "sqlite" or "postgresql"."""
    compiler = sa.make_url(f"{dialect}://").get_dialect()()
    statements: list[CreateTable | CreateIndex] = []
    for table in metadata.tables.values():
        statements.append(CreateTable(table))
        statements.extend(CreateIndex(index) for index in sorted(table.indexes, key=repr))
    texts = [str(statement.compile(dialect=compiler)).strip() for statement in statements]
    if dialect == "postgresql":
        texts += NO_COMPRESSION
    lines = "\n".join(f"{text};\n" for text in texts).expandtabs(4).splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines)
