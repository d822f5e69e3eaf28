"""`rollback`: undo what a model learned after a snapshot."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.notices import logger
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, AsJson, Db, ModelName
from tnkf_stream_cli.output.console import count_rows, print_json, say

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.store.rollback import Rollback

_ROWS_AT_ONCE = 8192


def rollback(
    snapshot: Annotated[
        int, typer.Option("--snapshot", metavar="ID", min=1, help="The snapshot to go back to.")
    ],
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    save_rows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="First write the dropped rows that the journal has to this file."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be dropped, and drop nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Go back to a snapshot, and drop all that came after it.

    Stop the model's training first. Producers do not send the dropped rows again.

    Examples:
      tnkf-stream rollback --db live.db --snapshot 41 --dry-run
      tnkf-stream rollback --db live.db --snapshot 41 --save-rows dropped.csv
    """
    from tnkf_stream.store.rollback import Rollback
    from tnkf_stream.store.writer import ModelWriter
    from tnkf_stream_cli.output.store_reports import RollbackReport

    with ModelWriter(db, model, mode="resume") as writer:
        undo = Rollback(writer, snapshot)
        saved = None if save_rows is None else _save_rows(undo, save_rows)
        report = RollbackReport(
            model=model,
            snapshot=None if dry_run else undo.commit().id,
            rows=undo.target.info.rows,
            dropped_rows=undo.rows_learned + undo.rows_waiting,
            dropped_snapshots=[info.id for info in undo.later],
            saved_rows=saved,
        )
    if as_json:
        print_json(report.model_dump())
        return
    later = len(undo.later)
    waiting = f" ({undo.rows_waiting:,} not yet in a snapshot)" if undo.rows_waiting else ""
    dropped = (
        f"{count_rows(report.dropped_rows)}{waiting} and {later:,} snapshot{'s' * (later != 1)}"
    )
    if saved is not None:
        say(f"Saved {count_rows(saved)} to {save_rows}.")
    if dry_run:
        say(f"A rollback would drop {dropped}, and leave {count_rows(report.rows)}.")
        return
    say(f"Dropped {dropped}.")
    say(f"Snapshot {report.snapshot} of {writer} holds {count_rows(report.rows)}.")
    if undo.reads_a_file:
        say("`resume` reads on from that snapshot's place in its file, unless you name new data.")


def _save_rows(undo: "Rollback", path: Path) -> int:
    """Write the rows under every column that any of them has, and count them."""
    import pyarrow as pa

    from tnkf_stream.outputs.writers import open_writer

    saved = 0
    with open_writer(path) as output:
        names = list({name: None for rows in _dropped(undo) for name in rows.schema.names})
        for rows in _dropped(undo):
            has = dict(zip(rows.schema.names, rows.columns, strict=True))
            output.write(pa.record_batch({n: has.get(n, pa.nulls(len(rows))) for n in names}))
            saved += len(rows)
    if undo.tail.gone or saved < undo.rows_learned:
        logger.warning(
            "Warning: %s lacks some of the rows. The journal holds none that came from a file, "
            "and only the later ones of a long stream.",
            path,
        )
    return saved


def _dropped(undo: "Rollback") -> Iterator["pa.RecordBatch"]:
    """Yield the journal's readable rows after the snapshot, with small batches joined."""
    import pyarrow as pa

    from tnkf_stream.training.live.entries import from_entry, to_batch
    from tnkf_stream.training.live.source import DEFAULT_TARGET

    target = undo.target_name or DEFAULT_TARGET
    group: list[pa.RecordBatch] = []
    size = 0
    for position, entry, start in undo.entries():
        batch = to_batch(from_entry(position, entry), start, entry.rows, target)
        rows = batch.rows
        if unread := {row.index for row in batch.rejected}:
            rows = rows.filter([row not in unread for row in range(len(rows))])
        if not len(rows):
            continue
        if group and (size >= _ROWS_AT_ONCE or rows.schema != group[0].schema):
            yield pa.concat_batches(group)
            group, size = [], 0
        group.append(rows)
        size += len(rows)
    if group:
        yield pa.concat_batches(group)
