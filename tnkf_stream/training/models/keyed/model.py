"""The model that keeps one learner for each key."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np

from tnkf_stream.arrays import Ints, State
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Learner, learner_from_state
from tnkf_stream.estimators.classification import MAX_CLASSES
from tnkf_stream.features.keys import Groups, group_rows, key_text
from tnkf_stream.features.kinds import column_kinds
from tnkf_stream.features.table import Table, as_categories
from tnkf_stream.features.targets import Targets
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import KeyState, Snapshot
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.models.answers import NO_KEY, Answer, join_answers
from tnkf_stream.training.models.base import ModelState
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.models.keyed.shard import LearnerFactory, LocalShard, Shard

if TYPE_CHECKING:
    import pyarrow as pa

MAX_LISTED_COLUMNS = 4096

# A call to a learner, and loading it, cost the same however few rows it gets. Batches therefore
# grow with the keys in them, between these bounds for each process.
ROWS_A_KEY = 64
MIN_BATCH_ROWS = 4096
MAX_BATCH_ROWS = 65_536
MAX_BATCH_CELLS = 2**21


def open_keyed(
    learner: Learner[Any],
    store: ModelReader,
    snapshot: Snapshot | None,
    state: State | None,
    placement: Placement,
) -> KeyedModel:
    """Open a keyed model, to train if `store` is a writer. New keys start like `learner`."""
    recipe = LearnerFactory(
        learner._kind, learner._arguments() if state is None else state["settings"]
    )
    if isinstance(store, ModelWriter):
        shard = placement.shard(recipe, store.lease)
    else:
        assert snapshot is not None
        shard = LocalShard(recipe, store.keys(snapshot), placement.budget_bytes)
    return KeyedModel(recipe, shard, store, snapshot, state or {})


def forget_keys(learner: Learner[Any], store: ModelWriter, keys: pa.Array) -> dict[str, int]:
    """Store an unused `learner` for each key, and return the ids for a snapshot to commit."""
    state = learner.__getstate__()
    with closing(KeyWriter(store.lease)) as writer:
        writer.write(KeyState(key, 0, state) for key in group_rows(keys)[0].keys)
        return writer.hand_over()


class KeyedModel:
    """Gives a shard of learners the `Model` protocol. It is its own view: each key has a lock."""

    def __init__(
        self,
        recipe: LearnerFactory,
        shard: Shard,
        store: ModelReader,
        snapshot: Snapshot | None,
        state: State,
    ) -> None:
        self.n_rows: int = state.get("rows", 0)
        self.n_keys: int = state.get("keys", 0)
        self.batch_rows = MIN_BATCH_ROWS * shard.processes
        self._labels: tuple[Hashable, ...] = tuple(state.get("labels", ()))
        self._columns: dict[str, str] = dict(state.get("columns", {}))
        self.has_rare_features: bool = state.get("unlisted", False)
        self._recipe, self._task = recipe, recipe.task
        self._shard = shard
        self._store, self._snapshot = store, snapshot

    def learn(self, table: Table, targets: Targets, keys: pa.Array | None) -> Answer:
        assert keys is not None
        groups, order = group_rows(keys)
        keyless = np.ones(table.n_rows, dtype=np.bool_)
        keyless[order] = False
        refused = dict.fromkeys(np.flatnonzero(keyless).tolist(), NO_KEY)
        if isinstance(targets, list):
            if surplus := self._admit_labels(targets, np.flatnonzero(~keyless)):
                refused |= dict.fromkeys(surplus, f"there are already {MAX_CLASSES:,} classes")
                wanted = ~np.isin(order, surplus)
                groups, order = groups.keep(wanted), order[wanted]
            targets = [targets[row] for row in order.tolist()]
        else:
            targets = targets[order]

        table_by_key = table.take(order)
        part = self._shard.learn(groups, table_by_key, targets)
        self.n_rows += len(order) - len(part.refused)
        self.n_keys += int(np.count_nonzero(np.delete(part.rows, list(part.refused)) == 0))
        self._note_columns(table_by_key)
        self._size_batches(groups, table)
        answer = join_answers(self._task, table.n_rows, [(order, part)], self._labels)
        return Answer(answer.forecast, answer.rows, answer.known, refused | dict(answer.refused))

    def predict(self, table: Table, keys: pa.Array | None) -> Answer:
        assert keys is not None
        groups, order = group_rows(keys)
        part = self._shard.predict(groups, table.take(order))
        return join_answers(self._task, table.n_rows, [(order, part)], self._labels)

    def view(self) -> KeyedModel:
        return self

    def columns(self) -> dict[str, str]:
        return dict(sorted(self._columns.items()))

    def horizons(self) -> list[dict[str, Any]]:
        return []  # Each key has its own.

    def describe(self) -> dict[str, Any]:
        facts = {"solver": "grid", "keys": self.n_keys, "features": len(self._columns)}
        return facts | ({"classes": len(self._labels)} if self._labels else {})

    def learner(self, key: str | None = None) -> Learner[Any]:
        """Return a key's learner as it is in the snapshot that was opened."""
        if key is None:
            raise InputError("this model has a learner for each key: name one with --key")
        text = key_text(key)
        stored = self._snapshot and text and self._store.keys(self._snapshot).read(text)
        if not stored:
            raise InputError(f"{self._store} has never seen the key {key!r:.60}")
        return learner_from_state(stored.estimator)

    def prepare(self) -> ModelState:
        # All settings are stored, so that a key first seen by a later release gets the same.
        state = {
            "settings": self._recipe.settings,
            "rows": self.n_rows,
            "keys": self.n_keys,
            "labels": list(self._labels),
            "columns": self.columns(),
            "unlisted": self.has_rare_features,
        }
        return ModelState(self._recipe.kind, state=state, keys=self._shard.hand_over())

    def close(self) -> None:
        self._shard.close()

    def _admit_labels(self, labels: list[Hashable], rows: Ints) -> list[int]:
        """Add the rows' new classes in order. Return the rows whose class finds no room."""
        met = dict.fromkeys([*self._labels, *(labels[row] for row in rows.tolist())])
        self._labels = tuple(met)[:MAX_CLASSES]
        if len(met) <= MAX_CLASSES:
            return []
        admitted = set(self._labels)
        return [row for row in rows.tolist() if labels[row] not in admitted]

    def _note_columns(self, table: Table) -> None:
        table = as_categories(table, self._recipe.settings.get("categorical") or ())
        numbers = [name for name, values in table.numbers.items() if not np.isnan(values).all()]
        words = [name for name, values in table.words.items() if values.astype(bool).any()]
        # Other threads may be reading the old dict.
        columns = column_kinds(numbers, words, self._columns)
        if len(columns) <= MAX_LISTED_COLUMNS:
            self._columns = columns
        else:
            self.has_rare_features = True

    def _size_batches(self, groups: Groups, table: Table) -> None:
        width = len(table.numbers) + len(table.words) + 3 * len(self._labels) + 1
        most = min(MAX_BATCH_ROWS, MAX_BATCH_CELLS // width + 1)
        share = ROWS_A_KEY * len(groups.keys) // self._shard.processes
        self.batch_rows = self._shard.processes * min(max(share, MIN_BATCH_ROWS), most)
