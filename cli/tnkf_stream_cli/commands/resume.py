"""`resume`: go on learning from a snapshot."""

from typing import Annotated

import typer

from tnkf_stream_cli.options import common
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.requests import TrainingFlags
from tnkf_stream_cli.output.console import set_quiet


@takes_groups
def resume(
    source: Annotated[
        str | None,
        typer.Argument(help="New data, read from its start. Default: the rest of the old."),
    ] = None,
    *,
    snapshot: common.SnapshotId = None,
    target: common.KnownTarget = None,
    as_json: common.AsJson = False,
    quiet: common.Quiet = False,
    run: TrainingFlags,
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
    request = run.request(source, as_json=as_json)
    with resume_run(request, snapshot=snapshot, target=target) as opened, run.streams.reporting():
        train_and_report(opened, run.rows.limit, as_json=as_json)
