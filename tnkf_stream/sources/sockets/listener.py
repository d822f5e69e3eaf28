"""Accepts producers, and gives each a thread that moves its rows to the inbox."""

import contextlib
import selectors
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator

from tnkf_stream.notices import logger
from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.sources.sockets.addresses import Address, UnixAddress
from tnkf_stream.sources.sockets.connection import Connection
from tnkf_stream.sources.sockets.inbox import Inbox
from tnkf_stream.sources.sockets.messages import Reply, as_line

MAX_CONNECTIONS = 128


class Listener:
    """A bound socket. `address` holds the real port where 0 was asked for."""

    def __init__(self, address: Address, access: Access) -> None:
        self._access = access
        self._tls = None if isinstance(address, UnixAddress) else access.tls()
        self.speaks_tls = self._tls is not None
        self._socket, self.address = access.listen(address)
        self._socket.setblocking(False)
        # Closing one end wakes every thread that waits on the other.
        self._stop, self._stopped = socket.socketpair()
        self._lock = threading.Lock()
        self._threads: set[threading.Thread] = set()
        self._acceptor: threading.Thread | None = None
        self._counts = Counter(accepted=0, refused=0, broken=0)

    def start(self, inbox: Inbox) -> None:
        self._acceptor = threading.Thread(
            target=self._accept_all, args=(inbox,), name="tnkf-listener", daemon=True
        )
        self._acceptor.start()
        logger.info("Listening for rows on %s%s", self.address, " with TLS" if self._tls else "")

    def counts(self) -> dict[str, int]:
        """Count connections: `open` now, and `accepted`, `refused` and `broken` so far."""
        with self._lock:
            return {"open": len(self._threads), **self._counts}

    def close(self) -> None:
        """Send the last acknowledgements and hang up. Close the inbox first."""
        if self._stop.fileno() < 0:
            return
        self._stop.close()
        if self._acceptor is not None:
            self._acceptor.join()
        self._socket.close()
        with self._lock:
            threads = list(self._threads)
        for thread in threads:
            thread.join(timeout=5)
        self._stopped.close()
        if isinstance(self.address, UnixAddress):
            self.address.path.unlink(missing_ok=True)

    def _accept_all(self, inbox: Inbox) -> None:
        for peer, origin in self._arrivals():
            with self._lock:
                full = len(self._threads) >= MAX_CONNECTIONS
                self._counts["refused" if full else "accepted"] += 1
                if not full:
                    arguments = (peer, origin, self._counts["accepted"], inbox)
                    thread = threading.Thread(target=self._receive, args=arguments, daemon=True)
                    self._threads.add(thread)
                    thread.start()
            if full:
                self._turn_away(peer)

    def _arrivals(self) -> Iterator[tuple[socket.socket, object]]:
        with selectors.DefaultSelector() as selector:
            for each in (self._socket, self._stopped):
                selector.register(each, selectors.EVENT_READ)
            while all(key.fileobj is self._socket for key, _ in selector.select()):
                try:
                    yield self._socket.accept()
                except OSError:  # The peer has gone already, or no file descriptor is free.
                    time.sleep(0.05)

    def _turn_away(self, peer: socket.socket) -> None:
        reason = f"the server has its limit of {MAX_CONNECTIONS} connections"
        self._report("refused", f"refused a connection: {reason}")
        with peer, contextlib.suppress(OSError):
            peer.setblocking(False)
            if self._tls is None:
                peer.send(as_line(Reply(acknowledged=0, error=reason, retry=True)))

    def _receive(self, peer: socket.socket, origin: object, number: int, inbox: Inbox) -> None:
        name = f"connection {number}" + (f" from {origin[0]}" if isinstance(origin, tuple) else "")
        connection = Connection(peer, number, inbox, self._access, self._tls, self._stopped)
        try:
            if (fault := connection.receive_all()) is not None:
                outcome = "broken" if connection.admitted else "refused"
                with self._lock:
                    self._counts[outcome] += 1
                self._report(outcome, f"{name} was {outcome}: {fault}")
        finally:
            connection.close()
            with self._lock:
                self._threads.discard(threading.current_thread())

    def _report(self, outcome: str, text: str) -> None:
        # A producer that fails in a loop must not fill the log.
        count = self._counts[outcome]
        if count <= 20 or count & (count - 1) == 0:
            logger.warning("%s%s", text, f" ({count:,} so far)" if count > 20 else "")
