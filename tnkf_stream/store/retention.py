"""Which snapshots a model keeps, and how much of its journal."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import sqlalchemy as sa

from tnkf_stream.store import key_versions
from tnkf_stream.store.records import DEFAULT_KEEP
from tnkf_stream.store.tables import journal, snapshot_parts, snapshots

# A period in seconds, and how many such periods keep their last snapshot.
PERIODS = {60: 5, 600: 6, 3600: 24, 86_400: 7}
MAX_HISTORY_BYTES = 512 * 2**20
MAX_JOURNAL_BYTES = 256 * 2**20

Rows = Sequence[sa.Row[Any]]  # Of one model's snapshots, oldest first.


def choose_kept(connection: sa.Connection, rows: Rows, keep: int | None) -> Rows:
    """Return the newest `keep` and the pinned; for None, a thinning history as well."""
    recent = rows[-(keep or DEFAULT_KEEP) :]
    kept = {row.id for row in rows if row.pinned} | {row.id for row in recent}
    if keep is None:

        def sizes(history: Sequence[int]) -> dict[int, int]:
            # A snapshot is charged for the keys that change before the next, as it holds the old.
            ids = sorted({*history, *kept})
            following = dict(pairwise(ids))
            return {
                row.id: row.n_bytes
                + key_versions.bytes_between(connection, row.model, row.id, following[row.id])
                for row in rows
                if row.id in history
            }

        kept |= thin({row.id: row.created_us / 1e6 for row in rows}, kept, sizes)
    return [row for row in rows if row.id in kept]


def thin(
    times: Mapping[int, float], kept: set[int], sizes: Callable[[Sequence[int]], dict[int, int]]
) -> set[int]:
    """Choose the history beside `kept`, from the snapshots' times in seconds by rising id.

    >>> sorted(thin({1: 10, 2: 50, 3: 70, 4: 110, 5: 130}, {5}, lambda ids: dict.fromkeys(ids, 1)))
    [2, 4]
    """
    chosen: set[int] = set()
    for period, count in PERIODS.items():
        last_of_period = {time // period: number for number, time in times.items()}
        chosen.update(sorted(last_of_period.values())[-count:])
    history = sorted(chosen - kept)
    size = sizes(history)
    now = max(times.values())

    def gap_without(place: int) -> float:
        """The ratio of its neighbours' ages, so that ages stay evenly spread on a log scale."""
        younger = now - times[history[place + 1]] if place + 1 < len(history) else 0
        return (now - times[history[place - 1]] + 60) / (younger + 60)

    while sum(size[number] for number in history) > MAX_HISTORY_BYTES:
        too_large = (p for p, number in enumerate(history) if size[number] > MAX_HISTORY_BYTES)
        del history[next(too_large, min(range(1, len(history)), key=gap_without, default=0))]
    return set(history)


def drop_others(
    connection: sa.Connection, rows: Rows, kept: Rows, damaged: set[int], *, free_space: bool
) -> None:
    """Drop the snapshots that are not kept and, with `free_space`, the data that only they need."""
    model, kept_ids, before, first_dropped = rows[0].model, {row.id for row in kept}, 0, None
    for row in rows:
        if row.id not in kept_ids:
            first_dropped = first_dropped or row.id
            connection.execute(snapshots.delete().filter_by(model=model, id=row.id))
            # A damaged blob's chain of pages may run into sound data, which deleting would free.
            if free_space and row.id not in damaged:
                connection.execute(snapshot_parts.delete().filter_by(model=model, snapshot=row.id))
            continue
        if first_dropped and free_space:
            key_versions.prune(connection, model, before, first_dropped, row.id)
        before, first_dropped = row.id, None


def journal_bytes(connection: sa.Connection, model: int, head: int, position: int) -> int:
    """Return the size of all entries ever written up to `position`, counting on from `head`."""
    columns = snapshots.c.journal_position, snapshots.c.journal_bytes
    base = connection.execute(sa.select(*columns).filter_by(model=model, id=head)).first()
    start, size = base or (0, 0)
    added = sa.select(sa.func.sum(sa.func.length(journal.c.data))).where(
        journal.c.model == model, journal.c.position.between(start + 1, position)
    )
    return int(size + (connection.scalar(added) or 0))


def trim_journal(connection: sa.Connection, kept: Rows, keep: int | None) -> None:
    # The snapshot before the newest keeps its tail, in case the newest is damaged.
    served = list(kept[-1 if keep == 1 else -2 :])
    if keep is None:  # A rollback can then save the rows that it drops.
        least = kept[-1].journal_bytes - MAX_JOURNAL_BYTES
        served += [row for row in kept if row.journal_bytes >= least]
    learned = min(row.journal_position for row in served)
    connection.execute(
        journal.delete().where(journal.c.model == kept[-1].model, journal.c.position <= learned)
    )
