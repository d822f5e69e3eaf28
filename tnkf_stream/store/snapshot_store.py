"""The store as Python users see it."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.estimators.base import Learner, learner_from_state
from tnkf_stream.features.keys import key_text
from tnkf_stream.store.address import Address, NoStoreError, parse_address
from tnkf_stream.store.pins import set_pinned
from tnkf_stream.store.reader import ModelReader, list_snapshots
from tnkf_stream.store.records import DEFAULT_KEEP, DEFAULT_MODEL, Snapshot, SnapshotInfo
from tnkf_stream.store.writer import ModelWriter

# Where each loaded estimator came from, so that saving it back keeps its target, columns and
# source. That is the store's business, and so no part of the estimator or of its pickle.
_origins: WeakKeyDictionary[Learner[Any], tuple[Address, Snapshot]] = WeakKeyDictionary()


class SnapshotStore:
    """Named models in a SQLite file or a PostgreSQL database, shared with the command line.

    Parameters
    ----------
    db
        A path, a `sqlite:///` URL or a `postgresql://` URL. The first `save` creates the store.
        Nothing is held open between calls.
    keep
        How many snapshots of a model `save` leaves, beside the pinned ones. None leaves a
        thinning history, as the commands do.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from tnkf_stream import SnapshotStore, TNKFRegressor
    >>> model = TNKFRegressor()
    >>> model.learn_one({"rooms": 3}, 210.0)
    >>> with TemporaryDirectory() as folder:
    ...     store = SnapshotStore(f"{folder}/models.db")
    ...     store.save(model, "houses")
    ...     store.load("houses").n_rows
    ...     [(each.model, each.id, each.kind) for each in store.list()]
    1
    1
    [('houses', 1, 'TNKFRegressor')]
    """

    def __init__(
        self, db: str | os.PathLike[str] = "tnkf.db", *, keep: int | None = DEFAULT_KEEP
    ) -> None:
        self._address = parse_address(db)
        self._keep = keep

    def save(self, estimator: Learner[Any], model: str = DEFAULT_MODEL) -> int:
        """Store the estimator as the model's newest snapshot, and return that snapshot's id.

        An estimator that was loaded from this model keeps what the command line stored with it:
        the target, the columns, the metrics and the place in the source.
        """
        # River's own `isinstance` looks through a pipeline, at its last step.
        if Learner not in type(estimator).__mro__:
            raise InputError(
                f"cannot save a {type(estimator).__name__}, only a TNKF or DualTNKF estimator: "
                "pass a scikit-learn wrapper's `learner_`, or a pipeline's last step"
            )
        state, rows = estimator.__getstate__(), estimator.n_rows
        with ModelWriter(self._address, model, mode="append", keep=self._keep) as writer:
            if writer.is_keyed():
                raise StoreError(f"{writer} has a model for each key: save under another name")
            address, origin = _origins.get(estimator, (None, None))
            if origin is None or (address, origin.model_id) != (self._address, writer.lease.model):
                return writer.save(state, None, rows=rows).id
            return writer.save(
                state,
                origin.run,
                rows=rows,
                summary={**origin.info.summary, "rows": rows},
                journal_position=origin.journal_position,
            ).id

    def load(
        self, model: str = DEFAULT_MODEL, *, snapshot: int | None = None, key: str | None = None
    ) -> Any:
        """Return the estimator of the newest sound snapshot, or of the one with that id.

        `key` chooses among the models that `train --key` made.
        """
        with ModelReader(self._address, model) as reader:
            loaded = reader.load(snapshot)
            if key is not None:
                text = key_text(key)
                keyed = None if text is None else reader.keys(loaded).read(text)
                if keyed is None:
                    raise StoreError(f"{reader} has no key {key!r}")
                return learner_from_state(keyed.estimator)
            if loaded.estimator is None:
                if reader.is_keyed():
                    raise StoreError(f"{reader} has a model for each key: pass key=")
                raise StoreError(f"{reader} has not learned any row yet")
        estimator = learner_from_state(loaded.estimator)
        _origins[estimator] = self._address, replace(loaded, estimator=None)
        return estimator

    def pin(self, model: str = DEFAULT_MODEL, *, snapshot: int | None = None) -> int:
        """Keep that snapshot, or the newest, whatever is saved later. Return its id."""
        return set_pinned(self._address, model, snapshot, True).id

    def unpin(self, model: str = DEFAULT_MODEL, *, snapshot: int | None = None) -> int:
        """Let a later `save` drop that snapshot, or the newest. Return its id."""
        return set_pinned(self._address, model, snapshot, False).id

    def list(self, model: str | None = None) -> list[SnapshotInfo]:
        """Describe the snapshots of one model or of all, by name and then oldest first.

        Each has `model`, `id`, `created` (in UTC), `kind` (the class), `rows`, `bytes` and
        `pinned`.
        """
        try:
            return list_snapshots(self._address, model)
        except NoStoreError:
            return []

    def __repr__(self) -> str:
        return f"SnapshotStore({self._address.name!r})"
