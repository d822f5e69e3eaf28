"""`forecast`: write the next steps of a model's series."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.notices import logger
from tnkf_stream_cli.commands import predict
from tnkf_stream_cli.options import common
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.pictures import picture_format
from tnkf_stream_cli.options.requests import InputFlags
from tnkf_stream_cli.output.console import count_rows, set_quiet

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.features.table import Table
    from tnkf_stream.training.loop.run import Run

Inputs = Annotated[
    str | None, typer.Argument(help="Inputs that are known in advance, with their times.")
]
Steps = Annotated[int, typer.Option("--steps", metavar="N", help="How many steps to forecast.")]
Names = Annotated[
    list[str] | None,
    typer.Option("--series", metavar="NAME", help="Forecast this series only. Repeat it for more."),
]
Key = Annotated[str | None, typer.Option("--key", metavar="VALUE", help="Use this key's learner.")]
Picture = Annotated[
    Path | None,
    typer.Option(
        "--plot", metavar="FILE", help="Also draw the first series, as .png, .svg or .pdf."
    ),
]


@takes_groups
def forecast(
    inputs: Inputs = None,
    *,
    steps: Steps,
    series: Names = None,
    output: predict.Output = predict.STDOUT,
    output_format: predict.OutputFormat = None,
    plot: Picture = None,
    level: predict.Level = 0.95,
    quantiles: predict.Quantiles = None,
    snapshot: common.SnapshotId = None,
    key: Key = None,
    data: InputFlags,
    quiet: common.Quiet = False,
) -> None:
    """Forecast the next steps of every series, with an interval.

    It needs no data. Inputs that are not given count as missing.

    Examples:
      tnkf-stream forecast --steps 12 --db sales.db
      tnkf-stream forecast --steps 28 --series shop-7 --plot shop-7.png -o shop-7.csv
      tnkf-stream forecast weather.csv --steps 48 --db load.db --quantiles 0.1,0.9
    """
    from tnkf_stream.outputs.writers import open_writer
    from tnkf_stream.training.loop.asking import read_quantiles
    from tnkf_stream.training.loop.forecasting import outlook_of, series_of

    set_quiet(quiet)
    predict.check_output(level, output, False, inputs=(data.db, *filter(None, [inputs])))
    levels = read_quantiles(quantiles, "--quantiles")
    file_format = plot and picture_format(plot, data.db)
    with _open(data, inputs, snapshot, key) as (run, known):
        chosen = series_of(run.model.learner(key), series)
        outlook = outlook_of(chosen, steps, run.target_range, known)
        target = run.plan.target or "the target"
    if outlook.missing:
        logger.warning("%s", outlook.note())
    table = _with_dates(outlook.table(level, levels))
    with open_writer(output, output_format) as writer:
        for batch in table.to_batches():
            writer.write(batch)
    if output != predict.STDOUT:
        logger.info("Wrote %s to %s.", count_rows(len(table)), output)
    if plot and file_format:
        from tnkf_stream.plots.outlook import draw_outlook
        from tnkf_stream.plots.style import rendered

        plot.write_bytes(
            rendered(lambda: draw_outlook(chosen, outlook, target, level), file_format)
        )
        logger.info("Wrote %s.", plot)


@contextmanager
def _open(
    data: InputFlags, inputs: str | None, snapshot: int | None, key: str | None
) -> Iterator[tuple[Run, Table | None]]:
    from tnkf_stream.jobs.evaluate import open_evaluation
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.run import Run

    if inputs is None:
        with ModelReader(data.db, data.model) as store, Run.load(store, snapshot) as run:
            run.require_rows()
            yield run, None
    else:
        with open_evaluation(data.request(inputs), snapshot=snapshot) as evaluation:
            yield evaluation.run, evaluation.features(key)


def _with_dates(table: pa.Table) -> pa.Table:
    """Write times as dates where all of them are midnight."""
    import pyarrow as pa

    for place, column in enumerate(table.columns):
        if column.type == pa.timestamp("us") and len(column):
            dates = column.cast(pa.date32())
            if dates.cast(column.type) == column:
                table = table.set_column(place, table.column_names[place], dates)
    return table
