"""Predictions that wait for a late label."""

from collections.abc import Iterable, Mapping

import sqlalchemy as sa

from tnkf_stream.arrays import State
from tnkf_stream.errors import StoreError
from tnkf_stream.notices import logger
from tnkf_stream.store.backends.database import Database
from tnkf_stream.store.codec import DamageError, decode, encode
from tnkf_stream.store.tables import check_name, models, predictions

DEFAULT_LIMIT = 100_000

_MODEL = sa.select(models.c.id).where(models.c.name == sa.bindparam("name"), models.c.published)
_LOCK_MODEL = _MODEL.with_for_update()
_OURS = predictions.c.model == sa.bindparam("owner")
_NAMED = _OURS & (predictions.c.id == sa.bindparam("wanted"))
_END = sa.select(sa.func.max(predictions.c.position)).where(_OURS)
_FORGET_OLD = predictions.delete().where(_OURS, predictions.c.position <= sa.bindparam("cut"))
_RECALL = sa.select(predictions.c.data).where(_NAMED)
FORGET = predictions.delete().where(_NAMED)


class Predictions:
    """A model's latest predictions by id. Any thread or process may add to them, writer or not.

    `Entry.settles` forgets them.
    """

    def __init__(self, database: Database, model: str) -> None:
        self._database = database
        self._model = model

    def remember(self, given: Mapping[str, State], *, limit: int = DEFAULT_LIMIT) -> None:
        """Store them durably, in place of any with the same ids.

        A prediction is forgotten once `limit` later ones have been remembered.
        """
        for name in given:
            check_name(name, "an id")
        rows = [{"id": name, "data": encode(state)} for name, state in given.items()]
        if not rows:
            return
        with self._database.writing() as connection:
            model = connection.scalar(_LOCK_MODEL, {"name": self._model})
            if model is None:
                raise StoreError(f"model {self._model!r} has no snapshot yet")
            end = connection.scalar(_END, {"owner": model}) or 0
            connection.execute(FORGET, [{"owner": model, "wanted": name} for name in given])
            connection.execute(
                predictions.insert(),
                [{"model": model, "position": n, **row} for n, row in enumerate(rows, end + 1)],
            )
            connection.execute(_FORGET_OLD, {"owner": model, "cut": end + len(rows) - limit})

    def recall(self, ids: Iterable[str]) -> dict[str, State]:
        """Return those of the predictions that are still remembered."""
        with self._database.reading() as connection:
            model = connection.scalar(_MODEL, {"name": self._model})
            found = {
                name: connection.scalar(_RECALL, {"owner": model, "wanted": name}) for name in ids
            }
        recalled = {}
        for name, data in found.items():
            try:
                if data is not None:
                    recalled[name] = decode(data)
            except DamageError as error:
                logger.warning("the remembered prediction %r is damaged: %s", name, error)
        return recalled
