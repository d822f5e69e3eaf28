"""The recently used learners of a keyed model, under a memory budget."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tnkf_stream.estimators.base import Learner, learner_from_state
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.store.keys import TRANSACTION_BYTES, KeyReader, KeyWriter
from tnkf_stream.store.records import KeyState

# What a learner's Python objects take beside the arrays that it counts itself.
OVERHEAD_BYTES = 48 * 2**10


@dataclass
class Entry:
    """A key's learner. `lock` is held while it is in use, and `changed` until it is stored."""

    learner: Learner[Any]
    changed: bool = False
    size: int = 0
    users: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)


class LearnerCache:
    """Loads learners on demand and evicts the least recently used. Threads may share it."""

    def __init__(self, stored: KeyReader | KeyWriter, budget_bytes: int) -> None:
        self.size = 0
        self._stored = stored
        self._budget = budget_bytes
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._lock = threading.Lock()

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    @contextmanager
    def use(
        self, key: str, create: Callable[[], Learner[Any]] | None = None
    ) -> Iterator[Entry | None]:
        """Lend a key's entry. A key never seen gets a learner from `create`, or else None."""
        with self._lock:
            entry = self._find(key, create)
            if entry is not None:
                entry.users += 1
        if entry is None:
            yield None
            return
        size = entry.size
        try:
            with entry.lock:
                yield entry
                assert isinstance(entry.learner, StreamingLearner)
                size = entry.learner._memory_bytes + OVERHEAD_BYTES
        finally:
            with self._lock:
                entry.users -= 1
                self.size += size - entry.size
                entry.size = size
                if not entry.learner.n_rows and not entry.users:  # It refused its first rows.
                    self._drop([key])
        if self.size > self._budget:
            with self._lock:
                self._evict()

    def hand_over(self) -> dict[str, int]:
        """Store the changed learners; return the ids of all that was stored since the last call.

        Call it from the thread that trains.
        """
        assert isinstance(self._stored, KeyWriter)
        with self._lock:
            changed = [key for key, entry in self._entries.items() if entry.changed]
        while changed:
            with self._lock:  # Taken for one transaction at a time, so that queries get in.
                group, size = [], 0
                while changed and size < TRANSACTION_BYTES:
                    if (entry := self._entries.get(key := changed.pop())) is not None:
                        group.append(key)
                        size += entry.size
                self._write(group)
        with self._lock:
            return self._stored.hand_over()

    def _find(self, key: str, create: Callable[[], Learner[Any]] | None) -> Entry | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        elif (state := self._stored.read(key)) is not None:
            self._entries[key] = Entry(learner_from_state(state.estimator))
        elif create is not None:
            self._entries[key] = Entry(create())
        return self._entries.get(key)

    def _evict(self) -> None:
        if self.size <= self._budget:
            return
        # Each transaction waits for the disk, so make room for more than one learner at a time.
        excess = self.size - self._budget + min(self._budget // 8, TRANSACTION_BYTES)
        newest = next(reversed(self._entries))
        leaving = []
        for key, entry in self._entries.items():
            if excess <= 0 or key == newest:
                break
            if not entry.users:
                leaving.append(key)
                excess -= entry.size
        self._write(leaving)
        self._drop(leaving)

    def _write(self, keys: list[str]) -> None:
        changed = {key: self._entries[key] for key in keys if self._entries[key].changed}
        if changed:
            assert isinstance(self._stored, KeyWriter)
            self._stored.write(
                KeyState(key, entry.learner.n_rows, entry.learner.__getstate__())
                for key, entry in changed.items()
            )
        for entry in changed.values():
            entry.changed = False

    def _drop(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.size -= self._entries.pop(key).size
