"""The driver's side of one worker: its calls, and the rows to repeat if it dies."""

import threading
from typing import Any

from tnkf_stream.cluster.runtime import result_of
from tnkf_stream.cluster.worker import OutOfStepError, Setup
from tnkf_stream.errors import TNKFError
from tnkf_stream.features.keys import Groups
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.notices import logger
from tnkf_stream.training.models.answers import Answer

MAX_RECOVERIES_IN_A_ROW = 5


class WorkerHandle:
    """Ray restarts the actor; this brings it back to where it was.

    The worker's state is always what it last stored, plus the batches since, which are kept here.
    Learning is deterministic, so repeating them gives the same models bit for bit.
    """

    def __init__(self, number: int, setup: Setup, actor: Any) -> None:
        self.kept_bytes = 0
        self._number = number
        self._setup = setup
        self._actor = actor
        self._step = 0
        self._kept: list[tuple[Groups, Table, Targets]] = []
        self._stored: dict[str, int] = {}
        self._lock = threading.Lock()

    def start(self) -> None:
        result_of(self._actor.restore.remote(0, self._setup, {}))

    def learn(self, groups: Groups, table: Table, targets: Targets) -> Answer:
        with self._lock:
            answer: Answer = self._call_patiently(self._actor.learn, groups, table, targets)
            self._kept.append((groups, table, targets))
            self.kept_bytes += 8 * table.n_rows * (1 + len(table.numbers) + len(table.words))
            self._step += 1
        return answer

    def hand_over(self) -> dict[str, int]:
        with self._lock:
            if not self._kept:
                return {}
            written: dict[str, int] = self._call_patiently(self._actor.hand_over)
            self._stored |= written
            self._kept, self.kept_bytes = [], 0
            self._step += 1
        return written

    def predict(self, groups: Groups, table: Table) -> Answer:
        try:
            answer: Answer = result_of(self._actor.predict.remote(self._step, groups, table))
        except OutOfStepError:
            with self._lock:  # A live stream may be idle, so the query cannot wait for a batch.
                answer = self._call(self._actor.predict, groups, table)
        return answer

    def _call_patiently(self, method: Any, *arguments: object) -> Any:
        """Wait here for a store that fails, since a worker would not hear a request to stop."""
        return self._setup.lease.outages.outlast(lambda: self._call(method, *arguments))

    def _call(self, method: Any, *arguments: object) -> Any:
        for attempt in range(1 + MAX_RECOVERIES_IN_A_ROW):
            try:
                if attempt:
                    self._recover()
                return result_of(method.remote(self._step, *arguments))
            except OutOfStepError:
                continue
        raise TNKFError(
            f"worker {self._number} died {MAX_RECOVERIES_IN_A_ROW} times at the same rows; "
            "if it ran out of memory, resume with a lower --memory-mb"
        )

    def _recover(self) -> None:
        rows = sum(table.n_rows for _, table, _ in self._kept)
        logger.warning(
            "worker %d was restarted: it goes on from the store, and gets %s rows again",
            self._number,
            f"{rows:,}",
        )
        first = self._step - len(self._kept)
        result_of(self._actor.restore.remote(first, self._setup, self._stored))
        for step, batch in enumerate(self._kept, first):
            result_of(self._actor.learn.remote(step, *batch))
