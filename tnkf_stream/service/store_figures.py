"""Figures that only the store knows, read so that no report waits long for a store that fails."""

import threading
from contextlib import suppress

from tnkf_stream.errors import StoreError
from tnkf_stream.store.reader import ModelReader

WAIT_SECONDS = 0.25


class StoreFigures:
    """Threads may share it."""

    def __init__(self, store: ModelReader) -> None:
        self._store = store
        self._latest: tuple[int | None, int | None] = None, None
        self._reading = threading.Lock()

    def read(self) -> tuple[int | None, int | None]:
        """Return the store's bytes and the pending labels: the last, unless it answers at once."""
        if self._reading.acquire(blocking=False):
            thread = threading.Thread(target=self._refresh, name="tnkf-figures", daemon=True)
            thread.start()
            thread.join(WAIT_SECONDS)
        return self._latest

    def _refresh(self) -> None:
        try:
            with suppress(StoreError):
                self._latest = self._store.database.size(), self._store.predictions.count_pending()
        finally:
            self._reading.release()
