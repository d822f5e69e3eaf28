"""`prune`: free a store's space."""

from typing import Annotated

import typer

from tnkf_stream.store.records import DEFAULT_KEEP, DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName
from tnkf_stream_cli.output.console import say


def prune(
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    keep: Annotated[
        int,
        typer.Option("--keep", metavar="N", min=1, help="How many of the newest snapshots stay."),
    ] = DEFAULT_KEEP,
) -> None:
    """Drop a model's old snapshots, and free their space.

    Pinned snapshots stay. It works on a full disk, and training may go on meanwhile.

    Examples:
      tnkf-stream prune --db live.db
      tnkf-stream prune --db live.db --keep 1
    """
    from tnkf_stream.store import pruning

    pruned = pruning.prune(db, model, keep)
    count = len(pruned.dropped)
    say(
        f"Dropped {count:,} snapshot{'s' * (count != 1)} of model {model!r}. The store went from "
        f"{pruned.bytes_before / 1e6:,.1f} MB to {pruned.bytes_after / 1e6:,.1f} MB."
    )
    if pruned.unused:
        needed = (pruned.bytes_after - pruned.unused) / 1e6
        say(
            f"{pruned.unused / 1e6:,.1f} MB inside the file are free for new data. A file from an "
            f"older release shrinks once `prune` finds about {needed:,.1f} MB free on its disk."
        )
