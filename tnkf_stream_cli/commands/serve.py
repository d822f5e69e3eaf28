"""`tnkf-stream serve`."""

import threading
from contextlib import closing
from typing import Annotated

import typer

from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName
from tnkf_stream_cli.options.keyed import MemoryBudget, placement
from tnkf_stream_cli.options.live import TlsCert, TlsKey, TokenFile
from tnkf_stream_cli.process import stop_on_signals


def serve(
    address: Annotated[
        str, typer.Argument(metavar="[[HOST:]PORT]", help="Where to listen. Port 0 picks one.")
    ] = "127.0.0.1:8000",
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    token_file: TokenFile = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    memory_mb: MemoryBudget = None,
) -> None:
    """Answer HTTP queries from a model's newest snapshot.

    \b
    Examples:
      tnkf-stream serve --db live.db
      tnkf-stream serve 0.0.0.0:8000 --db live.db --token-file token.txt
    """
    from tnkf_stream.service.app import create_app
    from tnkf_stream.service.backends import SnapshotBackend
    from tnkf_stream.service.server import HttpServer
    from tnkf_stream.sources.sockets.access import Access, read_token
    from tnkf_stream.sources.sockets.addresses import http_address
    from tnkf_stream.store.reader import ModelReader

    access, stop = Access(read_token(token_file), tls_cert, tls_key), threading.Event()
    with (
        ModelReader(db, model) as store,
        closing(SnapshotBackend(store, placement(memory_mb=memory_mb))) as backend,
        closing(HttpServer(http_address(address), access)) as server,
        stop_on_signals(stop),
    ):
        server.start(create_app(backend, access))
        backend.follow(stop)
