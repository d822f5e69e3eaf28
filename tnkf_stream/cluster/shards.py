"""A keyed model's learners, spread over Ray actors."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tnkf_stream import __version__
from tnkf_stream.arrays import Ints
from tnkf_stream.cluster.handle import WorkerHandle
from tnkf_stream.cluster.routing import Router
from tnkf_stream.cluster.runtime import other_machines, ray_session
from tnkf_stream.cluster.worker import Setup, worker_actor
from tnkf_stream.errors import InputError
from tnkf_stream.features.keys import Groups
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.store.lease import Lease
from tnkf_stream.training.models.answers import Answer, Parts, join_answers
from tnkf_stream.training.models.keyed.shard import LearnerFactory
from tnkf_stream.training.plan.roles import take_targets

# Past this much of kept rows, the workers store their models without waiting for a snapshot.
KEPT_BYTES = 256 * 2**20
KEPT_BYTES_A_WORKER = 8 * 2**20


class RayShards:
    """A `Shard` that hands each key's rows to the worker that has its learner."""

    def __init__(
        self,
        recipe: LearnerFactory,
        lease: Lease,
        budget_bytes: int,
        *,
        workers: int | None,
        address: str | None,
    ) -> None:
        self._task = recipe.task
        self._uncommitted: dict[str, int] = {}
        with ExitStack() as opened:
            self.processes = opened.enter_context(ray_session(address, workers))
            if lease.address.path is not None and (hosts := other_machines()):
                raise InputError(
                    f"{hosts[0]} cannot reach the file {lease.address}: several machines need "
                    "a shared store, --db postgresql://…"
                )
            # The threads only wait, each on one worker. Half of them are left for queries.
            self._pool = opened.enter_context(ThreadPoolExecutor(2 * self.processes))
            setup = Setup(recipe, lease, budget_bytes, __version__)
            self._workers = [
                WorkerHandle(number + 1, setup, opened.enter_context(worker_actor()))
                for number in range(self.processes)
            ]
            list(self._pool.map(WorkerHandle.start, self._workers))
            self._router = Router(self.processes)
            self._opened = opened.pop_all()

    def learn(self, groups: Groups, table: Table, targets: Targets) -> Answer:
        answer = self._spread(
            groups,
            lambda worker, part, rows: self._workers[worker].learn(
                part, table.take(rows), take_targets(targets, rows)
            ),
        )
        kept = sum(worker.kept_bytes for worker in self._workers)
        if kept > KEPT_BYTES + KEPT_BYTES_A_WORKER * self.processes:
            self._store()
        return answer

    def predict(self, groups: Groups, table: Table) -> Answer:
        return self._spread(
            groups,
            lambda worker, part, rows: self._workers[worker].predict(part, table.take(rows)),
        )

    def hand_over(self) -> dict[str, int]:
        self._store()
        written, self._uncommitted = self._uncommitted, {}
        return written

    def close(self) -> None:
        self._opened.close()

    def _store(self) -> None:
        for written in self._pool.map(lambda worker: worker.hand_over(), self._workers):
            self._uncommitted |= written

    def _spread(self, groups: Groups, ask: Callable[[int, Groups, Ints], Answer]) -> Answer:
        calls = [
            (rows, self._pool.submit(ask, worker, part, rows))
            for worker, part, rows in self._router.split(groups)
        ]
        parts: Parts = [(rows, call.result()) for rows, call in calls]
        return join_answers(self._task, int(groups.sizes.sum()), parts)
