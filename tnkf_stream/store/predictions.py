"""Predictions that wait for a late label."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, decode, encode
from tnkf_stream.store.outages import Outages, promptly
from tnkf_stream.store.tables import check_name, models, predictions

DEFAULT_LIMIT = 100_000

_MODEL = sa.select(models.c.id).where(models.c.name == sa.bindparam("name"), models.c.published)
_LOCK_MODEL = _MODEL.with_for_update()
_OURS = predictions.c.model == sa.bindparam("owner")
_NAMED = _OURS & (predictions.c.id == sa.bindparam("wanted"))
_END = sa.select(sa.func.max(predictions.c.position)).where(_OURS)
_FORGET_OLD = predictions.delete().where(_OURS, predictions.c.position <= sa.bindparam("cut"))
_RECALL = sa.select(predictions.c.data).where(_NAMED)
_REWRITE = predictions.update().where(_NAMED).values(data=sa.bindparam("state"))
_AT_ONCE = 256
FORGET = predictions.delete().where(_NAMED)


class Predictions:
    """A model's latest predictions by id. Any thread or process may add to them, writer or not.

    `Entry.settles` forgets them. A state may hold the `forecast` that a model of so many `rows`
    gave. An empty one only records its id.
    """

    def __init__(self, database: Database, model: str, outages: Outages) -> None:
        self._outages = outages
        self._database = database
        self._model = model

    def remember(self, given: Mapping[str, State], *, limit: int = DEFAULT_LIMIT) -> None:
        """Store them durably, in place of any with the same ids.

        A prediction is forgotten once `limit` later ones have been remembered.
        """
        for name in given:
            check_name(name, "an id")
        rows = [{"id": name, "data": encode(state)} for name, state in given.items()]
        if rows:
            with self._outages.watching():
                promptly(partial(self._write, rows, limit), len(rows))

    def _write(self, rows: list[State], limit: int) -> None:
        with self._database.writing() as connection:
            model = connection.scalar(_LOCK_MODEL, {"name": self._model})
            if model is None:
                raise StoreError(f"model {self._model!r} has no snapshot yet")
            end = connection.scalar(_END, {"owner": model}) or 0
            connection.execute(FORGET, [{"owner": model, "wanted": row["id"]} for row in rows])
            connection.execute(
                predictions.insert(),
                [{"model": model, "position": n, **row} for n, row in enumerate(rows, end + 1)],
            )
            connection.execute(_FORGET_OLD, {"owner": model, "cut": end + len(rows) - limit})

    def count_pending(self) -> int:
        """Count those that are more than a record of their id."""
        has_state = sa.func.length(predictions.c.data) > len(encode({}))
        with self._database.reading() as connection:
            model = connection.scalar(_MODEL, {"name": self._model})
            query = sa.select(sa.func.count()).where(_OURS, has_state)
            return connection.scalar(query, {"owner": model}) or 0

    def _read(self, ids: Collection[str]) -> dict[str, bytes | None]:
        with self._database.reading() as connection:
            model = connection.scalar(_MODEL, {"name": self._model})
            return {
                name: connection.scalar(_RECALL, {"owner": model, "wanted": name}) for name in ids
            }

    def recall(self, ids: Collection[str]) -> dict[str, State]:
        """Return those of the predictions that are still remembered."""
        found = promptly(partial(self._read, ids), len(ids))
        recalled = {}
        for name, data in found.items():
            try:
                if data is not None:
                    recalled[name] = decode(data)
            except DamageError as error:
                logger.warning("the remembered prediction %r is damaged: %s", name, error)
        return recalled


def void_later(connection: sa.Connection, model: int, rows: int) -> None:
    """Take the forecasts out of those made after so many rows. Their labels are still learned.

    The errors of a model that was dropped say nothing of the one that is left.
    """
    columns = predictions.c.position, predictions.c.id, predictions.c.data
    later = sa.select(*columns).where(_OURS, predictions.c.position > sa.bindparam("after"))
    page, after = later.order_by(predictions.c.position).limit(_AT_ONCE), 0
    while found := connection.execute(page, {"owner": model, "after": after}).all():
        after, voided = found[-1].position, []
        for _, name, data in found:
            with suppress(DamageError):
                state = decode(data)
                # Releases up to 0.2.0 did not note the rows.
                if state.get("forecast") and state.get("rows", rows + 1) > rows:
                    voided.append((name, encode(state | {"forecast": None})))
        if voided:
            changes = [{"owner": model, "wanted": name, "state": data} for name, data in voided]
            connection.execute(_REWRITE, changes)
