"""A producer that delivers each row exactly once."""

from __future__ import annotations

import socket
import ssl
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any, NamedTuple, Self

from pydantic import ValidationError

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.notices import logger
from tnkf_stream.sources.sockets.access import describe, read_token
from tnkf_stream.sources.sockets.addresses import TcpAddress, socket_address
from tnkf_stream.sources.sockets.messages import (
    FIRST_ROW_KEY,
    MAX_NAME_LENGTH,
    Hello,
    Reply,
    as_line,
)
from tnkf_stream.sources.sockets.outgoing import batches_of
from tnkf_stream.sources.sockets.wire_arrow import write_stream

# `send` waits while this much has not been acknowledged.
_WINDOW_BYTES = 4 << 20
_MAX_DESCRIPTION_BYTES = 64 << 20
_MAX_REPLY_BYTES = 1 << 16


class StreamClient:
    """Sends rows to `tnkf-stream train tcp://…`, and keeps them until they are acknowledged.

    It reconnects and sends again after a fault on either side; the server drops the rows that it
    already has. Use it from one thread, in a `with` block, which ends with `flush`.

    Parameters
    ----------
    address
        `tcp://HOST:PORT` or `unix://PATH`.
    producer
        A name under which the server counts this program's rows. After a restart, go on from row
        `acknowledged` of your data. The default is a new name each time.
    token
        The server's token. The default is the environment's `TNKF_TOKEN`.
    tls
        True to trust the system's authorities, or the path of a PEM certificate to trust.
    timeout
        How many seconds to go on trying, without any progress, before raising `TNKFError`.
    """

    _describes = False

    def __init__(
        self,
        address: str,
        *,
        producer: str | None = None,
        token: str | None = None,
        tls: bool | str | PathLike[str] = False,
        timeout: float = 60.0,
    ) -> None:
        if producer is not None and not (0 < len(producer) <= MAX_NAME_LENGTH):
            raise InputError(f"a producer's name must have 1 to {MAX_NAME_LENGTH} characters")
        if not 0 < timeout <= 1e6:
            raise InputError(f"timeout must be from 0 to 1,000,000 seconds, not {timeout}")
        self._address, self._timeout = socket_address(address), timeout
        self._tls = _trusting(tls)
        self._hello = as_line(
            Hello(
                tnkf_stream=1,
                token=read_token() if token is None else token,
                producer=producer or uuid.uuid4().hex,
                acknowledge=True,
                describe=self._describes,
            )
        )
        self._socket: socket.socket | None = None
        self._replies = b""
        self._pending: deque[_Sent] = deque()
        self._pending_bytes = self._acknowledged = 0
        self._closed, self._progressed = False, time.monotonic()
        self._next_row: int | None = None
        self._greeting = Reply(acknowledged=0)
        self._persist(lambda: None)

    @property
    def acknowledged(self) -> int:
        """How many of this producer's rows are known to be durable, earlier runs' included."""
        return self._acknowledged

    def send(self, rows: Any) -> None:
        """Send one dict, a list of dicts, or a pandas, polars or Arrow frame.

        The target is a column like any other. This waits only while the server is far behind.
        """
        for batch in batches_of([rows] if isinstance(rows, Mapping) else rows):
            self._persist(self._make_room)
            first_row = self._next_row or 0
            self._next_row = first_row + batch.num_rows
            sent = _Sent(write_stream(batch, {FIRST_ROW_KEY: str(first_row)}), self._next_row)
            self._pending.append(sent)
            self._pending_bytes += len(sent.data)
            try:
                self._write(sent.data)
            except OSError:
                self._disconnect()
                self._persist(lambda: None)

    def flush(self) -> None:
        """Wait until every row sent so far is acknowledged."""
        if self._pending:
            self._persist(lambda: self._wait_while(lambda: bool(self._pending)))

    def close(self) -> None:
        """Flush, then hang up."""
        try:
            if not self._closed:
                self.flush()
        finally:
            self._closed = True
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        # Waiting would hold up a Ctrl-C, or hide the error that ended the block.
        self._closed = self._closed or error is not None
        self.close()

    def _persist(self, step: Callable[[], None]) -> None:
        """Run a step on a good connection, connecting again for as long as is allowed."""
        if self._closed:
            raise InputError("this client is closed")
        self._progressed = time.monotonic()
        for attempt, pause in enumerate(_pauses()):
            try:
                if self._socket is None:
                    self._connect()
                return step()
            except ssl.SSLCertVerificationError as error:
                raise self._fail(f"cannot trust {self._address}: {error.verify_message}") from None
            except OSError as error:
                self._disconnect()
                if getattr(error, "reason", None) == "WRONG_VERSION_NUMBER":
                    raise TNKFError(f"{self._address} does not speak TLS") from None
                if time.monotonic() - self._progressed > self._timeout:
                    raise TNKFError(
                        f"gave up on {self._address} after {self._timeout:g} s: {describe(error)}; "
                        f"{self._acknowledged:,} rows are acknowledged"
                    ) from None
                if attempt == 5:
                    logger.warning("waiting for %s: %s", self._address, describe(error))
                time.sleep(pause)
        return None

    def _connect(self) -> None:
        if isinstance(self._address, TcpAddress):
            endpoint = (self._address.host, self._address.port)
            self._socket = socket.create_connection(endpoint, self._timeout)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls is not None:
                self._socket = self._tls.wrap_socket(self._socket, server_hostname=endpoint[0])
        else:
            self._socket = socket.socket(socket.AF_UNIX)
            self._socket.settimeout(self._timeout)
            self._socket.connect(str(self._address.path))
        self._write(self._hello)
        while not self._read_replies(self._timeout):
            pass
        if self._next_row is None:
            self._next_row = self._acknowledged
        for sent in list(self._pending):
            self._write(sent.data)

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._replies = None, b""

    def _make_room(self) -> None:
        self._read_replies(0)
        self._wait_while(lambda: self._pending_bytes > _WINDOW_BYTES)

    def _wait_while(self, condition: Callable[[], bool]) -> None:
        while condition():
            self._read_replies(self._timeout)

    def _write(self, data: bytes) -> None:
        assert self._socket is not None
        self._socket.settimeout(self._timeout)
        try:
            self._socket.sendall(data)
        except BaseException:
            try:
                self._read_replies(0)  # The server may have said why it hung up.
            finally:
                self._disconnect()  # Half a message may have gone.
            raise

    def _read_replies(self, timeout: float) -> bool:
        """Act on the replies that come in time, and say whether there was one."""
        assert self._socket is not None
        self._socket.settimeout(timeout)
        try:
            received = self._socket.recv(_MAX_REPLY_BYTES)
        except (BlockingIOError, ssl.SSLWantReadError):
            return False
        if not received:
            raise ConnectionError("the server hung up")
        longest = _MAX_DESCRIPTION_BYTES if self._describes else _MAX_REPLY_BYTES
        *lines, self._replies = (self._replies + received).split(b"\n")
        for line in [*lines, *([self._replies] * (len(self._replies) > longest))]:
            self._accept(line)
        return bool(lines)

    def _accept(self, line: bytes) -> None:
        try:
            reply = Reply.model_validate_json(line)
        except ValidationError:
            raise self._fail(f"{self._address} is not a tnkf-stream socket") from None
        if reply.error is not None and not reply.retry:
            raise self._fail(f"{self._address} refused: {reply.error}")
        if reply.error is None and reply.acknowledged < self._acknowledged:
            raise self._fail(
                f"{self._address} now has only {reply.acknowledged:,} of the "
                f"{self._acknowledged:,} rows that it acknowledged: its model was replaced"
            )
        if reply.target or reply.expected:
            self._greeting = reply
        if reply.acknowledged > self._acknowledged:
            self._acknowledged, self._progressed = reply.acknowledged, time.monotonic()
        while self._pending and self._pending[0].through <= self._acknowledged:
            self._pending_bytes -= len(self._pending.popleft().data)
        if reply.error is not None:
            raise ConnectionError(reply.error)

    def _fail(self, reason: str) -> TNKFError:
        self._closed = True
        self._disconnect()
        return TNKFError(reason)


class _Sent(NamedTuple):
    data: bytes
    through: int


def _pauses() -> Iterator[float]:
    pause = 0.02
    while True:
        yield pause
        pause = min(2 * pause, 0.25)


class InformedClient(StreamClient):
    """A client that asks the server what it expects of the rows."""

    _describes = True

    @property
    def greeting(self) -> Reply:
        return self._greeting


def _trusting(tls: bool | str | PathLike[str]) -> ssl.SSLContext | None:
    if tls is False:
        return None
    try:
        return ssl.create_default_context(cafile=None if tls is True else tls)
    except OSError as error:
        raise InputError(f"cannot load the certificate {tls}: {describe(error)}") from None
