"""Puts sockets, feeds, the journal and the HTTP service round one run of `train` or `resume`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Self

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.precompiling import load_code
from tnkf_stream.jobs.requests import Credentials
from tnkf_stream.notices import logger
from tnkf_stream.sources.feeds.pump import PipeFeed, Pump
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.sources.rows.batch import Position, Source
from tnkf_stream.sources.rows.options import STDIN
from tnkf_stream.sources.sockets.access import Access, read_token
from tnkf_stream.sources.sockets.addresses import http_address, is_socket, socket_address
from tnkf_stream.sources.sockets.listener import Listener
from tnkf_stream.training.live.answering import Answering
from tnkf_stream.training.live.run import LiveRun
from tnkf_stream.training.live.source import JournalledSource
from tnkf_stream.training.loop.trainer import Trainer

if TYPE_CHECKING:
    from tnkf_stream.jobs.feeds import OpenFeed
    from tnkf_stream.outputs.destinations import Destination
    from tnkf_stream.service.server import HttpServer

# After a signal, accepted rows are learned for this long. Any others wait in the journal.
DRAIN_SECONDS = 5.0


def stored_address(position: Position | None) -> str | None:
    """Return the live address, or "-", that a run last read from; None if it read a file."""
    address: str | None = (position or {}).get("live")
    return address


class Session:
    """Binds the addresses at once, so that a bad one is refused before the store is touched.

    `address` is a socket, "-", that of `feed`, or None where the rows come from a file. `before`
    is the stored position, where a run goes back to its own address. The run is not ready while it
    waits for the feed or for the `destination` of its answers.
    """

    def __init__(
        self,
        address: str | None,
        serve: str | None = None,
        credentials: Credentials | None = None,
        before: Position | None = None,
        *,
        feed: OpenFeed | None = None,
        destination: Destination | None = None,
    ) -> None:
        self.address, self._destination = address, destination
        self._feed = None if feed is None else feed.feed
        self._origin = {} if feed is None else feed.origin
        self._is_draining = False
        self._listener: Listener | None = None
        self._http: HttpServer | None = None
        self._query_token: str | None = None
        listens = address is not None and is_socket(address)
        files = credentials or Credentials()
        if not listens and serve is None and files != Credentials():
            raise InputError("a token or a certificate needs --serve, or a socket as the source")
        if serve is None and files.query_token_file is not None:
            raise InputError("--query-token-file needs --serve")
        token = read_token(files.token_file) if listens or serve else None
        self._access = Access(token, files.tls_cert, files.tls_key)
        self._refuse_downgrade(before or {})
        with ExitStack() as opened:
            if address is not None and listens:
                self._listener = Listener(socket_address(address), self._access)
                opened.callback(self._listener.close)
            if serve is not None:
                from tnkf_stream.service.guard import read_query_token
                from tnkf_stream.service.server import HttpServer

                self._query_token = read_query_token(files.query_token_file, self._access)
                self._http = HttpServer(http_address(serve), self._access)
                opened.callback(self._http.close)
            self._opened = opened.pop_all()

    @property
    def url(self) -> str | None:
        return None if self._http is None else self._http.url

    def pass_answers_on(self, trainer: Trainer, outside: float | None) -> None:
        """Have the trainer write to the destination, if there is one."""

        def is_stopping() -> bool:
            return trainer.stop.is_set() or self._is_draining

        if self._destination is not None:
            answering = Answering(trainer.run, self._destination, outside, is_stopping)
            trainer.answering = answering.learn

    @contextmanager
    def feeding(
        self, trainer: Trainer, file: Source | None, limit: int | None = None
    ) -> Iterator[Source]:
        """Attach the source to the trainer, and take rows and queries while the block trains.

        `file` is None for a socket or a feed. For "-" it may be stdin, already opened.
        """
        run = trainer.run
        pipe, file = (file, None) if self.address == STDIN else (None, file)
        if file is not None and self._http is None and "journal" not in (run.position or {}):
            trainer.attach(file)
            yield file
            return
        load_code(dual=run.is_dual)  # So that no row or query waits for it.
        end = None if limit is None else run.rows_read + limit
        with ExitStack() as running:
            running.callback(self.close)
            # On a terminal, `resume` learns the journal's tail and no more.
            if self.address == STDIN and pipe is None and not (run.position and os.isatty(0)):
                options = run.read_options(run.live_options)
                pipe = running.enter_context(closing(open_source(STDIN, options)))
            origin, name = (file, file.name) if file is not None else self._live_origin()
            source = JournalledSource(run, trainer.writer.journal, origin, name)
            source.hindrance = self._hindrance
            running.callback(source.close)
            trainer.attach(source)
            # Rows may be acknowledged only once `resume` can find the way back to them.
            if run.snapshot is None or run.position != source.position():
                trainer.snapshot()
            live = LiveRun(trainer, source, publishing=self._http is not None)
            running.callback(live.close)
            self._start_servers(live, trainer)
            feed = PipeFeed(pipe) if pipe is not None else self._feed
            if feed is not None:
                running.callback(Pump(feed, source.inbox, source.bookmarks or {}).close)
            elif self.address == STDIN:
                source.finish()
            yield source
            if trainer.stop.is_set():
                self._is_draining = True
                source.finish(DRAIN_SECONDS)
                trainer.stop.clear()
                trainer.train(None if end is None else end - run.rows_read)
                trainer.stop.set()
        if source.learned < source.inbox.sequence:
            logger.info("More rows wait in the journal: `tnkf-stream resume` learns them")

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _refuse_downgrade(self, before: Position) -> None:
        way_out = f"or name the address, as in `resume {self.address}`, to go without"
        if before.get("token") and self._access.token is None:
            raise InputError(f"this socket had a token: set TNKF_TOKEN or --token-file, {way_out}")
        if before.get("tls") and self._access.certificate is None:
            raise InputError(f"this socket spoke TLS: give --tls-cert, {way_out}")

    def _hindrance(self) -> str | None:
        parts = (self._feed, self._destination)
        return next((part.hindrance for part in parts if part and part.hindrance), None)

    def _live_origin(self) -> tuple[Position, str]:
        if self._feed is not None:
            return self._origin, self._feed.name
        if self._listener is None:
            return {"live": STDIN}, "stdin"
        address = str(self._listener.address)
        guards = {"token": self._access.token is not None, "tls": self._listener.speaks_tls}
        return {"live": address, **guards}, address

    def _start_servers(self, live: LiveRun, trainer: Trainer) -> None:
        if self._http is not None:
            from tnkf_stream.service.app import create_app
            from tnkf_stream.service.backends import LiveBackend

            backend = LiveBackend(live, trainer, self._listener)
            self._http.start(create_app(backend, self._access, self._query_token))
        if self._listener is not None:
            self._listener.start(live.source.inbox)
