"""`score`: measure a model on labelled data."""

from tnkf_stream.jobs.requests import Request
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import keyed
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.output.console import print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress
from tnkf_stream_cli.output.summaries import print_result, warn_of_skips


@takes_groups
def score(
    source: options.Data,
    *,
    db: options.Db = options.DEFAULT_DB,
    model: options.ModelName = DEFAULT_MODEL,
    snapshot: options.SnapshotId = None,
    target: options.KnownTarget = None,
    rows: options.RowFlags,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
    reading: ReadingFlags,
    memory_mb: keyed.MemoryBudget = None,
) -> None:
    """Measure a model on labelled data, without learning it.

    Examples:
      tnkf-stream score holdout.parquet --db houses.db
      tnkf-stream score holdout.csv --db houses.db --snapshot 2 --json
    """
    from tnkf_stream.jobs.evaluate import open_evaluation
    from tnkf_stream_cli.output.reports import ScoreReport

    set_quiet(quiet)
    options.refuse_socket(source)
    how = reading.options()
    request = Request(
        source=source,
        db=db,
        model=model,
        reading=how,
        placement=keyed.placement(memory_mb=memory_mb),
        on_error=rows.on_error,
        rejects=rows.rejects,
    )
    with (
        open_evaluation(request, snapshot=snapshot, target=target, limit=rows.limit) as evaluation,
        show_progress(
            evaluation.total_rows, lambda: (evaluation.rows_read, evaluation.metrics.values())
        ) as on_batch,
    ):
        evaluation.score(on_batch)
    warn_of_skips(evaluation.skips)
    report = ScoreReport.model_validate(
        {"rows": evaluation.metrics.rows, "metrics": evaluation.metrics.values()}
        | evaluation.skips.facts()
    )
    if as_json:
        print_json(report.model_dump())
    else:
        print_result(report)
