"""`predict`: write a model's answer for each row."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream_cli.options import common as options
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.requests import EvaluationFlags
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
Quantiles = Annotated[
    str | None,
    typer.Option("--quantiles", metavar="P,Q", help="Add a `quantile_<P>` column for each level."),
]
ModelVariance = Annotated[
    bool, typer.Option("--model-variance", help="Add `model_variance`, which leaves out the noise.")
]
Ids = Annotated[
    list[str] | None,
    typer.Option("--id", metavar="A,B", help="Copy these columns to the output."),
]


@takes_groups
def predict(
    source: options.Data,
    *,
    output: Output = STDOUT,
    output_format: OutputFormat = None,
    level: Level = 0.95,
    quantiles: Quantiles = None,
    model_variance: ModelVariance = False,
    ids: Ids = None,
    snapshot: options.SnapshotId = None,
    target: options.KnownTarget = None,
    data: EvaluationFlags,
    as_json: options.AsJson = False,
    quiet: options.Quiet = False,
) -> None:
    """Predict each row, with an interval or class probabilities.

    The output has one row for each row read. Where the data has the target, it also has
    `surprise`: the error in standard deviations, or the root of the odds against the true label.

    Examples:
      tnkf-stream predict new.parquet --db houses.db -o prices.parquet
      tnkf-stream predict new.csv --db houses.db --id parcel --level 0.8
      tnkf-stream predict tomorrow.csv --db sales.db --ahead 24 --quantiles 0.1,0.5,0.9
      cat new.jsonl | tnkf-stream predict - --output-format jsonl
    """
    from tnkf_stream.outputs.writers import open_writer
    from tnkf_stream.training.loop.asking import Wanted, read_quantiles

    set_quiet(quiet)
    check_output(level, output, as_json, inputs=(source, data.db))
    wanted = Wanted(level, read_quantiles(quantiles, "--quantiles"), model_variance)
    ids = ids or []
    verbatim = [*ids, *(name.strip() for text in ids for name in text.split(","))]
    with (
        data.open(source, *verbatim, snapshot=snapshot, target=target) as evaluation,
        open_writer(output, output_format) as writer,
        show_progress(
            evaluation.total_rows,
            lambda: (evaluation.rows_read, {}),
            bar=output != STDOUT,  # It would tangle with rows on the same terminal.
        ) as on_batch,
    ):
        for answers in evaluation.predict(wanted, ids):
            writer.write(answers)
            on_batch()
    warn_of_skips(evaluation.skips, verb="No prediction for")
    if output != STDOUT:
        logger.info("Wrote %s to %s.", count_rows(evaluation.rows_read), output)
    if as_json:
        from tnkf_stream_cli.output.reports import PredictReport

        report = PredictReport(rows=evaluation.rows_read, **evaluation.skips.facts())
        print_json(report.model_dump())


def check_output(level: float, output: str, as_json: bool, inputs: tuple[str, ...]) -> None:
    if not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, as 0.95 does, not {level:g}")
    if as_json and output == STDOUT:
        raise InputError("--json needs -o FILE; for JSON rows, use --output-format jsonl")
    for name in inputs:
        with suppress(OSError):
            if Path(name).is_file() and Path(name).samefile(output):
                raise InputError(f"-o {output} would replace a file that this command reads")
