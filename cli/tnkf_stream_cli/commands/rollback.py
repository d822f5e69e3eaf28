"""`rollback`: undo what a model learned after a snapshot."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, AsJson, Db, ModelName
from tnkf_stream_cli.output.console import count_rows, print_json, say

if TYPE_CHECKING:
    from tnkf_stream.store.rollback import Rollback


def rollback(
    snapshot: Annotated[
        int, typer.Option("--snapshot", metavar="ID", min=1, help="The snapshot to go back to.")
    ],
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    save_rows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="First write the dropped rows to this new file, or else stop."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be dropped, and drop nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Go back to a snapshot, and drop all that came after it.

    Stop the training first, except for --dry-run. Producers do not send the dropped rows again.

    Examples:
      tnkf-stream rollback --db live.db --snapshot 41 --dry-run
      tnkf-stream rollback --db live.db --snapshot 41 --save-rows dropped.csv
    """
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.store.rollback import Rollback
    from tnkf_stream.store.writer import ModelWriter
    from tnkf_stream_cli.output.store_reports import RollbackReport

    with ModelReader(db, model) if dry_run else ModelWriter(db, model, mode="resume") as store:
        undo = Rollback(store, snapshot)
        saved = None if save_rows is None else _save_rows(undo, save_rows, dry_run=dry_run)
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
    say(f"Snapshot {report.snapshot} of {store} holds {count_rows(report.rows)}.")
    if undo.reads_a_file:
        say("`resume` reads on from that snapshot's place in its file, unless you name new data.")


def _save_rows(undo: "Rollback", path: Path, *, dry_run: bool) -> int:
    from tnkf_stream.training.live.dropped import DroppedRows

    rows = DroppedRows(undo)
    lack = (
        f"lacks {count_rows(rows.missing)}: the journal holds none that came from a file, and only "
        "the later ones of a long stream"
    )
    if rows.missing and not dry_run:
        raise InputError(
            f"nothing was dropped, since --save-rows {lack}. Save what there is with --dry-run, "
            "and then go back without --save-rows"
        )
    saved = rows.save(path)
    if rows.missing:
        logger.warning("Warning: %s %s.", path, lack)
    if rows.id_column is not None:
        logger.warning(
            "Column %r holds the ids that came to /learn. Remove it before you `send` the file, or "
            "it is learned as a feature.",
            rows.id_column,
        )
    return saved
