"""Runs the HTTP application on a thread of its own, within limits."""

import asyncio
import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from tnkf_stream.errors import TNKFError
from tnkf_stream.notices import logger
from tnkf_stream.service.guard import MAX_HEADER_BYTES, RETRY_SECONDS
from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.sources.sockets.addresses import TcpAddress

MAX_CONNECTIONS = 256
IDLE_SECONDS = 30
# A request takes the interpreter's lock several times, and by default waits up to 5 ms each time.
_SWITCH_SECONDS = 0.0002
# A collection holds up every request, for about a millisecond if it comes after so many objects.
_OBJECTS_BETWEEN_COLLECTIONS = 2000


class HttpServer:
    """Binds at once, so that a bad address is refused before anything else is done."""

    def __init__(self, address: TcpAddress, access: Access) -> None:
        self.access, self._tls = access, access.tls()
        self._socket, bound = access.listen(address)
        assert isinstance(bound, TcpAddress)
        self.url = f"{'https' if self._tls else 'http'}://{bound.authority}"
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None
        self._tuning = ExitStack()

    def start(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            app,
            http=_LimitedProtocol,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=IDLE_SECONDS,
            timeout_graceful_shutdown=3,
            h11_max_incomplete_event_size=MAX_HEADER_BYTES,
        )
        config.load()
        config.ssl = self._tls
        server = uvicorn.Server(config)
        thread = threading.Thread(
            target=server.run, args=([self._socket],), name="tnkf-http", daemon=True
        )
        self._running = server, thread
        self._tuning.enter_context(_short_pauses())
        thread.start()
        while not server.started:
            thread.join(0.005)
            if not thread.is_alive():
                raise TNKFError(f"the server on {self.url} did not start")
        logger.info("Serving on %s", self.url)

    def close(self) -> None:
        if self._running is not None:
            (server, thread), self._running = self._running, None
            server.should_exit = True
            thread.join(10)
            self._tuning.close()
        self._socket.close()


@contextmanager
def _short_pauses() -> Iterator[None]:
    """Tune the interpreter so that nothing keeps a request waiting for long."""
    switch_seconds, thresholds = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.freeze()  # Going through all that was imported would take a tenth of a second.
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(switch_seconds)


class _LimitedProtocol(H11Protocol):
    """uvicorn alone lets any number of peers hold a connection for ever by sending nothing."""

    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._restart_timer()
        if len(self.connections) > MAX_CONNECTIONS:
            self._turn_away(b"503 Service Unavailable", b"the server has its limit of connections")

    def data_received(self, data: bytes) -> None:
        # A producer at the wrong port would otherwise wait, as its first line could be a request's.
        if self.cycle is None and not self.conn.trailing_data[0] and data[:1] in b"{\xff":
            self._turn_away(b"400 Bad Request", b"this port speaks HTTP, not the socket protocol")
        else:
            super().data_received(data)

    def on_response_complete(self) -> None:
        self._restart_timer()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        super().connection_lost(exc)

    def _turn_away(self, status: bytes, reason: bytes) -> None:
        body = b'{"error":"%b"}' % reason
        retry = b"retry-after: %d\r\n" % RETRY_SECONDS if status.startswith(b"503") else b""
        self.transport.write(
            b"HTTP/1.1 %b\r\nconnection: close\r\ncontent-type: application/json\r\n"
            b"%bcontent-length: %d\r\n\r\n%b" % (status, retry, len(body), body)
        )
        self.transport.close()

    def _restart_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self.loop.call_later(IDLE_SECONDS, self._drop_if_idle)

    def _drop_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.abort()
        else:
            self._restart_timer()
