"""Rows that were acknowledged but may not be in a snapshot yet."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, decode, encode
from tnkf_stream.store.lease import Lease
from tnkf_stream.store.predictions import FORGET
from tnkf_stream.store.tables import check_name, journal, models, producers

MAX_PRODUCERS = 100_000
MAX_ENTRY_BYTES = 512 * 2**20

_ROWS_RECEIVED = sa.select(producers.c.batch).filter_by(
    model=sa.bindparam("model"), name=sa.bindparam("name")
)
_NEXT_ENTRY = (
    sa.select(journal)
    .where(journal.c.model == sa.bindparam("model"), journal.c.position > sa.bindparam("after"))
    .order_by(journal.c.position)
    .limit(1)
)


@dataclass(frozen=True)
class Entry:
    """Rows as an Arrow IPC stream, and anything else (`extra`) that replaying them needs.

    An entry whose `rows_through` is not above its `producer`'s last is a repeat, and is dropped.
    `settles` names remembered predictions, which are forgotten in the same transaction.
    """

    payload: bytes
    rows: int
    producer: str | None = None
    rows_through: int = 0
    extra: State | None = None
    settles: tuple[str, ...] = ()


Positions = list[int | None]
_Encoded = list[tuple[Entry, bytes]]


class Journal:
    """A model's journal. Positions count entries from 1, without gaps. Threads may share it."""

    def __init__(self, database: Database, lease: Lease) -> None:
        self._database = database
        self._lease = lease
        self._waiting: list[tuple[_Encoded, Future[Positions]]] = []
        self._committing = threading.Lock()
        self._end = 0  # As of this object's last commit.

    def append(self, entries: Sequence[Entry]) -> Positions:
        """Make the entries durable, all or none, and return their positions (None for a repeat).

        Calls that arrive while another is being written share the next commit.
        """
        done: Future[Positions] = Future()
        self._waiting.append(([(entry, _pack(entry)) for entry in entries], done))
        with self._committing:
            if not done.done():
                self._commit_waiting()
        return done.result()

    def _commit_waiting(self) -> None:
        group = self._waiting[:]
        del self._waiting[: len(group)]
        try:
            positions = iter(self._write_once([each for encoded, _ in group for each in encoded]))
        except BaseException as error:
            for _, done in group:
                done.set_exception(error)
        else:
            for encoded, done in group:
                done.set_result([next(positions) for _ in encoded])

    def _write_once(self, encoded: _Encoded) -> Positions:
        positions: Positions = []

        def attempt() -> None:
            nonlocal positions
            with self._lease.writing(self._database) as (connection, model):
                if not model.published:
                    raise StoreError("rows cannot be journalled before the model's first snapshot")
                if model.journal_end < self._end:
                    raise StoreError(
                        f"{self._lease.address} has lost rows that it had committed, as after a "
                        "restore or a failover: `tnkf-stream resume` goes on from what it has"
                    )
                # An attempt whose commit got no answer may have landed.
                if model.journal_end not in positions:
                    positions = self._write(connection, model, encoded)

        self._lease.outages.outlast(attempt)
        self._end = max([self._end, *filter(None, positions)])
        return positions

    def _write(self, connection: sa.Connection, model: sa.Row[Any], encoded: _Encoded) -> Positions:
        positions: Positions = []
        end = model.journal_end
        last = {
            name: connection.scalar(_ROWS_RECEIVED, {"model": model.id, "name": name})
            for name in {entry.producer for entry, _ in encoded} - {None}
        }
        fresh, heard, settled = [], {}, list[str]()
        for entry, data in encoded:
            before = last.get(entry.producer)
            if before is not None and entry.rows_through <= before:
                positions.append(None)
                continue
            end += 1
            positions.append(end)
            place = {"model": model.id, "position": end}
            fresh.append({"n_rows": entry.rows, "data": data, **place})
            settled.extend(entry.settles)
            if entry.producer is not None:
                last[entry.producer] = through = entry.rows_through
                heard[entry.producer] = {"name": entry.producer, "batch": through, **place}
        if fresh:
            connection.execute(journal.insert(), fresh)
            connection.execute(models.update().filter_by(id=model.id).values(journal_end=end))
        self._note_producers(connection, heard)
        if settled:
            connection.execute(FORGET, [{"owner": model.id, "wanted": n} for n in settled])
        return positions

    def _note_producers(self, connection: sa.Connection, heard: dict[str, State]) -> None:
        ours = producers.c.model == self._lease.model
        for name, values in heard.items():
            known = producers.update().where(ours, producers.c.name == name)
            # Setting the key too, though to the same value, would rewrite a page of its index.
            changed = {"batch": values["batch"], "position": values["position"]}
            if connection.execute(known, changed).rowcount == 0:
                connection.execute(producers.insert(), values)
                by_age = sa.select(producers.c.position).where(ours).order_by(sa.desc("position"))
                cut = by_age.offset(MAX_PRODUCERS).limit(1).scalar_subquery()
                connection.execute(producers.delete().where(ours, producers.c.position <= cut))

    def rows_received(self, producer: str) -> int | None:
        """Return how many of the producer's rows are durable. Trimming does not erase the count."""
        with self._database.reading() as connection:
            where = {"model": self._lease.model, "name": producer}
            rows: int | None = connection.scalar(_ROWS_RECEIVED, where)
            return rows

    def end(self) -> int:
        """Return the position of the last entry ever appended, or 0."""
        return self._lease.outages.outlast(self._read_end)

    def _read_end(self) -> int:
        with self._lease.reading(self._database) as (_, model):
            return int(model.journal_end)

    def replay(self, after: int, *, quiet_gaps: bool = False) -> Iterator[tuple[int, Entry]]:
        """Yield each `(position, entry)` past `after`, with a warning for any that are lost."""
        while True:
            row, last_missing = self._lease.outages.outlast(partial(self._read_next, after))
            if last_missing > after and not quiet_gaps:
                logger.warning(
                    "journal entries %d to %d were acknowledged after this snapshot but are gone: "
                    "the model goes on without their rows",
                    *(after + 1, last_missing),
                )
            if row is None:
                return
            after = row.position
            yield from _if_sound(row)

    def _read_next(self, after: int) -> tuple[sa.Row[Any] | None, int]:
        """Return the first entry past `after`, and the last position that is missing before it."""
        with self._lease.reading(self._database) as (connection, model):
            row = connection.execute(_NEXT_ENTRY, {"model": model.id, "after": after}).first()
        return row, model.journal_end if row is None else row.position - 1


def entries_between(
    database: Database, model: int, after: int, end: int
) -> Iterator[tuple[int, Entry]]:
    """Yield each `(position, entry)` that is left of these. This needs no right to write."""
    while True:
        with database.reading() as connection:
            row = connection.execute(_NEXT_ENTRY, {"model": model, "after": after}).first()
        if row is None or row.position > end:
            return
        after = row.position
        yield from _if_sound(row)


def _if_sound(row: sa.Row[Any]) -> list[tuple[int, Entry]]:
    try:
        return [(row.position, _unpack(row.data))]
    except DamageError as error:
        logger.warning(
            "journal entry %d is damaged (%s): its %s rows are lost",
            *(row.position, error, row.n_rows),
        )
        return []


def _pack(entry: Entry) -> bytes:
    if entry.producer is not None:
        check_name(entry.producer, "a producer's name")
    if not 0 <= entry.rows_through < 2**63:
        raise InputError(f"a count of rows must be from 0 to 2**63 - 1, not {entry.rows_through}")
    if len(entry.payload) > MAX_ENTRY_BYTES:
        raise InputError(f"a batch may have at most {MAX_ENTRY_BYTES // 2**20} MiB")
    return encode(
        {
            "payload": bytes(entry.payload),
            "rows": entry.rows,
            "producer": entry.producer,
            "batch": entry.rows_through,
            "extra": entry.extra,
        }
    )


def _unpack(data: bytes) -> Entry:
    try:
        fields = decode(data)
        return Entry(rows_through=fields.pop("batch"), **fields)
    except (AttributeError, KeyError, TypeError):
        raise DamageError("its data is not a journal entry") from None
