"""`plot`: one page of pictures of a stored model."""

from pathlib import Path
from typing import Annotated

import typer

from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName, SnapshotId
from tnkf_stream_cli.options.pictures import picture_format
from tnkf_stream_cli.output.console import say


def plot(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf file to write."),
    ] = Path("report.png"),
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    snapshot: SnapshotId = None,
    key: Annotated[
        str | None,
        typer.Option("--key", metavar="VALUE", help="Draw the effects of this key's learner."),
    ] = None,
) -> None:
    """Draw a model's learning curve, calibration and effects.

    Examples:
      tnkf-stream plot --db houses.db -o report.png
      tnkf-stream plot --db plant.db --key pump-7 -o pump-7.pdf
    """
    file_format = picture_format(output, db)

    from tnkf_stream.plots.report import render
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.run import Run

    with ModelReader(db, model) as store, Run.load(store, snapshot) as run:
        picture = render(run, model, key, file_format)
    output.write_bytes(picture)
    say(f"Wrote {output}")
