"""`snapshots`: what a store holds."""

from typing import Annotated

import typer

from tnkf_stream_cli.options.common import DEFAULT_DB, AsJson, Db
from tnkf_stream_cli.output.console import headline, print_json, print_rows


def snapshots(
    db: Db = DEFAULT_DB,
    model: Annotated[
        str | None, typer.Option("--model", metavar="NAME", help="List only this model's.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the snapshots of every model in a store.

    Examples:
      tnkf-stream snapshots --db houses.db
      tnkf-stream snapshots --model prices --json
    """
    from tnkf_stream.store.reader import ModelReader, list_snapshots
    from tnkf_stream_cli.output.reports import SnapshotEntry, SnapshotsReport

    if model is None:
        found = list_snapshots(db)
    else:
        with ModelReader(db, model) as store:
            found = store.snapshots()
    entries = [
        SnapshotEntry(
            model=each.model,
            id=each.id,
            created=each.created.isoformat(timespec="seconds"),
            rows=each.rows,
            bytes=each.bytes,
            metrics=each.summary.get("metrics", {}),
            recent_metrics=each.summary.get("recent_metrics", {}),
            pinned=each.pinned,
        )
        for each in found
    ]
    if as_json:
        print_json(SnapshotsReport(snapshots=entries).model_dump())
        return
    rows = [
        (e.model, str(e.id), e.created, f"{e.rows:,}", f"{e.bytes:,}", headline(e.metrics))
        for e in entries
    ]
    ends = [(headline(each.recent_metrics), "pinned" * each.pinned) for each in entries]
    titles = ("model", "id", "created", "rows", "bytes", "metric", "recent", "")
    print_rows([titles, *((*row, *end) for row, end in zip(rows, ends, strict=True))])
