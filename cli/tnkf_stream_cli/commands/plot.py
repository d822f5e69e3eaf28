"""`plot`: one page of pictures of a stored model."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from tnkf_stream.errors import InputError, TNKFError, install_hint
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName, SnapshotId
from tnkf_stream_cli.output.console import say

_FORMATS = ("png", "svg", "pdf")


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
    file_format = output.suffix.lower().removeprefix(".")
    if file_format not in _FORMATS:
        raise InputError(f"{output}: the picture's name must end in .png, .svg or .pdf")
    if not output.parent.is_dir():
        raise InputError(f"{output}: the folder {output.parent} does not exist")
    if output.resolve() == Path(db).resolve():
        raise InputError(f"{output} is the store: name another file for the picture")
    if find_spec("matplotlib") is None:
        raise TNKFError(f"plot needs matplotlib: {install_hint('plot')}")

    from tnkf_stream.plots.report import render
    from tnkf_stream.store.reader import ModelReader
    from tnkf_stream.training.loop.run import Run

    with ModelReader(db, model) as store, Run.load(store, snapshot) as run:
        picture = render(run, model, key, file_format)
    output.write_bytes(picture)
    say(f"Wrote {output}")
