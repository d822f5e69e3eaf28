"""`score`: measure a model on labelled data."""

from contextlib import closing

from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import keyed, reading
from tnkf_stream_cli.output.console import print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress
from tnkf_stream_cli.output.summaries import print_result, warn_of_skips


def score(
    source: options.Data,
    db: options.Db = options.DEFAULT_DB,
    model: options.ModelName = DEFAULT_MODEL,
    snapshot: options.SnapshotId = None,
    target: options.KnownTarget = None,
    limit: options.Limit = None,
    on_error: options.OnError = None,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
    format: reading.Format = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    header: reading.Header = None,
    skip_lines: reading.SkipLines = None,
    nulls: reading.Nulls = None,
    memory_mb: keyed.MemoryBudget = None,
) -> None:
    """Measure a model on labelled data, without learning it.

    Examples:
      tnkf-stream score holdout.parquet --db houses.db
      tnkf-stream score holdout.csv --db houses.db --snapshot 2 --json
    """
    from tnkf_stream.sources.files.opening import open_source
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.applying import Evaluation
    from tnkf_stream.training.loop.run import Run
    from tnkf_stream_cli.output.reports import ScoreReport

    set_quiet(quiet)
    options.refuse_socket(source)
    how = reading.read_options(
        format, encoding, delimiter, decimal, date_order, header, skip_lines, nulls
    )
    with (
        ModelReader(db, model) as store,
        Run.load(store, snapshot, keyed.placement(memory_mb=memory_mb)) as run,
        closing(open_source(source, how.keeping(run.settings.key))) as data,
    ):
        applier = Evaluation(run, data, target=target, limit=limit, on_error=on_error or "skip")
        with show_progress(
            applier.total_rows, lambda: (applier.rows_read, applier.metrics.values())
        ) as on_batch:
            applier.score(on_batch)
    warn_of_skips(applier.skips)
    report = ScoreReport.model_validate(
        {"rows": applier.metrics.rows, "metrics": applier.metrics.values()} | applier.skips.facts()
    )
    if as_json:
        print_json(report.model_dump())
    else:
        print_result(report)
