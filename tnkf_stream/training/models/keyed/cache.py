"""The recently used learners of a keyed model, under a memory budget."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from tnkf_stream.errors import StoreError
from tnkf_stream.estimators.base import Learner, learner_from_state
from tnkf_stream.estimators.streaming import StreamingLearner
from tnkf_stream.store.keys import TRANSACTION_BYTES, KeyReader, KeyWriter
from tnkf_stream.store.outages import PATIENCE_SECONDS
from tnkf_stream.store.records import KeyState

# What a learner's Python objects take beside the arrays that it counts itself.
OVERHEAD_BYTES = 48 * 2**10


@dataclass
class Entry:
    """A key's learner, of whose rows the store has `stored_rows`. `lock` is held while in use."""

    learner: Learner[Any]
    stored_rows: int = 0
    size: int = 0
    users: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def changed(self) -> bool:
        return self.learner.n_rows > self.stored_rows


class LearnerCache:
    """Loads learners on demand and evicts the least recently used. Threads may share it.

    The store has a lock of its own, so a query for a key in memory never waits for it.
    """

    def __init__(self, stored: KeyReader | KeyWriter, budget_bytes: int) -> None:
        self.size = 0
        self._stored = stored
        self._budget = budget_bytes
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._lock, self._store_lock = threading.Lock(), threading.Lock()

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    @contextmanager
    def use(
        self, key: str, create: Callable[[], Learner[Any]] | None = None
    ) -> Iterator[Entry | None]:
        """Lend a key's entry. Training gives `create`, for a key never seen; a query gets None."""
        is_query = create is None
        entry = self._lend(key)
        was_in_memory = entry is not None
        if entry is None:
            with self._using_store(is_query=is_query):
                entry = self._lend(key) or self._load(key, create)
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
                    self._drop(key)
        if self.size > self._budget and not (is_query and was_in_memory):
            with self._using_store(is_query=is_query):
                self._evict()

    def hand_over(self) -> dict[str, int]:
        """Store the changed learners; return the ids of all that was stored since the last call.

        Call it from the thread that trains.
        """
        assert isinstance(self._stored, KeyWriter)
        with self._lock:
            changed = [(key, entry) for key, entry in self._entries.items() if entry.changed]
        while changed:
            group, size = {}, 0
            while changed and size < TRANSACTION_BYTES:
                key, entry = changed.pop()
                group[key], size = entry, size + entry.size
            with self._store_lock:  # Taken for one transaction at a time, so that queries get in.
                self._write(group)
        with self._store_lock:
            return self._stored.hand_over()

    @contextmanager
    def _using_store(self, *, is_query: bool) -> Iterator[None]:
        if not self._store_lock.acquire(timeout=PATIENCE_SECONDS if is_query else -1):
            raise StoreError("that key's model is in the store, which does not answer: try again")
        try:
            yield
        finally:
            self._store_lock.release()

    def _lend(self, key: str) -> Entry | None:
        with self._lock:
            if (entry := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                entry.users += 1
            return entry

    def _load(self, key: str, create: Callable[[], Learner[Any]] | None) -> Entry | None:
        if (state := self._stored.read(key)) is not None:
            entry = Entry(learner_from_state(state.estimator), state.rows, users=1)
        elif create is not None:
            entry = Entry(create(), users=1)
        else:
            return None
        with self._lock:
            self._entries[key] = entry
        return entry

    def _evict(self) -> None:
        with self._lock:
            leaving = self._least_recent() if self.size > self._budget else {}
        self._write(leaving)
        with self._lock:
            for key, entry in leaving.items():
                # It may have been lent again while it was written.
                if key in self._entries and not entry.users and not entry.changed:
                    self._drop(key)

    def _least_recent(self) -> dict[str, Entry]:
        # Each transaction waits for the disk, so make room for more than one learner at a time.
        excess = self.size - self._budget + min(self._budget // 8, TRANSACTION_BYTES)
        newest, leaving = next(reversed(self._entries)), {}
        for key, entry in self._entries.items():
            if excess <= 0 or key == newest:
                break
            if not entry.users:
                leaving[key] = entry
                excess -= entry.size
        return leaving

    def _write(self, entries: dict[str, Entry]) -> None:
        changed = {key: entry for key, entry in entries.items() if entry.changed}
        if changed:
            assert isinstance(self._stored, KeyWriter)
            written: dict[str, int] = {}

            def states() -> Iterator[KeyState]:
                for key, entry in changed.items():
                    with entry.lock:
                        written[key], state = entry.learner.n_rows, entry.learner.__getstate__()
                    yield KeyState(key, written[key], state)

            self._stored.write(states())
            for key, entry in changed.items():
                entry.stored_rows = written[key]

    def _drop(self, key: str) -> None:
        self.size -= self._entries.pop(key).size
