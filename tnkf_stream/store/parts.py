"""A snapshot's bytes, in parts. Large arrays are cut into chunks that a model's snapshots share."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import sqlalchemy as sa

from tnkf_stream.store.codec import DamageError
from tnkf_stream.store.tables import chunks, snapshot_parts, store_format

# A part is copied under the GIL, which holds up queries. Both back ends refuse a value of 1 GB.
PART_BYTES = 2**20
CHUNK_BYTES = 64 * 2**10
# A smaller array costs less to write again than to look up and keep track of.
MIN_SHARED_BYTES = 16 * 2**10
_FIRST_FORMAT_WITH_CHUNKS = 3
_AT_ONCE = 16

_DROP_CHUNK = chunks.delete().filter_by(model=sa.bindparam("owner"), digest=sa.bindparam("unused"))


class Part(NamedTuple):
    """Bytes in `pieces`. With a `digest`, they are one chunk."""

    pieces: list[memoryview]
    digest: bytes | None = None


def cut(pieces: Sequence[memoryview]) -> list[Part]:
    """Cut each large piece from its own start, so that no change elsewhere shifts its chunks."""
    parts: list[Part] = []
    room = 0
    for piece in pieces:
        if len(piece) >= MIN_SHARED_BYTES:
            for start in range(0, len(piece), CHUNK_BYTES):
                chunk = piece[start : start + CHUNK_BYTES]
                parts.append(Part([chunk], hashlib.sha256(chunk).digest()))
            room = 0
            continue
        if len(piece) >= room:
            parts.append(Part([]))
            room = PART_BYTES
        parts[-1].pieces.append(piece)
        room -= len(piece)
    return parts


def write(
    connection: sa.Connection, model: int, snapshot: int, parts: Sequence[Part], *, share: bool
) -> None:
    """Store the parts, and those of their chunks that the model lacks."""
    numbered = enumerate(parts)
    while group := list(islice(numbered, _AT_ONCE)):
        wanted = {part.digest: bytes(part.pieces[0]) for _, part in group if share and part.digest}
        sound = _store_chunks(connection, model, wanted) if wanted else set()
        rows = [
            {"model": model, "snapshot": snapshot, "part": number}
            | (
                {"data": b"", "digest": part.digest}
                if part.digest in sound
                else {"data": b"".join(part.pieces), "digest": None}
            )
            for number, part in group
        ]
        connection.execute(snapshot_parts.insert(), rows)


def _store_chunks(
    connection: sa.Connection, model: int, wanted: Mapping[bytes, bytes]
) -> set[bytes]:
    """Return the digests of those that are now sound in the store.

    Stored ones are read back, or one that was damaged would spoil every snapshot to come.
    """
    query = sa.select(chunks.c.digest, chunks.c.data).filter_by(model=model)
    stored = dict(connection.execute(query.where(chunks.c.digest.in_(wanted))).all())
    if fresh := [digest for digest in wanted if digest not in stored]:
        rows = [{"model": model, "digest": digest, "data": wanted[digest]} for digest in fresh]
        connection.execute(chunks.insert(), rows)
    return {digest for digest, data in wanted.items() if stored.get(digest, data) == data}


def read(connection: sa.Connection, model: int, snapshot: int) -> bytes:
    data: sa.ColumnElement[bytes] = snapshot_parts.c.data
    if _has_chunks(connection):
        shared = sa.select(chunks.c.data).filter_by(model=model, digest=snapshot_parts.c.digest)
        data = sa.func.coalesce(shared.correlate(snapshot_parts).scalar_subquery(), data)
    ours = (snapshot_parts.c.model == model) & (snapshot_parts.c.snapshot == snapshot)
    found = connection.scalars(sa.select(data).where(ours).order_by(snapshot_parts.c.part))
    try:
        return b"".join(found.all())
    except TypeError:
        raise DamageError("its data is not binary") from None


def drop(connection: sa.Connection, model: int, snapshots: Sequence[int]) -> None:
    """Drop these snapshots' parts, and the chunks that no other has."""
    used = _digests(connection, model) if snapshots and _has_chunks(connection) else {}
    for snapshot in snapshots:
        connection.execute(snapshot_parts.delete().filter_by(model=model, snapshot=snapshot))
    freed = set[bytes]().union(*(used.pop(snapshot, ()) for snapshot in snapshots))
    if unused := freed.difference(*used.values()):
        connection.execute(_DROP_CHUNK, [{"owner": model, "unused": each} for each in unused])


class Sizes:
    """What a model's snapshots take in the store."""

    def __init__(self, connection: sa.Connection, model: int) -> None:
        self._digests = _digests(connection, model)
        query = sa.select(chunks.c.digest, sa.func.length(chunks.c.data)).filter_by(model=model)
        self._chunks = dict(connection.execute(query).all())
        size = sa.func.sum(sa.func.length(snapshot_parts.c.data))
        own = sa.select(snapshot_parts.c.snapshot, size).filter_by(model=model).group_by("snapshot")
        self._own = dict(connection.execute(own).all())

    def beside(self, snapshot: int, other: int) -> int:
        """Return the bytes that a snapshot does not share with the other."""
        unshared = self._digests[snapshot] - self._digests[other]
        return int(self._own.get(snapshot) or 0) + sum(self._chunks.get(d, 0) for d in unshared)


def _digests(connection: sa.Connection, model: int) -> dict[int, set[bytes]]:
    used: dict[int, set[bytes]] = defaultdict(set)
    query = sa.select(snapshot_parts.c.snapshot, snapshot_parts.c.digest).filter_by(model=model)
    for snapshot, digest in connection.execute(query.where(snapshot_parts.c.digest.is_not(None))):
        used[snapshot].add(digest)
    return used


def _has_chunks(connection: sa.Connection) -> bool:
    """An older store stays as it is where there is no right or no room to migrate it."""
    version = connection.scalar(sa.select(store_format.c.version))
    return isinstance(version, int) and version >= _FIRST_FORMAT_WITH_CHUNKS
