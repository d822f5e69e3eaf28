"""Where learners live and work. The command line imports this, so it stays light."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tnkf_stream.store.lease import Lease
    from tnkf_stream.training.models.keyed.shard import LearnerFactory, Shard

DEFAULT_MEMORY_MB = 1024

# Applies a function to each item, and yields the results in the items' order.
Mapper = Callable[[Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Placement:
    """Keeps the learners in this process. `Placement()` means that the user asked for nothing."""

    memory_mb: int | None = None

    @property
    def budget_bytes(self) -> int:
        return (self.memory_mb or DEFAULT_MEMORY_MB) * 2**20

    def shard(self, recipe: LearnerFactory, lease: Lease) -> Shard:
        """Open the learners of a keyed model for training."""
        from tnkf_stream.store.keys import KeyWriter
        from tnkf_stream.training.models.keyed.shard import LocalShard

        return LocalShard(recipe, KeyWriter(lease), self.budget_bytes)

    @contextmanager
    def mapper(self, function: Callable[[Any, Any], Any], shared: Any) -> Iterator[Mapper]:
        """Yield a way to call `function(shared, item)` on many items."""
        yield partial(map, partial(function, shared))
