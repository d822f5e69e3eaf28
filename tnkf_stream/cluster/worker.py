"""What runs in a Ray actor: one share of the keys."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tnkf_stream.cluster.runtime import CPU_SHARE, check_version
from tnkf_stream.errors import TNKFError
from tnkf_stream.features.keys import Groups
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.lease import Lease
from tnkf_stream.training.models.answers import Answer
from tnkf_stream.training.models.keyed.shard import LearnerFactory, LocalShard

# One thread learns, and the others answer queries meanwhile.
THREADS = 3


@dataclass(frozen=True)
class Setup:
    """All that a worker needs. It is sent as data: Ray shows no arguments in names or logs."""

    recipe: LearnerFactory
    lease: Lease
    budget_bytes: int
    version: str


class OutOfStepError(TNKFError):
    """The worker has not got the state that a call counts on, as after a restart."""


class KeyWorker:
    """A shard that counts its steps.

    Ray repeats a call whose worker died, and may repeat one whose reply was lost. Each call that
    changes anything therefore names its step, and is refused unless that step is the next.
    """

    def __init__(self) -> None:
        self._shard: LocalShard | None = None
        self._step = -1
        self._lock = threading.Lock()

    def restore(self, step: int, setup: Setup, stored: dict[str, int]) -> None:
        """Forget all that is in memory. `stored` names states that no snapshot may have yet."""
        check_version(setup.version)
        with self._lock:
            self._step = -1
            if self._shard is not None:
                self._shard.close()
            writer = KeyWriter(setup.lease, stored)
            self._shard = LocalShard(setup.recipe, writer, setup.budget_bytes)
            self._step = step

    def learn(self, step: int, groups: Groups, table: Table, targets: Targets) -> Answer:
        with self._taking(step) as shard:
            return shard.learn(groups, table, targets)

    def hand_over(self, step: int) -> dict[str, int]:
        with self._taking(step) as shard:
            return shard.hand_over()

    def predict(self, step: int, groups: Groups, table: Table) -> Answer:
        """Answer, unless that would be from a state older than the given step."""
        shard = self._shard
        if shard is None or self._step < step:
            raise OutOfStepError
        return shard.predict(groups, table)

    @contextmanager
    def _taking(self, step: int) -> Iterator[LocalShard]:
        with self._lock:
            if self._shard is None or self._step != step:
                raise OutOfStepError
            try:
                yield self._shard
            except BaseException:
                self._step = -1
                raise
            self._step += 1


@contextmanager
def worker_actor() -> Iterator[Any]:
    """Start a `KeyWorker` that Ray restarts for ever, and kill it on leaving."""
    import ray

    actor: Any = (
        ray.remote(KeyWorker)
        .options(
            num_cpus=CPU_SHARE,
            scheduling_strategy="SPREAD",
            max_concurrency=THREADS,
            max_restarts=-1,
            max_task_retries=-1,
        )
        .remote()
    )
    try:
        yield actor
    finally:
        ray.kill(actor)
