"""Answering HTTP queries from a model's snapshots."""

import threading
from contextlib import closing

from tnkf_stream.jobs.requests import Request
from tnkf_stream.service.app import create_app
from tnkf_stream.service.backends import SnapshotBackend
from tnkf_stream.service.guard import read_query_token
from tnkf_stream.service.server import HttpServer
from tnkf_stream.sources.sockets.access import Access, read_token
from tnkf_stream.sources.sockets.addresses import http_address
from tnkf_stream.store.reader import ModelReader


def serve_snapshots(request: Request, address: str, stop: threading.Event) -> None:
    """Answer from the newest snapshot, and follow later ones, until `stop` is set."""
    files = request.credentials
    access = Access(read_token(files.token_file), files.tls_cert, files.tls_key)
    query_token = read_query_token(files.query_token_file, access)
    with (
        ModelReader(request.db, request.model) as store,
        closing(SnapshotBackend(store, request.placement)) as backend,
        closing(HttpServer(http_address(address), access)) as server,
    ):
        server.start(create_app(backend, access, query_token))
        backend.follow(stop)
