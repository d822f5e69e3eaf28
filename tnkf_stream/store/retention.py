"""Which snapshots a model keeps, and how much of its journal."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any

import sqlalchemy as sa

from tnkf_stream.store import key_versions, parts
from tnkf_stream.store.reader import is_pinned
from tnkf_stream.store.records import DEFAULT_KEEP
from tnkf_stream.store.tables import journal, snapshots

# A period in seconds, and how many such periods keep their last snapshot.
PERIODS = {60: 5, 600: 6, 3600: 24, 86_400: 7}
# The history may take this much, or as much as the model itself.
HISTORY_BYTES = 32 * 2**20
MAX_JOURNAL_BYTES = 24 * 2**20

Rows = Sequence[sa.Row[Any]]  # Of one model's snapshots, oldest first.


def choose_kept(connection: sa.Connection, rows: Rows, keep: int | None) -> Rows:
    """Return the newest `keep` and the pinned; for None, a thinning history as well."""
    recent = rows[-(keep or DEFAULT_KEEP) :]
    kept = {row.id for row in rows if is_pinned(row)} | {row.id for row in recent}
    if keep is None and len(kept) < len(rows):
        newest, stored = rows[-1], parts.Sizes(connection, rows[-1].model)

        def sizes(history: Sequence[int]) -> dict[int, int]:
            # A snapshot is charged for what changes before the next, as it holds the old.
            return {
                number: stored.beside(number, following)
                + key_versions.bytes_between(connection, newest.model, number, following)
                for number, following in pairwise(sorted({*history, *kept}))
                if number in history
            }

        whole = newest.n_bytes + key_versions.bytes_at(connection, newest.model, newest.id)
        times = {row.id: row.created_us / 1e6 for row in rows}
        kept |= thin(times, kept, sizes, max(HISTORY_BYTES, whole))
    return [row for row in rows if row.id in kept]


def thin(
    times: Mapping[int, float],
    kept: set[int],
    sizes: Callable[[Sequence[int]], dict[int, int]],
    budget: int,
) -> set[int]:
    """Choose the history beside `kept`, from the snapshots' times in seconds by rising id.

    >>> times = {1: 10, 2: 50, 3: 70, 4: 110, 5: 130}
    >>> sorted(thin(times, {5}, lambda ids: dict.fromkeys(ids, 1), 100))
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

    while sum(size[number] for number in history) > budget:
        too_large = (place for place, number in enumerate(history) if size[number] > budget)
        del history[next(too_large, min(range(1, len(history)), key=gap_without, default=0))]
    return set(history)


def drop_others(
    connection: sa.Connection, rows: Rows, kept: Rows, damaged: Collection[int], *, free_space: bool
) -> None:
    """Drop the snapshots that are not kept and, with `free_space`, the data that only they need."""
    model, kept_ids, before, first_dropped = rows[0].model, {row.id for row in kept}, 0, None
    for row in rows:
        if row.id not in kept_ids:
            first_dropped = first_dropped or row.id
            connection.execute(snapshots.delete().filter_by(model=model, id=row.id))
            continue
        if first_dropped and free_space:
            key_versions.prune(connection, model, before, first_dropped, row.id)
        before, first_dropped = row.id, None
    if free_space:
        # A damaged blob's chain of pages may run into sound data, which deleting would free.
        spared = {*kept_ids, *damaged}
        parts.drop(connection, model, [row.id for row in rows if row.id not in spared])


def journal_bytes(connection: sa.Connection, model: int, head: int, position: int) -> int:
    """Return the size of all entries ever written up to `position`, counting on from `head`."""
    columns = snapshots.c.journal_position, snapshots.c.journal_bytes
    base = connection.execute(sa.select(*columns).filter_by(model=model, id=head)).first()
    start, size = base or (0, 0)
    added = sa.select(sa.func.sum(sa.func.length(journal.c.data))).where(
        journal.c.model == model, journal.c.position.between(start + 1, position)
    )
    return int(size + (connection.scalar(added) or 0))


def trim_journal(
    connection: sa.Connection, kept: Rows, keep: int | None, needed: Collection[int | None] = ()
) -> None:
    # The snapshot before the newest keeps its tail, in case the newest is damaged.
    served = [*kept[-1 if keep == 1 else -2 :], *(row for row in kept if row.id in needed)]
    if keep is None:  # A rollback can then save the rows that it drops.
        least = kept[-1].journal_bytes - MAX_JOURNAL_BYTES
        served += [row for row in kept if row.journal_bytes >= least]
    learned = min(row.journal_position for row in served)
    connection.execute(
        journal.delete().where(journal.c.model == kept[-1].model, journal.c.position <= learned)
    )
