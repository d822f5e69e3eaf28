"""Moves the rows of a feed to an inbox."""

import threading

from tnkf_stream.sources.feeds.feed import Feed, Fetched
from tnkf_stream.sources.rows.batch import Source
from tnkf_stream.sources.sockets.inbox import Bookmarks, Inbox, InboxClosed
from tnkf_stream.sources.sockets.wire import BATCH_ROWS


class Pump:
    """Closes the inbox when the feed ends, with the error that ended it, if any."""

    def __init__(self, feed: Feed, inbox: Inbox, bookmarks: Bookmarks) -> None:
        self._feed, self._inbox = feed, inbox
        feed.start(bookmarks)
        self._thread = threading.Thread(target=self._move_all, name="tnkf-pump", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._inbox.close()
        self._thread.join()

    def _move_all(self) -> None:
        try:
            while not self._inbox.closed and (fetched := self._feed.fetch()) is not None:
                batches = [batch for batch in fetched.batches if batch.rows.num_rows]
                if batches or fetched.bookmarks:
                    self._inbox.offer_fetched(batches, fetched.bookmarks).result()
                self._feed.confirm()
        except InboxClosed:
            pass
        except Exception as error:  # The reader raises it, after the rows before it.
            self._inbox.close(error)
        self._inbox.close()


class PipeFeed:
    """A pipe, which has no place to go back to and nobody to tell."""

    hindrance = None

    def __init__(self, pipe: Source) -> None:
        self._pipe, self.name = pipe, pipe.name

    def start(self, bookmarks: Bookmarks) -> None:
        pass

    def fetch(self) -> Fetched | None:
        batch = self._pipe.read(BATCH_ROWS)
        return None if batch is None else Fetched([batch])

    def confirm(self) -> None:
        pass

    def close(self) -> None:
        self._pipe.close()
