"""`predict`: write a model's answer for each row."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options import keyed, reading
from tnkf_stream_cli.output.console import count_rows, print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress
from tnkf_stream_cli.output.summaries import warn_of_skips

STDOUT = "-"

Output = Annotated[
    str,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        show_default=False,
        help="A .parquet, .arrow, .csv, .tsv or .jsonl file. Default: CSV on stdout.",
    ),
]
OutputFormat = Annotated[
    Literal["parquet", "arrow", "csv", "tsv", "jsonl"] | None,
    typer.Option(
        "--output-format",
        metavar="NAME",
        help="parquet, arrow, csv, tsv or jsonl, whatever the output's name.",
    ),
]
Level = Annotated[
    float,
    typer.Option("--level", metavar="P", help="The probability between `lower` and `upper`."),
]
Ids = Annotated[
    list[str] | None,
    typer.Option("--id", metavar="A,B", help="Copy these columns to the output."),
]


def predict(
    source: options.Data,
    output: Output = STDOUT,
    output_format: OutputFormat = None,
    level: Level = 0.95,
    ids: Ids = None,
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
    """Predict each row, with an interval or class probabilities.

    The output has one row for each row read. Where the data has the target, it also has
    `surprise`: the error in standard deviations, or the root of the odds against the true label.

    Examples:
      tnkf-stream predict new.parquet --db houses.db -o prices.parquet
      tnkf-stream predict new.csv --db houses.db --id parcel --level 0.8
      cat new.jsonl | tnkf-stream predict - --output-format jsonl
    """
    from tnkf_stream.outputs.writers import open_writer
    from tnkf_stream.sources.files.opening import open_source
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.applying import Evaluation
    from tnkf_stream.training.loop.run import Run

    set_quiet(quiet)
    options.refuse_socket(source)
    _check(level, output, as_json, inputs=(source, db))
    ids = ids or []
    how = reading.read_options(
        format, encoding, delimiter, decimal, date_order, header, skip_lines, nulls
    ).keeping(*ids, *(name.strip() for text in ids for name in text.split(",")))
    with (
        ModelReader(db, model) as store,
        Run.load(store, snapshot, keyed.placement(memory_mb=memory_mb)) as run,
        closing(open_source(source, how.keeping(run.settings.key))) as data,
        open_writer(output, output_format) as writer,
    ):
        applier = Evaluation(run, data, target=target, limit=limit, on_error=on_error or "skip")
        with show_progress(
            applier.total_rows,
            lambda: (applier.rows_read, {}),
            bar=output != STDOUT,  # It would tangle with rows on the same terminal.
        ) as on_batch:
            for rows in applier.predict(level, ids):
                writer.write(rows)
                on_batch()
    warn_of_skips(applier.skips, verb="No prediction for")
    if output != STDOUT:
        logger.info("Wrote %s to %s.", count_rows(applier.rows_read), output)
    if as_json:
        from tnkf_stream_cli.output.reports import PredictReport

        report = PredictReport(rows=applier.rows_read, **applier.skips.facts())
        print_json(report.model_dump())


def _check(level: float, output: str, as_json: bool, inputs: tuple[str, ...]) -> None:
    if not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, as 0.95 does, not {level:g}")
    if as_json and output == STDOUT:
        raise InputError("--json needs -o FILE; for JSON rows, use --output-format jsonl")
    for name in inputs:
        with suppress(OSError):
            if Path(name).is_file() and Path(name).samefile(output):
                raise InputError(f"-o {output} would replace a file that this command reads")
