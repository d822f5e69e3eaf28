"""`resume`: go on learning from a snapshot."""

from typing import Annotated

import typer

from tnkf_stream.jobs.requests import Request
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.keyed import PlacementFlags
from tnkf_stream_cli.options.live import AccessFlags, Serve
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.options.snapshots import SnapshotFlags
from tnkf_stream_cli.output.console import set_quiet


@takes_groups
def resume(
    source: Annotated[
        str | None,
        typer.Argument(help="New data, read from its start. Default: the rest of the old."),
    ] = None,
    *,
    db: common.Db = common.DEFAULT_DB,
    model: common.ModelName = DEFAULT_MODEL,
    snapshot: common.SnapshotId = None,
    target: common.KnownTarget = None,
    shuffle: common.Shuffle = False,
    rows: common.RowFlags,
    as_json: common.AsJson = False,
    quiet: common.Quiet = False,
    snapshots: SnapshotFlags,
    reading: ReadingFlags,
    serve: Serve = None,
    access: AccessFlags,
    workers: PlacementFlags,
) -> None:
    """Go on learning where a model stopped, or with new data.

    The options for snapshots and --on-error stay as they were, unless they are given again.
    With --snapshot, a live stream's later rows are learned again; `rollback` drops them.

    Examples:
      tnkf-stream resume --db houses.db
      tnkf-stream resume june.parquet --db houses.db
      tnkf-stream resume --db houses.db --snapshot 4
    """
    from tnkf_stream.jobs.start import resume_run
    from tnkf_stream_cli.output.training import train_and_report

    set_quiet(quiet)
    request = Request(
        source=source,
        db=db,
        model=model,
        reading=reading.options(),
        shuffle=shuffle,
        on_error=rows.on_error,
        rejects=rows.rejects,
        snapshots=snapshots.given(),
        serve=serve,
        credentials=access.credentials(),
        placement=workers.placement(),
    )
    with resume_run(request, snapshot=snapshot, target=target) as opened:
        train_and_report(opened, rows.limit, as_json=as_json)
