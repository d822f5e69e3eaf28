"""What the routes talk to: a run that is training, or the snapshots in a store."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Protocol

from tnkf_stream.errors import TNKFError
from tnkf_stream.estimators.precompiling import load_code
from tnkf_stream.notices import logger
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.sources.sockets.listener import Listener
from tnkf_stream.store.outages import RECURRING
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.store.records import SnapshotInfo
from tnkf_stream.training.live.run import Delivery, LiveRun, Published
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.models.keyed.placement import Placement

FOLLOW_SECONDS = 0.25
NO_ROWS = "the model has not learned any row yet"
_STORE_FAILS = "the store cannot be used just now"
_NOT_TRAINING = "this server only reads snapshots: `tnkf-stream resume --serve` also learns"


class Refusal(TNKFError):
    """A request that gets this HTTP status."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Backend(Protocol):
    """Any thread may call these."""

    @property
    def store(self) -> ModelReader: ...

    @property
    def published(self) -> Published: ...

    @property
    def snapshots(self) -> Sequence[SnapshotInfo]:
        """Those that the store held when the newest was taken."""

    def not_ready(self) -> str | None:
        """Say why requests should go elsewhere just now. Anyone may ask, so it names no address."""

    def facts(self) -> dict[str, Any]:
        """Return `training`, `source`, `waiting` and `connections`, for the status."""

    def require_learning(self) -> None:
        """Raise Refusal if `learn` cannot be used."""

    def offer(self, parcels: Sequence[PendingBatch]) -> Delivery:
        """Queue the rows to be learned, all or none."""

    def snapshot(self) -> SnapshotInfo: ...


class LiveBackend:
    def __init__(self, live: LiveRun, trainer: Trainer, listener: Listener | None) -> None:
        self._live, self._listener = live, listener
        self._is_dual = trainer.run.is_dual
        self.store = trainer.writer

    @property
    def published(self) -> Published:
        return self._live.published

    @property
    def snapshots(self) -> Sequence[SnapshotInfo]:
        return self._live.snapshots

    def not_ready(self) -> str | None:
        if self.store.failure is not None:
            return _STORE_FAILS
        if self._live.source.is_replaying:
            return "the journal is being replayed"
        if (hindrance := self._live.source.hindrance()) is not None:
            return hindrance
        return NO_ROWS if self.published.view is None else None

    def facts(self) -> dict[str, Any]:
        return {
            "training": True,
            "source": self._live.source.name,
            "waiting": self._live.source.inbox.waiting_rows,
            "connections": self._listener and self._listener.counts(),
        }

    def require_learning(self) -> None:
        if self._is_dual:
            raise Refusal(409, "the dual solver learns only the rows that it was started with")

    def offer(self, parcels: Sequence[PendingBatch]) -> Delivery:
        return self._live.offer(parcels)

    def snapshot(self) -> SnapshotInfo:
        return self._live.snapshot()


class SnapshotBackend:
    """Answers from a stored model's newest snapshot. It takes no lock on the model."""

    def __init__(self, store: ModelReader, placement: Placement | None = None) -> None:
        self.store, self._placement = store, placement
        self._runs: list[Run] = []
        self._seen = store.newest_id()
        self._complaint: str | None = None
        self._load()

    def follow(self, stop: threading.Event) -> None:
        """Load each new snapshot, until `stop` is set. A fault leaves the old one answering."""
        while not stop.wait(FOLLOW_SECONDS):
            try:
                if (newest := self.store.newest_id()) != self._seen:
                    self._load()
                    self._seen = newest
                if self._complaint is not None:
                    logger.warning("The store is back.", extra=RECURRING)
                self._complaint = None
            except Exception as error:
                if str(error) != self._complaint:
                    message = "%s; still answering from the snapshot before"
                    logger.warning(message, error, extra=RECURRING)
                self._complaint = str(error)

    def _load(self) -> None:
        with ExitStack() as undo:
            run = undo.enter_context(Run.load(self.store, placement=self._placement))
            load_code(dual=run.is_dual)
            published = Published.of(run)
            published.warm_up()
            self.snapshots = self.store.snapshots()
            undo.pop_all()
        self._runs.append(run)
        self.published = published
        # A request may still be using the one before.
        while len(self._runs) > 2:
            self._runs.pop(0).close()

    def close(self) -> None:
        while self._runs:
            self._runs.pop().close()

    def not_ready(self) -> str | None:
        if self._complaint is not None or self.store.database.is_stalled:
            return _STORE_FAILS
        return NO_ROWS if self.published.view is None else None

    def facts(self) -> dict[str, Any]:
        return {"training": False, "source": None, "waiting": 0, "connections": None}

    def require_learning(self) -> None:
        raise Refusal(409, _NOT_TRAINING)

    def offer(self, parcels: Sequence[PendingBatch]) -> Delivery:
        raise Refusal(409, _NOT_TRAINING)

    def snapshot(self) -> SnapshotInfo:
        raise Refusal(409, _NOT_TRAINING)
