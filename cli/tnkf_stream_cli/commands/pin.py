"""`pin`: keep a snapshot for good."""

from typing import Annotated

import typer

from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName, SnapshotId
from tnkf_stream_cli.output.console import count_rows, say


def pin(
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    snapshot: SnapshotId = None,
    remove: Annotated[bool, typer.Option("--remove", help="Take the pin away.")] = False,
) -> None:
    """Keep a snapshot, whatever is stored later. Training may go on meanwhile.

    Examples:
      tnkf-stream pin --db houses.db
      tnkf-stream pin --db houses.db --snapshot 4 --remove
    """
    from tnkf_stream.store.pins import set_pinned

    info = set_pinned(db, model, snapshot, not remove)
    done = "Unpinned" if remove else "Pinned"
    say(f"{done} snapshot {info.id} of model {model!r}, at {count_rows(info.rows)}.")
