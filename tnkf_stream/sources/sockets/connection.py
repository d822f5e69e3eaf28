"""The server's side of one producer's connection."""

import contextlib
import selectors
import socket
import ssl
import time
from collections import deque
from concurrent.futures import Future

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.sources.sockets.access import Access, describe
from tnkf_stream.sources.sockets.inbox import Inbox, InboxClosed
from tnkf_stream.sources.sockets.messages import Hello, Reply, as_line
from tnkf_stream.sources.sockets.wire import CHUNK_BYTES, BadGreeting, Wire

# A peer that still has to prove itself may hold a connection for no longer than this.
GREETING_SECONDS = 10.0
_TLS_HANDSHAKE = b"\x16"
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Connection:
    """Reads rows and writes acknowledgements on one thread, never blocking on a write.

    Nothing is written unless the hello asks for it. A peer that closes with replies unread resets
    the connection, and its system then drops the rows that it had not yet sent.
    """

    def __init__(
        self,
        peer: socket.socket,
        number: int,
        inbox: Inbox,
        access: Access,
        tls: ssl.SSLContext | None,
        stopped: socket.socket,
    ) -> None:
        self._peer, self._number, self._inbox = peer, number, inbox
        self._access, self._tls, self._stopped = access, tls, stopped
        self._descriptor, self._selector = peer.fileno(), selectors.DefaultSelector()
        self._hello = Hello(tnkf_stream=1)
        self._receipts: deque[tuple[Future[int], int]] = deque()
        self._durable = self._told = 0
        self._unsent = b""
        guarded = access.token is not None or tls is not None
        self._greet_by = time.monotonic() + GREETING_SECONDS if guarded else None
        self.admitted = False

    def receive_all(self) -> str | None:
        """Take rows until the producer is done. Return what went wrong, if anything did."""
        try:
            self._open()
            wire = Wire(self._receive, f"connection {self._number}")
            if self._greet(wire):
                for batch, first_row in wire.batches(self._hello):
                    receipt = self._inbox.offer(
                        batch, self._hello.producer, first_row, self._number
                    )
                    if self._hello.acknowledge:
                        self._receipts.append((receipt, first_row + batch.rows.num_rows))
                self._acknowledge(wait=True)
        except (InboxClosed, StoreError) as error:
            self._say_last(str(error), retry=True)
        except InputError as error:
            self.admitted &= not isinstance(error, BadGreeting)
            self._say_last(str(error), retry=False)
            return str(error)
        except OSError as error:
            self._say_last(describe(error), retry=True)
            return describe(error)
        return None

    def close(self) -> None:
        self._selector.close()
        self._peer.close()

    def _open(self) -> None:
        self._peer.setblocking(False)
        if self._peer.family in (socket.AF_INET, socket.AF_INET6):
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(self._descriptor, selectors.EVENT_READ)
        self._selector.register(self._stopped, selectors.EVENT_READ)
        if self._tls is not None:
            self._shake_hands(self._tls)

    def _shake_hands(self, tls: ssl.SSLContext) -> None:
        self._wait(writing=False)
        first = self._peer.recv(1, socket.MSG_PEEK)
        if first == b"":
            return None
        if first != _TLS_HANDSHAKE:
            raise InputError("this socket speaks TLS")
        self._peer = tls.wrap_socket(self._peer, server_side=True, do_handshake_on_connect=False)
        while True:
            try:
                return self._peer.do_handshake()
            except _NOT_YET as pending:
                self._wait(writing=isinstance(pending, ssl.SSLWantWriteError))

    def _greet(self, wire: Wire) -> bool:
        """Read the hello, if there is one. Return False for a peer that left without a word."""
        if not wire.peek(1):
            return False
        self.admitted = self._access.token is None  # A fault in a first row refuses nobody.
        hello = wire.hello()
        token = None if hello is None else hello.token
        if not self._access.admits(token):
            raise InputError("the token is wrong" if token else "a token is needed")
        self._hello, self._greet_by, self.admitted = hello or self._hello, None, True
        if self._hello.acknowledge:
            if self._hello.producer is not None:
                self._told = self._durable = self._inbox.claim(self._hello.producer, self._number)
            expected = self._inbox.expected() if self._hello.describe else None
            self._unsent = as_line(
                Reply(acknowledged=self._durable, target=self._inbox.target, expected=expected)
            )
        return True

    def _receive(self) -> bytes:
        self._acknowledge(wait=False)
        while True:
            try:
                return self._peer.recv(CHUNK_BYTES)
            except _NOT_YET:
                # The producer may be waiting for its acknowledgement before it sends more.
                self._acknowledge(wait=True)
                self._wait(writing=bool(self._unsent))

    def _wait(self, *, writing: bool) -> None:
        events = selectors.EVENT_READ | (selectors.EVENT_WRITE if writing else 0)
        self._selector.modify(self._descriptor, events)
        patience = self._access.idle_seconds
        if self._greet_by is not None:
            patience = min(patience, self._greet_by - time.monotonic())
        ready = self._selector.select(patience) if patience > 0 else []
        if not ready:
            raise TimeoutError(
                f"nothing came for {patience:g} s" if self.admitted else "no greeting came in time"
            )
        if any(key.fileobj is self._stopped for key, _ in ready):
            raise InboxClosed("the server is stopping")

    def _acknowledge(self, *, wait: bool) -> None:
        while self._receipts and (wait or self._receipts[0][0].done()):
            receipt, through = self._receipts.popleft()
            receipt.result()
            self._durable = max(self._durable, through)
        # Each reply covers those before it, so a slow reader just gets fewer.
        self._flush()
        if not self._unsent and self._durable > self._told:
            self._told, self._unsent = self._durable, as_line(Reply(acknowledged=self._durable))
            self._flush()

    def _flush(self) -> None:
        try:
            if self._unsent:
                self._unsent = self._unsent[self._peer.send(self._unsent) :]
        except _NOT_YET:
            pass
        except OSError:  # The peer has gone, but rows of its may still be waiting to be read.
            self._unsent = b""

    def _say_last(self, error: str, *, retry: bool) -> None:
        with contextlib.suppress(InboxClosed):
            self._acknowledge(wait=True)
        self._unsent += as_line(Reply(acknowledged=self._durable, error=error, retry=retry))
        self._flush()
