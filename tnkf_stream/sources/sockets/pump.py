"""Moves the rows of a pipe to an inbox."""

import threading

from tnkf_stream.sources.rows.batch import Source
from tnkf_stream.sources.sockets.inbox import Inbox, InboxClosed
from tnkf_stream.sources.sockets.wire import BATCH_ROWS


class Pump:
    """Closes the inbox when the pipe ends, with the error that ended it, if any."""

    def __init__(self, pipe: Source, inbox: Inbox) -> None:
        self._pipe, self._inbox = pipe, inbox
        self._thread = threading.Thread(target=self._move_all, name="tnkf-pump", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._inbox.close()
        self._thread.join()

    def _move_all(self) -> None:
        try:
            while not self._inbox.closed and (batch := self._pipe.read(BATCH_ROWS)) is not None:
                self._inbox.offer(batch)
        except InboxClosed:
            pass
        except Exception as error:  # The reader raises it, after the rows before it.
            self._inbox.close(error)
        self._inbox.close()
