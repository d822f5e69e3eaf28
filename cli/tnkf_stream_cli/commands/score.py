"""`score`: measure a model on labelled data."""

from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.requests import EvaluationFlags
from tnkf_stream_cli.output.console import print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress
from tnkf_stream_cli.output.summaries import print_result, warn_of_skips


@takes_groups
def score(
    source: options.Data,
    *,
    snapshot: options.SnapshotId = None,
    target: options.KnownTarget = None,
    data: EvaluationFlags,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure a model on labelled data, without learning it.

    Examples:
      tnkf-stream score holdout.parquet --db houses.db
      tnkf-stream score holdout.csv --db houses.db --snapshot 2 --json
    """
    from tnkf_stream_cli.output.reports import ScoreReport

    set_quiet(quiet)
    with (
        data.open(source, snapshot=snapshot, target=target) as evaluation,
        show_progress(
            evaluation.total_rows, lambda: (evaluation.rows_read, evaluation.metrics.values())
        ) as on_batch,
    ):
        evaluation.score(on_batch)
    warn_of_skips(evaluation.skips)
    report = ScoreReport.model_validate(
        {"rows": evaluation.metrics.rows, "metrics": evaluation.values()} | evaluation.skips.facts()
    )
    if as_json:
        print_json(report.model_dump())
    else:
        print_result(report)
