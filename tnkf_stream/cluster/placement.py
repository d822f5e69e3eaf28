"""Puts learners on Ray. The command line imports this, so it stays light."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tnkf_stream import __version__
from tnkf_stream.cluster.runtime import check_version, ray_session, require_ray, result_of
from tnkf_stream.training.models.keyed.placement import Mapper, Placement

if TYPE_CHECKING:
    from tnkf_stream.store.lease import Lease
    from tnkf_stream.training.models.keyed.shard import LearnerFactory, Shard


@dataclass(frozen=True)
class RayPlacement(Placement):
    """Joins the cluster at `address`, or starts a private one. Without `workers`: one a CPU."""

    workers: int | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        require_ray()

    def shard(self, recipe: LearnerFactory, lease: Lease) -> Shard:
        from tnkf_stream.cluster.shards import RayShards

        return RayShards(
            recipe, lease, self.budget_bytes, workers=self.workers, address=self.address
        )

    @contextmanager
    def mapper(self, function: Callable[[Any, Any], Any], shared: Any) -> Iterator[Mapper]:
        with ray_session(self.address, self.workers) as workers:
            import ray

            task = ray.remote(_call)
            reference = ray.put(shared)

            def run(items: Sequence[Any]) -> Iterator[Any]:
                calls: list[Any] = []
                running: list[Any] = []
                for item in items:
                    if len(running) == workers:
                        _, running = ray.wait(running)
                    calls.append(task.remote(__version__, function, reference, item))
                    running.append(calls[-1])
                    while calls[0] not in running:
                        yield result_of(calls.pop(0))
                yield from map(result_of, calls)

            yield run


def _call(version: str, function: Any, shared: Any, item: Any) -> Any:
    check_version(version)
    return function(shared, item)
