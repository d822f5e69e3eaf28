"""`tnkf-stream serve`."""

import threading
from typing import Annotated

import typer

from tnkf_stream.jobs.requests import Request
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.keyed import MemoryBudget, placement
from tnkf_stream_cli.options.live import AccessFlags
from tnkf_stream_cli.process import stop_on_signals


@takes_groups
def serve(
    address: Annotated[
        str, typer.Argument(metavar="[[HOST:]PORT]", help="Where to listen. Port 0 picks one.")
    ] = "127.0.0.1:8000",
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    *,
    access: AccessFlags,
    memory_mb: MemoryBudget = None,
) -> None:
    """Answer HTTP queries from a model's newest snapshot.

    \b
    Examples:
      tnkf-stream serve --db live.db
      tnkf-stream serve 0.0.0.0:8000 --db live.db --token-file token.txt
    """
    from tnkf_stream.jobs.serve import serve_snapshots

    stop = threading.Event()
    with stop_on_signals(stop):
        request = Request(
            db=db,
            model=model,
            placement=placement(memory_mb=memory_mb),
            credentials=access.credentials(),
        )
        serve_snapshots(request, address, stop)
