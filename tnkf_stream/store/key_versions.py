"""Which stored state each key has in each snapshot.

Keys can multiply long before PostgreSQL's statistics notice, and its plans for joins then take
quadratic time. So each statement handles one key, and `+ 0` leaves it one index to choose.
"""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa

from tnkf_stream.errors import StoreError
from tnkf_stream.store.tables import key_states as states
from tnkf_stream.store.tables import key_versions as versions

_CHUNK = 500
_MODEL: sa.BindParameter[int] = sa.bindparam("owner")
_KEY: sa.BindParameter[str] = sa.bindparam("key")
_SNAPSHOT: sa.BindParameter[int] = sa.bindparam("at")

_versions_of_key = (versions.c.model == _MODEL) & (versions.c.name == _KEY)
_states_of_key = (states.c.model == _MODEL) & (states.c.name == _KEY)
_older = (versions.c.snapshot + 0 < _SNAPSHOT) & (versions.c.snapshot + 0 > sa.bindparam("after"))


def _uses(*conditions: sa.ColumnElement[bool]) -> sa.ScalarSelect[int]:
    """Count the versions that point at a state."""
    same_key = (versions.c.model == states.c.model) & (versions.c.name == states.c.name)
    users = sa.select(sa.func.count()).where(same_key, versions.c.state == states.c.id, *conditions)
    return users.correlate(states).scalar_subquery()


# The ids of one key's states up to a snapshot, newest first.
HISTORY = (
    sa.select(versions.c.state)
    .where(_versions_of_key, versions.c.snapshot + 0 <= _SNAPSHOT)
    .order_by((versions.c.snapshot + 0).desc())
)
_DROP_ABANDONED = states.delete().where(
    _states_of_key, states.c.id + 0 < sa.bindparam("state"), _uses() == 0
)
_DROP_OLD_STATES = states.delete().where(_states_of_key, _uses(_older) > 0, _uses(~_older) == 0)
_DROP_OLD_VERSIONS = versions.delete().where(_versions_of_key, _older)


def current(model: int, snapshot: int, *columns: sa.ColumnElement[Any]) -> sa.Select[Any]:
    """Select columns of the states that make up a snapshot."""
    latest = (
        sa.select(versions.c.state)
        .where(versions.c.model == states.c.model, versions.c.name == states.c.name)
        .where(versions.c.snapshot + 0 <= snapshot)
        .order_by((versions.c.snapshot + 0).desc())
        .limit(1)
    )
    is_latest = states.c.id == latest.correlate(states).scalar_subquery()
    return sa.select(*columns).where(states.c.model == model, is_latest)


def changed_since(connection: sa.Connection, model: int, snapshot: int) -> set[str]:
    later = sa.select(versions.c.name).where(versions.c.snapshot > snapshot)
    return set(connection.scalars(later.where(versions.c.model + 0 == model)))


def commit(
    connection: sa.Connection, model: int, head: int, snapshot: int, changed: Mapping[str, int]
) -> None:
    """Record that `snapshot` is `head` with the changed keys in these states."""
    _check_present(connection, model, changed)
    new: dict[str, int | None] = {**changed}
    # A run that went back to an older snapshot must undo what the later ones changed.
    for key in changed_since(connection, model, head) - new.keys():
        new[key] = connection.execute(HISTORY, {"owner": model, "key": key, "at": head}).scalar()
    if new:
        place = {"model": model, "snapshot": snapshot}
        rows = [{"name": key, "state": state, **place} for key, state in new.items()]
        connection.execute(versions.insert(), rows)
    if changed:
        # What a killed worker wrote. Later states may belong to the next snapshot, so they stay.
        rows = [{"owner": model, "key": key, "state": state} for key, state in changed.items()]
        connection.execute(_DROP_ABANDONED, rows)


def _check_present(connection: sa.Connection, model: int, changed: Mapping[str, int]) -> None:
    ids = list(changed.values())
    for start in range(0, len(ids), _CHUNK):
        chunk = ids[start : start + _CHUNK]
        query = sa.select(states.c.model).where(states.c.id.in_(chunk))
        if connection.scalars(query).all() != [model] * len(chunk):
            raise StoreError("a key's state left the store before its snapshot was committed")


def prune(connection: sa.Connection, model: int, before: int, dropped: int, after: int) -> None:
    """Drop what only the snapshots between two kept ones needed. `dropped` was the first."""
    superseding = connection.execute(
        sa.select(versions.c.name, versions.c.snapshot).where(_between(model, dropped, after))
    )
    rows = [{"owner": model, "key": key, "at": at, "after": before} for key, at in superseding]
    if rows:
        connection.execute(_DROP_OLD_STATES, rows)
        connection.execute(_DROP_OLD_VERSIONS, rows)


def bytes_between(connection: sa.Connection, model: int, before: int, snapshot: int) -> int:
    """Return the size of the states that keys took on after `before`, up to `snapshot`."""
    size = sa.select(sa.func.length(states.c.data)).where(states.c.id == versions.c.state)
    total = sa.select(sa.func.sum(size.correlate(versions).scalar_subquery())).select_from(versions)
    return int(connection.scalar(total.where(_between(model, before, snapshot))) or 0)


def bytes_at(connection: sa.Connection, model: int, snapshot: int) -> int:
    """Return the size of all the states that make up a snapshot."""
    size = sa.func.sum(sa.func.length(states.c.data))
    return int(connection.scalar(current(model, snapshot, size)) or 0)


def _between(model: int, before: int, snapshot: int) -> sa.ColumnElement[bool]:
    return versions.c.snapshot.between(before + 1, snapshot) & (versions.c.model + 0 == model)


def drop_uncommitted(connection: sa.Connection, model: int) -> None:
    """Drop the states that an earlier writer left without a snapshot."""
    connection.execute(states.delete().where(states.c.model == model, _uses() == 0))
