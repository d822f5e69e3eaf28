"""The learners of some keys: of all in one process, or of one worker's share on Ray."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.estimators.base import Learner, Task, learner_class
from tnkf_stream.features.keys import Groups
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.store.keys import KeyReader, KeyWriter
from tnkf_stream.training.models.answers import Answer, Parts, join_answers
from tnkf_stream.training.models.keyed.cache import LearnerCache
from tnkf_stream.training.models.single import learn_usable

# A query for the key in training waits for at most this many rows.
ROWS_A_TURN = 256


@dataclass(frozen=True)
class LearnerFactory:
    """How to make the learner of a new key."""

    kind: str
    settings: State

    @property
    def task(self) -> Task:
        return learner_class(self.kind)._task

    def __call__(self) -> Learner[Any]:
        return learner_class(self.kind)(**self.settings)


class Shard(Protocol):
    """Learners by key. Tables come sorted into `groups`, and answers keep that order."""

    @property
    def processes(self) -> int:
        """How many processes learn side by side."""

    def learn(self, groups: Groups, table: Table, targets: Targets) -> Answer:
        """Predict and then learn each row. A row that its learner refuses is left out."""

    def predict(self, groups: Groups, table: Table) -> Answer:
        """Predict each row whose key is known. Other threads may call this during `learn`."""

    def hand_over(self) -> dict[str, int]:
        """Store the changed learners, and return their ids for a snapshot to commit."""

    def close(self) -> None:
        """Release connections and workers."""


class LocalShard:
    """A `Shard` in this process."""

    processes = 1

    def __init__(
        self, recipe: LearnerFactory, stored: KeyReader | KeyWriter, budget_bytes: int
    ) -> None:
        self.cache = LearnerCache(stored, budget_bytes)
        self._recipe, self._task = recipe, recipe.task
        self._stored = stored

    def learn(self, groups: Groups, table: Table, targets: Targets) -> Answer:
        parts: Parts = []
        for key, start, end in self._cached_first(groups):
            for first in range(start, end, ROWS_A_TURN):
                rows = slice(first, min(first + ROWS_A_TURN, end))
                with self.cache.use(key, self._recipe) as entry:
                    assert entry is not None
                    answer = learn_usable(entry.learner, table.take(rows), targets[rows])
                parts.append((rows, answer))
        return join_answers(self._task, table.n_rows, parts)

    def predict(self, groups: Groups, table: Table) -> Answer:
        parts: Parts = []
        for key, start, end in self._cached_first(groups):
            with self.cache.use(key) as entry:
                if entry is not None and entry.learner.n_rows:
                    rows = slice(start, end)
                    forecast = entry.learner._predict_table(table.take(rows))
                    learned = np.full(end - start, entry.learner.n_rows)
                    parts.append((rows, Answer(forecast, learned)))
        return join_answers(self._task, table.n_rows, parts)

    def hand_over(self) -> dict[str, int]:
        return self.cache.hand_over()

    def close(self) -> None:
        if isinstance(self._stored, KeyWriter):
            self._stored.close()

    def _cached_first(self, groups: Groups) -> list[tuple[str, int, int]]:
        # In any fixed order, a batch with more keys than fit would evict each just before its turn.
        return sorted(groups.spans(), key=lambda span: span[0] not in self.cache)
