"""A socket as a plain source, for readers that keep no journal."""

from tnkf_stream.sources.rows.batch import Batch, Position, Source
from tnkf_stream.sources.sockets.access import Access, read_token
from tnkf_stream.sources.sockets.addresses import socket_address
from tnkf_stream.sources.sockets.inbox import POLL_SECONDS, Inbox, no_rows
from tnkf_stream.sources.sockets.listener import Listener


def open_live(address: str, *, token: str | None = None) -> Source:
    """Listen until the source is closed. The token defaults to the environment's.

    The source's `name` is the bound address. A row is acknowledged once it is queued in memory.
    """
    return _SocketSource(address, read_token() if token is None else token)


class _SocketSource:
    total_rows = None
    rereadable = False

    def __init__(self, address: str, token: str | None) -> None:
        self._listener = Listener(socket_address(address), Access(token))
        self.name = str(self._listener.address)
        self._inbox, self._unread = Inbox(), no_rows()
        self._listener.start(self._inbox)

    def read(self, max_rows: int) -> Batch | None:
        try:
            if not self._unread.rows.num_rows and (parcel := self._inbox.take(POLL_SECONDS)):
                self._unread = parcel.batch
        except EOFError:
            return None
        unread, n_rows = self._unread, self._unread.rows.num_rows
        end = min(max_rows, n_rows)
        self._unread = unread.slice(end, n_rows)
        return unread.slice(0, end)

    def position(self) -> Position:
        return {"live": self.name}

    def close(self) -> None:
        self._inbox.close()
        self._listener.close()
